"""Controls with missing values. A learner reads them as NaN, and a prediction as their mean.

No estimate is made from such a row: a filled value would bias every coefficient.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..._checks import listing
from ..._columns import Table
from ..._numerics import Array


@dataclass(frozen=True)
class _FilledTable(Table):
    """A view in which some columns have no gaps. A missing category is the first level."""

    fills: Mapping[str, float] = field(default_factory=dict)  # by name

    def missing(self, columns: Sequence[int]) -> dict[int, Array]:
        return super().missing([j for j in columns if self.names[j] not in self.fills])

    def positions(self, column: int, known: pd.Index) -> Array:
        places = super().positions(column, known)
        if self.names[column] not in self.fills:
            return places
        return np.where(self.categories(column)[0] < 0, 0, places)

    def numbers(self, columns: Sequence[int]) -> Iterator[Any]:
        fills = np.array([self.fills.get(self.names[j], np.nan) for j in columns])
        for block in super().numbers(columns):
            own, fills = np.split(fills, [block.shape[1]])
            yield block if np.isnan(own).all() else _filled_block(block, own)


def _filled_block(block: Any, fills: Array) -> Any:
    if not sparse.issparse(block):
        return np.where(np.isnan(block), fills, block)
    block = sparse.csr_array(block, copy=True)
    block.data = np.where(np.isnan(block.data), fills[block.indices], block.data)
    return block


def fill_values(table: Table, columns: list[int]) -> dict[str, float]:
    """By name, the mean of each of the columns that has gaps, or 0 for a category."""
    table = unfilled(table)
    found = {}
    for j, gaps in table.missing(columns).items():
        if gaps.all():
            raise ValueError(f"Column {table.names[j]!r} is missing in every row. Leave it out.")
        is_number = table.kind(j) == "number"
        found[table.names[j]] = float(table.values(j)[~gaps].mean()) if is_number else 0.0
    return found


def filled(table: Table, fills: Mapping[str, float]) -> Table:
    """A view of the table with these values in its gaps."""
    if not fills:
        return table
    # Views share what they learn of a column, so its gaps must be found before they are hidden.
    present = [j for j, name in enumerate(table.names) if name in fills and table.has(name)]
    unfilled(table).missing(present)
    return _FilledTable(**_own_fields(table), fills=fills)


def unfilled(table: Table) -> Table:
    """The table with its gaps as they are in X."""
    return Table(**_own_fields(table)) if isinstance(table, _FilledTable) else table


def complete_rows(table: Table, columns: list[int]) -> Array:
    """The rows in which X has a value in all of the columns."""
    gaps = unfilled(table).missing(columns).values()
    return ~np.any([np.zeros(table.n_rows, dtype=bool), *gaps], axis=0)


def describe_gaps(table: Table, columns: list[int]) -> str:
    names = [table.names[j] for j in unfilled(table).missing(columns)]
    count = (~complete_rows(table, columns)).sum()
    return f"{count:,} row(s) lack {listing(names)}, and are in neither regression"


def _own_fields(table: Table) -> dict[str, Any]:
    return {one.name: getattr(table, one.name) for one in fields(Table)}
