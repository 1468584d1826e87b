"""Words for the rows whose treatment a first stage predicts with certainty."""

import numpy as np

from .._checks import listing
from .._columns import Table
from .._numerics import Array


def describe_rows(table: Table, columns: list[int], rows: Array, along: str) -> str:
    """The levels, or the ranges of `columns`, that make up `rows`.

    If only a combination of columns picks them out, they are said to lie `along` those.
    """
    found = {}
    for j in columns:
        is_number = table.kind(j) == "number"
        words, covered = (_range if is_number else _levels)(table, j, rows)
        if covered.any():
            found[words] = covered
    parts = []
    left = rows.copy()
    # Any column's extreme row may be among them, so the fewest that cover them all are named.
    for words in sorted(found, key=lambda words: -found[words].sum()):
        if (found[words] & left).any() and 2 * (found[words] & left).sum() > found[words].sum():
            parts.append(words)
            left &= ~found[words]
    if parts and not left.any():
        return "where " + ", or ".join(parts)
    return f"along {along}, first in {table.where(rows)}"


def _levels(table: Table, column: int, rows: Array) -> tuple[str, Array]:
    """The levels that have no other rows."""
    codes, levels = table.categories(column)
    own = np.setdiff1d(codes[rows & (codes >= 0)], codes[~rows])
    return f"{table.names[column]!r} is {listing(levels[own].tolist())}", np.isin(codes, own)


def _range(table: Table, column: int, rows: Array) -> tuple[str, Array]:
    """The column's longer tail that has no other rows."""
    values = table.values(column)
    others = values[~rows]
    above = values > np.nanmax(others, initial=-np.inf)
    below = values < np.nanmin(others, initial=np.inf)
    is_upper = above.sum() >= below.sum()
    tail = above if is_upper else below
    if not tail.any():
        return "", tail
    low = values[tail].min()
    high = values[tail].max()
    span = f"{low:g} or more" if is_upper else f"{high:g} or less"
    return f"{table.names[column]!r} is {f'{low:g}' if low == high else span}", tail
