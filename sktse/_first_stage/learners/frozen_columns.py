"""The order in which a model that was fitted elsewhere must get its columns."""

from typing import Any

from ..._checks import listing
from ..._columns import Table
from ..._warnings import DataWarning, warn

# scikit-learn's, then those of LightGBM before 4.5 and of CatBoost.
_NAME_ATTRIBUTES = ("feature_names_in_", "feature_name_", "feature_names_")


def as_trained(estimator: Any, table: Table, columns: list[int]) -> list[int]:
    """`columns`, which are in X's order, each in the place where the model had its name."""
    if table.labels is None:
        return columns
    names = _trained_names(estimator)
    if not names and columns != sorted(columns):
        warn(
            "The frozen model kept no names of its columns, so it is given "
            f"{listing([table.names[j] for j in columns])}, in X's order and not the formula's. "
            "Train it on a data frame, or write both in the order that it was trained on.",
            DataWarning,
        )
    if len(names) != len(columns):  # it picks its own by name, or will refuse these
        return columns
    # LightGBM stores a space as an underscore.
    places = {table.names[j].replace(" ", "_"): j for j in columns}
    places |= {table.names[j]: j for j in columns}
    matched = {place: places[name] for place, name in enumerate(names) if name in places}
    spare = (j for j in columns if j not in matched.values())
    order = [matched[place] if place in matched else next(spare) for place in range(len(names))]
    if len(matched) < len(names):
        warn(
            f"The frozen model was trained on {listing(names)}, and is given "
            f"{listing([table.names[j] for j in order])}, in that order. Give X's columns the "
            "names that it knows.",
            DataWarning,
        )
    return order


def _trained_names(estimator: Any) -> list[str]:
    """Empty if it has none, or has only numbered the columns of an array."""
    for attribute in _NAME_ATTRIBUTES:
        if (found := getattr(estimator, attribute, None)) is not None:
            names = [str(name) for name in found]
            numbers = [name.removeprefix("Column_") for name in names]
            return [] if numbers == [str(j) for j in range(len(names))] else names
    return []
