"""Finds a code for "unlabelled", such as 99 or −1, that would pass for a label."""

import numpy as np
import pandas as pd

from .._numerics import Array
from .._warnings import LabelWarning, warn

_FEW_ROWS = 5
_FAR = 2.0  # a gap to the other labels, in their range
_NEAR_SHARE = 0.25  # of a value's rows; if so many are predicted near it, it is a label
_CLEAR, _SURE = 3.0, 4.0  # z statistics


def check_codes(
    name: str, true: Array, predicted: Array, *, has_unlabelled: bool, is_learned: bool = False
) -> None:
    """Judge the lowest and the highest of the labelled rows' `true` values.

    A real extreme label has predictions that lean its way. A code's rows are a sample of all rows,
    and so are their predictions. A learner is trained on the code, so it may come near it.
    """
    for side in (-1, 1):
        values = side * true
        guesses = side * predicted
        rows = values == values.max()
        others = values[~rows]
        if min(rows.sum(), len(others)) < _FEW_ROWS or not np.ptp(others):
            continue
        gap = values.max() - others.max()
        if not is_learned and np.mean(guesses[rows] > others.max() + gap / 2) > _NEAR_SHARE:
            continue
        code = float(true[rows][0])
        is_most = not has_unlabelled and rows.mean() > 0.5
        is_only_negative = not has_unlabelled and code < 0 <= true[~rows].min()
        stands_apart = is_only_negative or gap > _FAR * np.ptp(others)
        if is_learned:  # out of fold, a fit to noise leans away from its rows
            lean = max(_difference(guesses[rows], guesses[~rows]), 0)
        else:
            lean = _lean(others, guesses[~rows], guesses[rows])
        # Zero may be a real outcome that the prediction knows nothing of, as spending is.
        is_contradicted = lean < -_SURE and (code != 0 or not has_unlabelled)
        if is_contradicted or (stands_apart and lean < _CLEAR):
            _report(name, code, int(rows.sum()), refuse=is_most and code != 0)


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


def _report(name: str, code: float, count: int, *, refuse: bool) -> None:
    where = "most rows" if refuse else f"{count:,} rows"
    message = (
        f"{name!r} is {code:g} in {where}, which its prediction does not bear out. If that marks "
        "an unlabelled row, replace it by NaN."
    )
    if refuse:
        raise ValueError(message)
    warn(message, LabelWarning)


def check_class_codes(name: str, levels: pd.Index, true: Array, predicted: Array) -> None:
    """The same for three or more classes, from their indicators in all rows."""
    if len(levels) < 3 or np.isnan(true).any():
        return
    commonest = int(true.sum(axis=0).argmax())
    if true[:, commonest].mean() > 0.5 and not predicted[:, commonest].any():
        raise ValueError(
            f"{name!r} is {levels.tolist()[commonest]!r} in most rows, which is never predicted. "
            "If that marks an unlabelled row, replace it by NaN."
        )
