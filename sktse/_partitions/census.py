"""The first pass over a Dask data frame: its missing values, its rows in use and their levels."""

from collections import Counter
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from .._columns import GapCounts, Table, check_clusters, column_gaps, is_category_dtype
from .pairing import refuse_reordered, reordering_sums
from .partition_reader import PartitionReader

MAX_WIDTH = 2000
# Clusters may be too many to gather, so only the first so many are checked for misspellings.
_MAX_CHECKED_CLUSTERS = 10_000
Sums = dict[Any, Any]


class Average(NamedTuple):
    mean: float  # of a numeric column's values
    gaps: GapCounts


@dataclass(frozen=True)
class _ClusterLabels:
    """Distinct spellings, which add up over partitions."""

    spellings: pd.Index

    def __add__(self, later: Self) -> Self:
        both = np.concatenate([self.spellings, later.spellings])
        return type(self)(pd.Index(pd.unique(both)[:_MAX_CHECKED_CLUSTERS], dtype=object))


@dataclass(frozen=True, kw_only=True)
class Census:
    """`count` runs on each partition, and the other methods read the `totals` of its results."""

    reader: PartitionReader
    columns: list[int]  # those whose levels are wanted
    averaged: list[int]  # those whose means and gaps are wanted

    def count(self, part: pd.DataFrame) -> Sums:
        sums: Sums = reordering_sums(part)
        for j in self.columns:
            # Only the partitions know a Parquet file's categories. Counters add up in the order of
            # first appearance, which is the order that `compute` gives them.
            values = part.get(self.reader.names[j])
            if values is not None and is_category_dtype(values.dtype):
                sums["categories", j] = Counter(values.cat.categories)
        if not len(part):
            return sums
        sums["gaps"] = self.reader.count_gaps(part)
        rows = self.reader(part)
        if rows is None:
            return sums
        sums["rows"] = len(rows.y)
        return sums | self._spellings(rows.table) | self._value_sums(rows.table)

    def check(self, totals: Sums, advice: str) -> None:
        """Give the errors and warnings about the rows that a fit in memory would."""
        refuse_reordered(totals)
        gaps = totals.get("gaps", GapCounts(0, {}, None))
        gaps.check_policy(self.reader.missing, advice)
        gaps.check_enough(totals.get("rows", 0))
        for j in self.reader.clusters:
            if ("clusters", j) in totals:
                frame = pd.DataFrame({self.reader.names[j]: totals["clusters", j].spellings})
                check_clusters(Table.of(frame), [0])

    def averages(self, totals: Sums) -> dict[int, Average]:
        """Of each `averaged` column, over the rows in use."""
        found = {}
        for j in self.averaged:
            gaps = totals["gaps", j]
            n_known = totals["rows"] - sum(gaps.n_missing.values())
            found[j] = Average(totals["sum", j] / n_known if n_known else np.nan, gaps)
        return found

    def made_up_table(self, totals: Sums) -> Table:
        """A few rows with every level of the `columns`, and zeros for numbers."""
        names = self.reader.names
        spellings = {j: list(totals["levels", j]) for j in self.columns if ("levels", j) in totals}
        n_rows = 2 * max(map(len, spellings.values()), default=2)
        frame = pd.DataFrame(np.zeros((n_rows, len(names))), columns=names)
        for j, labels in spellings.items():
            values = pd.Series(np.resize(pd.Series(labels, dtype=object), n_rows), dtype=object)
            if ("categories", j) in totals:
                values = pd.Categorical(values, list(totals["categories", j]))
            frame.isetitem(j, values)
        return Table.of(frame, self.reader.blanks_are_missing)

    def _spellings(self, table: Table) -> Sums:
        sums: Sums = {}
        for j in self.columns:
            if table.kind(j) == "number":
                continue
            spellings = table.spellings(j)
            if len(spellings) > MAX_WIDTH:
                raise ValueError(
                    f"Column {table.names[j]!r} has over {MAX_WIDTH:,} categories, the limit on "
                    "Dask. If it is an ID, drop it from X. Otherwise merge its rare categories."
                )
            sums["levels", j] = Counter(spellings)
        for j in self.reader.clusters:
            # A regressor's levels are checked as it is encoded, and integers have one spelling.
            if ("levels", j) not in sums and table.categories(j)[1].inferred_type != "integer":
                sums["clusters", j] = _ClusterLabels(table.spellings(j)[:_MAX_CHECKED_CLUSTERS])
        return sums

    def _value_sums(self, table: Table) -> Sums:
        sums: Sums = {}
        every = np.ones(table.n_rows, dtype=bool)
        table.check_finite(self.averaged)
        for j in self.averaged:
            sums["gaps", j] = GapCounts.of(table, column_gaps(table, [j]), every)
            sums["sum", j] = np.nansum(table.values(j)) if table.kind(j) == "number" else 0.0
        return sums
