"""Finds codes for "unlabelled", such as 99 or −1, that would pass for labels."""

import numpy as np
import pandas as pd

from .._numerics import Array
from .._warnings import LabelWarning, warn

_FEW_ROWS = 5
_MAX_CODES = 4  # that are judged together
_FAR = 2.0  # a gap to the other labels, in their range
_NEAR_SHARE = 0.25  # of a value's rows; if so many are predicted near it, it is a label
# z statistics
_CLEAR = 3.0
_SURE = 4.0
_OFF_LINE = 6.0  # a higher one, since sound predictions follow a line only roughly


def check_codes(
    name: str, true: Array, predicted: Array, *, n_rows: int, is_learned: bool = False
) -> None:
    """Judge the lowest, the highest and the commonest `true` values of the labelled rows.

    A real label has predictions that lean its way. A code's rows are a sample of all `n_rows`, and
    so are their predictions.
    """
    has_unlabelled = len(true) < n_rows
    is_code = _common_codes(true, predicted, n_rows)
    # One code may hide another, so what is left is judged again.
    for side in (-1, 1, -1, 1):
        rest = ~is_code
        is_code[rest] = _extreme_codes(
            true[rest], predicted[rest], side, has_unlabelled=has_unlabelled, is_learned=is_learned
        )
    if is_code.any():
        # Zero may be a real outcome that the prediction knows nothing of, as spending is.
        refuse = not has_unlabelled and np.mean(is_code & (true != 0)) > 0.5
        _report(name, np.unique(true[is_code]), int(is_code.sum()), refuse=bool(refuse))


def _extreme_codes(
    true: Array, predicted: Array, side: int, *, has_unlabelled: bool, is_learned: bool
) -> Array:
    """The rows of the fewest values at one end that are codes.

    A learner is trained on a code, so it may come near it.
    """
    values = side * true
    guesses = side * predicted
    for edge in np.unique(values)[::-1][:_MAX_CODES]:
        rows = values >= edge
        others = values[~rows]
        if min(rows.sum(), len(others)) < _FEW_ROWS or not np.ptp(others):
            continue
        gap = edge - others.max()
        if not is_learned and np.mean(guesses[rows] > others.max() + gap / 2) > _NEAR_SHARE:
            continue
        is_lone = not has_unlabelled and not np.ptp(true[rows])
        is_only_negative = is_lone and true[rows][0] < 0 <= true[~rows].min()
        is_far = gap > _FAR * max(np.ptp(others), np.ptp(values[rows]))
        if is_learned:  # out of fold, a fit to noise leans away from its rows
            lean = max(_difference(guesses[rows], guesses[~rows]), 0)
        else:
            lean = _lean(others, guesses[~rows], guesses[rows])
        is_contradicted = lean < -_SURE and (true[rows].all() or not has_unlabelled)
        if is_contradicted or ((is_only_negative or is_far) and lean < _CLEAR):
            return rows
    return np.zeros(len(true), dtype=bool)


def _common_codes(true: Array, predicted: Array, n_rows: int) -> Array:
    """The rows of the few values that most rows hold, if those are codes, wherever they lie.

    Their predictions then miss the line that the other labels' follow, and look like those of all.
    """
    none = np.zeros(len(true), dtype=bool)
    values, counts = np.unique(true, return_counts=True)
    order = np.argsort(-counts, kind="stable")[:_MAX_CODES]
    is_most = np.cumsum(counts[order]) > n_rows / 2
    if not is_most.any() or not np.ptp(predicted):
        return none
    rows = np.isin(true, values[order[: is_most.argmax() + 1]])
    others = true[~rows]
    if len(others) < _FEW_ROWS or not np.ptp(others) or not true[rows].all():
        return none
    centred = true - others.mean()
    slope = centred[~rows] @ predicted[~rows] / (centred[~rows] @ centred[~rows])
    deviations = predicted - predicted[~rows].mean()
    misses = np.abs(deviations - slope * centred)
    is_like_all = all(
        abs(_difference(moment[rows], moment[~rows])) < _CLEAR
        for moment in (deviations, np.abs(deviations))
    )
    is_off_line = _difference(misses[rows], misses[~rows]) > _OFF_LINE
    return rows if is_like_all and is_off_line else none


def _lean(labels: Array, guesses: Array, own: Array) -> float:
    """The z statistic by which the predictions `own` lie beyond those of the higher `labels`.

    Where the predictions do not follow the labels, it says only whether they stand out at all.
    """
    slope = _difference(guesses[labels > labels.mean()], guesses[labels <= labels.mean()])
    if abs(slope) < _CLEAR:
        return abs(_difference(own, guesses))
    return np.sign(slope) * _difference(own, guesses[labels > labels.mean()])


def _difference(left: Array, right: Array) -> float:
    """The z statistic of two means. A small group is given at least the spread of both."""
    both = np.r_[left, right].var()
    variance = sum(max(group.var(), both) / len(group) for group in (left, right))
    return float((left.mean() - right.mean()) / np.sqrt(variance)) if variance else 0.0


def _report(name: str, codes: Array, count: int, *, refuse: bool) -> None:
    where = "most rows" if refuse else f"{count:,} rows"
    spelt = " or ".join(f"{code:.12g}" for code in codes)
    message = (
        f"{name!r} is {spelt} in {where}, which its prediction does not bear out. If that marks "
        "an unlabelled row, replace it by NaN."
    )
    if refuse:
        raise ValueError(message)
    warn(message, LabelWarning)


def check_class_codes(name: str, levels: pd.Index, true: Array, predicted: Array) -> None:
    """The same for three or more classes, from their indicators in all rows."""
    if len(levels) < 3 or np.isnan(true).any():
        return
    never = ~predicted.any(axis=0)
    if true[:, never].sum() > len(true) / 2:
        spelt = " or ".join(map(repr, levels[never].tolist()))
        raise ValueError(
            f"{name!r} is {spelt} in most rows, which is never predicted. If that marks an "
            "unlabelled row, replace it by NaN."
        )
