"""Whether the rows' dates run forward."""

import re

import numpy as np
import pandas as pd

from .._numerics import Array
from .parsing import DATE_KINDS
from .table import Table

# What pandas would not read: Stata's months, quarters (as months, in order), digits alone.
_REWRITES = {
    r"^(\d{4})[mM](\d\d?)$": r"\1-\2",
    r"^[Qq](\d)\W?(\d{4})$": r"\2-0\1",
    r"^(\d{4})\W?[Qq](\d)$": r"\1-0\2",
    r"^(\d{4})(\d\d)$": r"\1-\2",
}
_DATE_LIKE = re.compile(r"(?<!\d)(1[6-9]|2[01])\d\d(\d\d){0,2}(?!\d)|\d\W\w+\W\d\d")
_MIN_SHARE_READ = 0.9


def time_directions(table: Table) -> set[int] | None:
    """Which of 1 (forward) and -1 (backward) fit the dates in the index. None if it has none."""
    index = table.row_labels
    if index is None:
        return None
    readings = [d for j in range(index.nlevels) for d in _as_dates(index.get_level_values(j))]
    forward = any(dates.is_monotonic_increasing for dates in readings)
    backward = any(dates.is_monotonic_decreasing for dates in readings)
    return {1} if forward else {-1} if backward else set() if readings else None


def cluster_codes(
    table: Table, columns: list[int], in_order: bool = False
) -> list[tuple[str, Array]]:
    """Each column's name for messages, and its rows' codes, which may have to follow time."""
    out = []
    for j in columns:
        name = f"clusters={table.names[j]!r}"
        codes, levels = table.categories(j)
        if in_order and levels.inferred_type == "string":
            readings = [dates for dates in _as_dates(levels) if len(dates) == len(levels)]
            if not readings or len({tuple(dates.argsort()) for dates in readings}) > 1:
                raise ValueError(
                    f"With cov_type='HAC', {name} must hold the periods, and the order of its "
                    "labels is not clear. Make them numbers, or use pd.to_datetime."
                )
            codes = np.r_[readings[0].argsort().argsort(), -1][codes]
        out.append((name, codes))
    return out


def _as_dates(labels: pd.Index) -> list[pd.Index]:
    """Each way to read them, as 01/02/2024 has two."""
    labels = pd.Index(np.asarray(labels)) if labels.inferred_type == "categorical" else labels
    labels = labels.left if isinstance(labels, pd.IntervalIndex) else labels
    if labels.dtype.kind in "mM" or labels.inferred_type in DATE_KINDS:
        return [labels.dropna()]
    if labels.inferred_type not in ("string", "integer"):
        return []
    few = labels[:: len(labels) // 50 + 1].astype(str)
    if np.mean([bool(_DATE_LIKE.search(text)) for text in few]) < _MIN_SHARE_READ:
        return []
    texts = pd.Series(labels.astype(str)).replace(_REWRITES, regex=True)
    options = {"errors": "coerce", "format": "mixed", "utc": True}
    readings = [
        pd.to_datetime(texts, dayfirst=first, **options).dropna() for first in (False, True)
    ]
    if not re.search(r"\d{4}", few[0]):  # years of two digits may run on from the first
        years = [
            (d.dt.year - d.dt.year.iloc[0]) % 100 + d.dt.day_of_year / 400
            for d in readings
            if len(d)
        ]
        readings += years
    return [pd.Index(dates) for dates in readings if len(dates) >= _MIN_SHARE_READ * len(texts)]
