"""The two sides of a Wald test's hypothesis. What carries names is matched by them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._checks import listing
from .._first_stage import columns_by_name, estimate_values, parameter_names
from .._numerics import Array


def restriction_matrix(restrictions: Any, names: list[str]) -> Array:
    """A row for each restriction, and a column for each of the coefficients' `names`."""
    entries = _entries(restrictions)
    if isinstance(entries, Sequence):
        entries = [_row(entry, names) for entry in entries]
    matrix = np.atleast_2d(np.asarray(entries, dtype=float))
    if matrix.ndim != 2 or matrix.shape[1] != len(names):
        raise ValueError(
            f"restrictions must have one column for each of the {len(names)} coefficients; got "
            f"shape {matrix.shape}."
        )
    if not np.isfinite(matrix).all():
        raise ValueError("restrictions must be finite. Give 0 for a coefficient that is left out.")
    return matrix


def restricted_values(values: Any, restrictions: Any, count: int) -> Array:
    """A value for each of the `count` restrictions."""
    if isinstance(values, pd.DataFrame):
        values = values.squeeze(axis=1 if values.shape[1] == 1 else 0)
    if labels := parameter_names(values):
        names = _restriction_names(restrictions)
        if names is None and len(labels) > 1:
            raise ValueError(
                f"values has the names {listing(labels)}, but the restrictions have none. Give "
                "them as a list of names or a data frame with that index, or give values as a list."
            )
        row = pd.DataFrame([estimate_values(values)], columns=labels)
        values = columns_by_name("values", row, names)
    if np.size(values) not in (1, count):
        raise ValueError(f"values must be one number, or {count}; got {values!r}.")
    return np.ravel(values) + np.zeros(count)


def _entries(restrictions: Any) -> Any:
    if isinstance(restrictions, pd.DataFrame):
        return [row for _, row in restrictions.iterrows()]
    return [restrictions] if isinstance(restrictions, str | Mapping | pd.Series) else restrictions


def _row(entry: Any, names: list[str]) -> Any:
    """An entry's weight on each coefficient. One without names is as it was."""
    entry = {entry: 1} if isinstance(entry, str) else entry
    labels = parameter_names(entry)
    if labels is None:
        return entry
    if unknown := [label for label in labels if label not in names]:
        raise ValueError(
            f"restrictions names {listing(unknown)}, not among coef_names_: {listing(names)}."
        )
    if repeated := [name for name in names if labels.count(name) > 1]:
        raise ValueError(f"restrictions is read by name, and must have {listing(repeated)} once.")
    weights = dict(zip(labels, estimate_values(entry), strict=True))
    return [weights.get(name, 0) for name in names]


def _restriction_names(restrictions: Any) -> list[str] | None:
    if isinstance(restrictions, pd.DataFrame):
        return parameter_names(restrictions.T)
    entries = list(_entries(restrictions))
    return entries if all(isinstance(entry, str) for entry in entries) else None
