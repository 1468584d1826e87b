"""One partition of a Dask data frame, read by the rules for a table in memory."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._columns import (
    Gap,
    GapCounts,
    RowFilter,
    Table,
    as_floats,
    column_gaps,
    is_number_dtype,
    level_key,
    read_outcome,
    read_rows,
)
from .._numerics import Array
from .pairing import PAIRED


class Rows(NamedTuple):
    """The rows of a partition that a fit uses."""

    table: Table
    y: Array
    weights: Array
    clusters: Array | None  # codes from 0, for these rows
    keys: Array | None  # of each row's cluster, the same in every partition


@dataclass(frozen=True, kw_only=True)
class PartitionReader:
    names: list[str]  # of X's columns
    complete: list[int]  # the columns that a row needs, clusters included
    needs_y: bool
    clusters: list[int]
    missing: str
    weight_name: str  # for messages
    fills: Mapping[str, float] = field(default_factory=dict)  # for these columns' gaps, by name
    wanted: Callable[[Rows], Array] | None = None  # a further choice among the complete rows

    @property
    def blanks_are_missing(self) -> bool:
        return self.missing != "raise"

    def __call__(self, part: pd.DataFrame) -> Rows | None:
        """The rows in use, or None if there are none."""
        table = self.table(part)
        complete = self._filter(table).complete(self._gaps(table))
        if not complete.any():
            return None
        rows = self.rows(table.take(complete))
        if self.wanted is None:
            return rows
        wanted = self.wanted(rows)
        if wanted.all():
            return rows
        return self.rows(rows.table.take(wanted)) if wanted.any() else None

    def table(self, part: pd.DataFrame) -> Table:
        """All the partition's rows, with X's columns, then y and the weights."""
        if self.fills:
            filled = {name: _filled(part[name], value) for name, value in self.fills.items()}
            part = part.assign(**filled)
        table = Table.of(part, self.blanks_are_missing)
        return table.with_names([*self.names, *PAIRED.values()]).without_reports()

    def count_gaps(self, part: pd.DataFrame) -> GapCounts:
        table = self.table(part)
        return self._filter(table).count(self._gaps(table))

    def rows(self, table: Table) -> Rows:
        """The values of a table whose rows are all in use."""
        every = np.ones(table.n_rows, dtype=bool)
        weights = read_rows(table, self._weights(table), every, finite=self.complete).weights
        y = read_outcome(self._outcome(table))
        if not self.clusters:
            return Rows(table, y, weights, clusters=None, keys=None)
        keys = self.keys(table)
        return Rows(table, y, weights, clusters=pd.factorize(keys)[0], keys=keys)

    def keys(self, table: Table) -> Array:
        """A hash of each row's cluster, which no other spelling of its label changes."""
        codes, levels = table.categories(self.clusters[0])
        texts = np.array([*map(str, map(level_key, levels)), ""], dtype=object)
        return pd.util.hash_array(texts, categorize=False)[codes]

    def _filter(self, table: Table) -> RowFilter:
        return RowFilter(table, self._weights(table), is_partition=True)

    def _gaps(self, table: Table) -> list[Gap]:
        gaps = column_gaps(table, self.complete)
        return gaps + column_gaps(self._outcome(table), [0]) if self.needs_y else gaps

    def _outcome(self, table: Table) -> Table:
        return table.alone(len(self.names), "y")

    def _weights(self, table: Table) -> Table:
        return table.alone(len(self.names) + 1, self.weight_name)


def _filled(column: pd.Series, value: float) -> Array:
    gaps = Table.of(column.to_frame(), blanks_are_missing=True).gaps()
    values = as_floats(column) if is_number_dtype(column.dtype) else column.to_numpy(dtype=object)
    return np.where(gaps, value, values)
