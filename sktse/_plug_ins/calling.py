"""Calls a plug-in's methods, so that a user's can neither harm the fit nor fail obscurely."""

from __future__ import annotations

from collections.abc import Collection
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._checks import describe, listing
from .._numerics import Array

if TYPE_CHECKING:
    from .plug_in import PlugIn, Values


class Returned(NamedTuple):
    columns: Values
    offset: Array | None
    weights: Array | None


class _Writable(dict[str, Array]):
    """Arrays that a method may write to."""

    def __init__(self, values: Values, advice: str) -> None:
        super().__init__({name: np.array(column) for name, column in values.items()})
        self._advice = advice

    def __missing__(self, name: str) -> Array:
        raise KeyError(f"{name!r} is not among {listing(list(self))}. {self._advice}")


def call_plug_in(plug_in: PlugIn, predicted: Values, observed: Values) -> Returned:
    """Each of its methods sees the inputs as they are here, whatever another did to them."""
    return Returned(*(_call(plug_in, name, predicted, observed) for name in Returned._fields))


def call_for_columns(
    plug_in: PlugIn,
    inputs: tuple[Values, Values],
    names: Collection[str],
    level_rows: Values | None,
) -> Returned:
    """The same, with these columns in any block of rows.

    A method that takes its levels from the block sees them all if `level_rows` are added to it.
    """
    predicted, observed = inputs
    returned = call_plug_in(plug_in, predicted, observed)
    if level_rows is not None and set(returned.columns) != set(names):
        returned = _beside_levels(plug_in, predicted, observed, level_rows)
    if differing := sorted(set(returned.columns) ^ set(names)):
        raise ValueError(
            f"The plug-in {describe(plug_in)} returns {listing(differing)} for some rows and not "
            "for others. Its columns must be the same for any rows, so list the levels yourself."
        )
    return returned


def _beside_levels(
    plug_in: PlugIn, predicted: Values, observed: Values, level_rows: Values
) -> Returned:
    n_rows = len(next(iter(predicted.values())))
    n_added = len(next(iter(level_rows.values())))
    rows = np.r_[np.arange(n_rows), np.zeros(n_added, dtype=int)]
    columns, offset, weights = call_plug_in(
        plug_in,
        {name: values[rows] for name, values in predicted.items()},
        {name: np.vstack([values, level_rows[name]]) for name, values in observed.items()},
    )
    return Returned(
        {name: values[:n_rows] for name, values in columns.items()},
        None if offset is None else offset[:n_rows],
        None if weights is None else weights[:n_rows],
    )


def _call(plug_in: PlugIn, name: str, predicted: Values, observed: Values) -> Any:
    method = getattr(plug_in, name)
    is_built_in = str(getattr(method, "__module__", "")).partition(".")[0] == "sktse"
    if is_built_in:  # none writes to its inputs
        return method(predicted, observed)
    try:
        return method(
            _Writable(predicted, "`predicted` holds the generated columns alone."),
            _Writable(
                observed, "To have it in `observed`, list it in the plug-in's extra_columns."
            ),
        )
    except ValueError as error:
        if "broadcast" not in str(error):
            raise
        raise ValueError(
            f"The arrays in {type(plug_in).__name__}.{name} differ in shape: {str(error).strip()}. "
            "It is called on blocks of the rows, so an array from outside must be a column of X, "
            "listed in extra_columns. `predicted` has a column for each draw, and `observed` one."
        ) from error
