"""Weights on the estimates, and a Wald test's values. What carries names is matched by them."""

from collections.abc import Mapping, Sequence
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd

from .._checks import listing
from .._first_stage import columns_by_name, estimate_values, parameter_names
from .._numerics import Array


def restriction_matrix(
    restrictions: Any, names: list[str], n_coefficients: int, what: str = "restrictions"
) -> Array:
    """A row for each restriction, and a column for each of the estimates' `names`.

    Those past the coefficients, such as the intercept, can be had by name alone.
    """
    entries = _entries(restrictions)
    if not isinstance(entries, Sequence) or all(map(_is_number, entries)):
        entries = np.atleast_2d(np.asarray(entries, dtype=float))
    rows = [_row(entry, names, n_coefficients, what) for entry in entries]
    matrix = np.reshape(rows, (len(rows), len(names)))
    if not np.isfinite(matrix).all():
        raise ValueError(f"{what} must be finite. Give 0 for a coefficient that is left out.")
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


def _is_number(entry: Any) -> bool:
    return isinstance(entry, Number | np.bool_)


def _row(entry: Any, names: list[str], n_coefficients: int, what: str) -> Array:
    """An entry's weight on each estimate. One without names has the order of `coef_`."""
    entry = {entry: 1} if isinstance(entry, str) else entry
    labels = parameter_names(entry)
    if labels is None:
        weights = np.asarray(entry, dtype=float)
        if weights.shape != (n_coefficients,):
            raise ValueError(
                f"{what} must have one column for each of the {n_coefficients} coefficients; got "
                f"a row of shape {weights.shape}."
            )
        return np.r_[weights, np.zeros(len(names) - n_coefficients)]
    if unknown := [label for label in labels if label not in names]:
        raise ValueError(
            f"{what} names {listing(unknown)}, not among coef_names_: {listing(names)}."
        )
    if repeated := [name for name in dict.fromkeys(labels) if labels.count(name) > 1]:
        raise ValueError(f"{what} is read by name, and must have {listing(repeated)} once.")
    row = np.zeros(len(names))
    row[list(map(names.index, labels))] = estimate_values(entry)
    return row


def _restriction_names(restrictions: Any) -> list[str] | None:
    if isinstance(restrictions, pd.DataFrame):
        return parameter_names(restrictions.T)
    entries = list(_entries(restrictions))
    return entries if all(isinstance(entry, str) for entry in entries) else None
