"""Finds a column that is another one in disguise: a copy, a rescaling or a recoding."""

import numpy as np
import pandas as pd

from .._numerics import Array, Matrix, among
from .sample import Sample
from .table import Table

_GLANCE_ROWS = 64
# Columns that vary between more groups than this share a partition by design, not by recoding.
_FEW_LEVELS = 30
_FEW_CODES = 10  # the same for whole numbers, which may also be counts or prices
_MIN_ROWS = 20  # in fewer, anything but an exact copy may be chance
_COPY_TOLERANCE = 1e-8  # of the variance; it allows for rounding to float32 or to five digits


def refuse_disguises(sample: Sample) -> None:
    roles = sample.roles
    table = sample.table
    first = sample.first
    second = sample.second
    others = sorted(roles.instruments + roles.exogenous + roles.absorb)
    if (j := _find(table.take(second), others, among(sample.y, second))) is not None:
        raise ValueError(
            f"Column {table.names[j]!r} equals y, or is a rescaling or recoding of it, so it "
            "cannot be an instrument or a control. Drop it from X, or list both instruments and "
            "controls."
        )
    if not first.all():
        return  # a flawless predictor of a partly observed column is no mistake
    for column in roles.generated:
        target = _as_numbers(table, column)
        j = _find(table, roles.predictors, target)
        if j is None:  # a control function may have the square of its column
            j = _find(
                table.take(second), roles.second_stage_only, among(target, second), recodings=False
            )
        if j is not None:
            raise ValueError(
                f"The generated column {table.names[column]!r} is a copy of {table.names[j]!r}, or "
                "a rescaling or recoding of it, so the first stage would mean nothing. Leave "
                f"{table.names[j]!r} out of X, or give the roles' columns as lists without it."
            )


def refuse_generated_as_y(sample: Sample) -> None:
    both = sample.first & sample.second
    if both.sum() < _MIN_ROWS:
        return
    y = among(sample.y, both)
    if (j := _find(sample.table.take(both), sample.roles.generated, y)) is not None:
        raise ValueError(
            f"y is the generated column {sample.table.names[j]!r}, or a rescaling or recoding of "
            "it. Pass the second stage's outcome as y."
        )


def _as_numbers(table: Table, column: int) -> Array:
    """Its values, or else its levels' codes, with NaN where missing."""
    if table.kind(column) == "number":
        return table.values(column)
    codes = table.categories(column)[0]
    return np.where(codes < 0, np.nan, codes)


def _find(table: Table, columns: list[int], target: Array, recodings: bool = True) -> int | None:
    """The first of the columns that holds what `target` does."""
    if not columns:
        return None
    glance = np.zeros(len(target), dtype=bool)
    glance[[target.argmin(), target.argmax()]] = glance[:: len(target) // _GLANCE_ROWS + 1] = True
    head = table.take(glance)
    order = np.argsort(seen := target[glance])
    kinds = {j: head.kind(j) for j in columns}
    numeric = [j for j, kind in kinds.items() if kind == "number"]
    labels = [j for j, kind in kinds.items() if kind not in ("number", "other")]
    blocks = [np.empty((len(order), 0)), *head.numbers(numeric)]
    values = Matrix.of(*blocks, *(_as_numbers(head, j)[:, None] for j in labels)).toarray()[order]
    steps = np.nan_to_num(np.diff(values, axis=0))
    tied = np.diff(seen[order]) == 0
    steps[np.abs(steps) <= 1e-4 * np.abs(steps).max(axis=0, initial=0)] = 0
    rises = (steps[~tied] > 0).any(axis=0)
    falls = (steps[~tied] < 0).any(axis=0)
    few = (~tied).sum() < _FEW_LEVELS
    likely = (rises | falls) & ~steps[tied].any(axis=0) if few else rises != falls
    for j in sorted(np.array([*numeric, *labels], dtype=int)[likely].tolist()):
        column = _as_numbers(table, j)
        rows = ~np.isnan(column)
        pair = column[rows], target[rows]
        if rows.sum() < _MIN_ROWS:
            found = rows.all() and np.allclose(*pair, rtol=1e-6, atol=0)
        else:
            found = recodings and _is_recoding(*pair, j in labels)
            found = found or (j not in labels and _is_rescaling(*pair))
        if found:
            return j
    return None


def _is_rescaling(column: Array, target: Array) -> bool:
    x = column - column.mean()
    y = target - target.mean()
    return bool(x @ x * (y @ y) > 0 and (x @ y) ** 2 >= (1 - _COPY_TOLERANCE) * (x @ x) * (y @ y))


def _is_recoding(column: Array, target: Array, has_labels: bool) -> bool:
    pairs = np.unique(np.column_stack([target, column]), axis=0)
    counts = [len(np.unique(values)) for values in pairs.T]
    are_codes = max(counts) <= _FEW_CODES
    if not (has_labels or are_codes) and len(set(np.sign(np.diff(pd.unique(target))))) == 1:
        # Any two trends are in one order, so only a log, an exponential or a power counts.
        xs, ys = ([v, *([np.log(v)] if v.min() > 0 else [])] for v in (column, target))
        return any(_is_rescaling(x, y) for x in xs for y in ys)
    rising = (np.diff(pairs[:, 1]) >= 0).all()
    monotone = rising or (np.diff(pairs[np.lexsort([-pairs[:, 1], pairs[:, 0]]), 1]) <= 0).all()
    if min(counts) > _FEW_LEVELS:
        return bool(monotone and (not has_labels or min(counts) == len(pairs)))
    return min(counts) == len(pairs) and bool(
        monotone or has_labels or (are_codes and not (pairs % 1).any())
    )
