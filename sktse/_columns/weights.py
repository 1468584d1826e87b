"""Sample weights. A weight of zero leaves its row out."""

from typing import Any

import numpy as np

from .._numerics import Array, unit_weights
from .table import Table

ALL_ZERO = "sample_weight is all zero. At least some weights must be positive."


def weight_column(table: Table, sample_weight: Any) -> Table | None:
    """The weights as a table of one column, from their values or their name in X."""
    if isinstance(sample_weight, str):
        return table.with_names([sample_weight])
    return None if sample_weight is None else table.beside(sample_weight, "sample_weight")


def nonzero_weights(column: Table | None, n_rows: int) -> Array:
    """A mask of the rows whose weight is not zero. It may yet be missing or invalid."""
    if column is None:
        return np.ones(n_rows, dtype=bool)
    if column.kind(0) == "number":
        return column.values(0) != 0
    # The values that are no numbers may all be in rows that are dropped.
    codes, levels = column.categories(0)
    return np.append(levels != 0, True)[codes]


def has_weight(column: Table | None, n_rows: int) -> Array:
    """As `nonzero_weights`, for the whole of X, in which some row must have one."""
    weighted = nonzero_weights(column, n_rows)
    if not weighted.any():
        raise ValueError(ALL_ZERO)
    return weighted


def read_weights(column: Table | None, rows: Array) -> Array:
    """Every row's weight. They are checked in the mask `rows` alone, and are zero elsewhere."""
    if column is None:
        return unit_weights(len(rows)) if rows.all() else rows.astype(float)
    weights = np.zeros(len(rows))
    weights[rows] = column.take(rows).values(0)
    invalid = ~((weights >= 0) & (weights < np.inf))
    if invalid.any():
        raise ValueError(
            f"sample_weight has negative, NaN or infinite values, such as {weights[invalid][0]:g} "
            f"in {column.where(invalid)}. Use 0 to leave a row out."
        )
    if rows.any() and not weights.any():
        raise ValueError(ALL_ZERO)
    return weights


def all_weights(table: Table, sample_weight: Any) -> Array:
    """Every row's weight, for an estimator that drops no row."""
    return read_weights(weight_column(table, sample_weight), np.ones(table.n_rows, dtype=bool))
