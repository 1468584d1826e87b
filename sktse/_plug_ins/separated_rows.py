"""Words for the rows whose treatment a first stage predicts with certainty."""

import re
from itertools import combinations

import numpy as np
import pandas as pd

from .._checks import listing
from .._columns import Table
from .._numerics import Array

_MAX_FACTORS = 12  # to cross
_MAX_VALUES = 20  # of a number that is crossed as a category
_MAX_CELLS = 5  # to name


def describe_rows(table: Table, columns: list[int], rows: Array, along: str) -> str:
    """The levels, or the ranges of `columns`, that make up `rows`.

    Failing that, their cells; and if only a sum of columns picks them out, what they lie `along`.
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
    if cells := _cells(table, _factors(table, columns, along), rows):
        more = f", or {len(cells) - _MAX_CELLS} more cell(s)" * (len(cells) > _MAX_CELLS)
        return "where " + ", or ".join(cells[:_MAX_CELLS]) + more
    return f"along {along}, first in {table.where(rows)}"


def _factors(table: Table, columns: list[int], along: str) -> dict[int, Array]:
    """The values of the columns that have few, among `columns` and those that `along` mentions.

    A formula's products hold no indicator of a reference cell, so their sources are needed. Those
    have the shorter names, and come first.
    """
    found: dict[int, Array] = {}
    own = set(columns)
    for j, name in sorted(enumerate(table.names), key=lambda pair: len(pair[1])):
        is_mentioned = name in along and re.search(rf"(?<!\w){re.escape(name)}(?!\w)", along)
        if len(found) == _MAX_FACTORS or not (j in own or is_mentioned) or not table.has(name):
            continue
        if table.kind(j) == "category":
            codes, levels = table.categories(j)
            found[j] = np.array([*levels.tolist(), None], dtype=object)[codes]
        elif table.kind(j) == "number" and len(np.unique(table.values(j))) <= _MAX_VALUES:
            found[j] = table.values(j)
    return found


def _cells(table: Table, factors: dict[int, Array], rows: Array) -> list[str]:
    """The cells that make up `rows`, in the first crossing of two or three factors that has any."""
    codes = {j: pd.factorize(values, use_na_sentinel=False)[0] for j, values in factors.items()}
    for crossed in (*combinations(codes, 2), *combinations(codes, 3)):
        cell = np.zeros(len(rows), dtype=np.int64)
        for j in crossed:
            cell = cell * (codes[j].max() + 1) + codes[j]
        if np.isin(cell[~rows], cell[rows]).any():
            continue
        examples = np.flatnonzero(rows)[np.unique(cell[rows], return_index=True)[1]]
        return [
            " and ".join(f"{table.names[j]!r} is {_spelt(factors[j][i])}" for j in sorted(crossed))
            for i in examples
        ]
    return []


def _spelt(value: object) -> str:
    return f"{value:g}" if isinstance(value, float) else repr(value)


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
