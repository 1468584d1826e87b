"""Which rows a fit uses, for every estimator, in memory or by partition.

1. A row whose weight is zero is left out, whatever else it holds.
2. Any other row that lacks a needed value, or its weight, is an error under `missing="raise"`.
   Otherwise it is left out.
3. Only then are values read: weights must be positive and numbers finite, and clusters' labels
   are checked for misspellings.

`use_rows` does all three, for a model with one set of rows. A model whose stages have different
rows, or whose rows come in partitions, calls the steps that it is made of.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from .._checks import listing
from .._numerics import Array, among
from .table import Table
from .weights import ALL_ZERO, has_weight, nonzero_weights, read_weights

DROP_ADVICE = "Pass missing='drop' to leave those rows out."
BY_STAGE_ADVICE = (
    "Pass missing='drop' to leave those rows out, or missing='by_stage' to let each stage use the "
    "rows complete for it."
)
MIN_ROWS = 3
_MAX_NAMED = 6  # columns, in one message


class Gap(NamedTuple):
    """Where a needed value is missing. Names may repeat, as when X has a column named y."""

    name: str
    rows: Array  # a mask


def column_gaps(table: Table, columns: Sequence[int]) -> list[Gap]:
    """The gaps of those of the columns that have any."""
    return [Gap(table.names[j], rows) for j, rows in table.missing(columns).items()]


def without_gaps(rows: Array, gaps: Iterable[Gap]) -> Array:
    """A mask of those of the `rows` that have none of the gaps."""
    for gap in gaps:
        rows = rows & ~gap.rows
    return rows


@dataclass(frozen=True)
class GapCounts:
    """What the errors say of missing values. Those of consecutive partitions add up."""

    n_weighted: int  # rows whose weight is not zero
    n_missing: dict[str, int]  # of those, by column, in the order of their first gaps
    first: str | None  # the first row with a gap, as a message names it

    @classmethod
    def of(cls, table: Table, gaps: Iterable[Gap], weighted: Array) -> Self:
        masks: dict[str, Array] = {}
        for name, rows in gaps:
            masks[name] = (rows & weighted) | masks.get(name, False)
        names = [name for name, mask in masks.items() if mask.any()]
        names.sort(key=lambda name: (masks[name].argmax(), name))
        return cls(
            n_weighted=int(np.count_nonzero(weighted)),
            n_missing={name: int(masks[name].sum()) for name in names},
            first=table.where(masks[names[0]]) if names else None,
        )

    def __add__(self, later: Self) -> Self:
        n_missing = dict(self.n_missing)
        for name, count in later.n_missing.items():
            n_missing[name] = n_missing.get(name, 0) + count
        return type(self)(self.n_weighted + later.n_weighted, n_missing, self.first or later.first)

    def check_policy(self, missing: str, advice: str = DROP_ADVICE) -> None:
        """Refuse the gaps if `missing` is "raise"."""
        if missing != "raise" or not self.n_missing:
            return
        named = list(self.n_missing.items())[:_MAX_NAMED]
        counts = ", ".join(f"{name!r} ({count} rows)" for name, count in named)
        raise ValueError(f"Missing values (NaN) in {counts}, first in {self.first}. {advice}")

    def check_enough(self, n_complete: int, subject: str = "X") -> None:
        """Refuse if too few rows are left, and say what took the others."""
        if n_complete >= MIN_ROWS:
            return
        if not self.n_weighted:
            raise ValueError(ALL_ZERO)
        cause = f" Values are missing in {listing(list(self.n_missing))}." if self.n_missing else ""
        raise ValueError(
            f"{subject} has {n_complete} sample(s) with complete data, and needs at least "
            f"{MIN_ROWS}.{cause}"
        )


class RowFilter:
    """Finds the rows of a table that have a weight and some given values."""

    def __init__(self, table: Table, weights: Table | None, is_partition: bool = False) -> None:
        """Only in a partition may all the weights be zero."""
        self._table = table
        self._weighted = (nonzero_weights if is_partition else has_weight)(weights, table.n_rows)
        self._weight_gaps = [] if weights is None else column_gaps(weights, [0])

    def complete(self, gaps: Iterable[Gap]) -> Array:
        """A mask of the rows that have a weight, and none of the gaps."""
        return without_gaps(self._weighted.copy(), [*gaps, *self._weight_gaps])

    def count(self, gaps: Iterable[Gap]) -> GapCounts:
        """These gaps and the weights', in the rows whose weight is not zero."""
        return GapCounts.of(self._table, [*gaps, *self._weight_gaps], self._weighted)


def refuse_missing(table: Table, masks: Mapping[str, Array]) -> None:
    """Refuse any gap in a two-stage model's new rows. The `masks` are by column."""
    gaps = [Gap(name, rows) for name, rows in masks.items()]
    every = np.ones(table.n_rows, dtype=bool)
    GapCounts.of(table, gaps, every).check_policy("raise", BY_STAGE_ADVICE)


def check_clusters(table: Table, clusters: Sequence[int]) -> None:
    """Warn of labels, in the table's rows, that may be one cluster spelt in two ways."""
    for column in clusters:
        table.levels(column)


class UsedRows(NamedTuple):
    mask: Array  # over the rows that were given
    table: Table  # of the used rows. Its `source_rows` are their positions in X
    weights: Array  # of the used rows


def use_rows(
    table: Table,
    weights: Table | None,
    *,
    columns: Sequence[int],
    missing: str,
    clusters: Sequence[int] = (),
    gaps: Iterable[Gap] = (),
    advice: str = DROP_ADVICE,
) -> UsedRows:
    """The rows of a model that needs the same values in each.

    Each row needs a value, which is not infinite, in all the `columns` and `clusters`, and none of
    the other `gaps`, such as y's. `advice` ends the error for a missing value.
    """
    row_filter = RowFilter(table, weights)
    needed = [*columns, *clusters]
    gaps = [*column_gaps(table, needed), *gaps]
    mask = row_filter.complete(gaps)
    counts = row_filter.count(gaps)
    counts.check_policy(missing, advice)
    counts.check_enough(int(np.count_nonzero(mask)))
    used = read_rows(table, weights, mask, finite=needed)
    check_clusters(used.table, clusters)
    return used


def read_rows(
    table: Table, weights: Table | None, mask: Array, *, finite: Sequence[int]
) -> UsedRows:
    """The rows of the `mask`, with their weights and their `finite` columns checked."""
    used = table.take(mask)
    used.check_finite(finite)
    return UsedRows(mask, used, among(read_weights(weights, mask), mask))
