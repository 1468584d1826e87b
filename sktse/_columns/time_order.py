"""Whether the rows' dates run forward."""

import re

import numpy as np
import pandas as pd

from .parsing import DATE_KINDS
from .table import Table

_YEAR = re.compile(r"(?<!\d)(1[6-9]|2[01])\d\d(?!\d)|^(19|20)\d\d[01]\d[0-3]\d$|\d+/\d+/\d\d$")


def time_directions(table: Table) -> set[int] | None:
    """Which of 1 (forward) and -1 (backward) fit the dates in the index. None if it has none."""
    if table.index is None:
        return None
    index = table.index[table.source_rows]
    readings = [d for j in range(index.nlevels) for d in _as_dates(index.get_level_values(j))]
    forward = any(dates.is_monotonic_increasing for dates in readings)
    backward = any(dates.is_monotonic_decreasing for dates in readings)
    return {1} if forward else {-1} if backward else set() if readings else None


def _as_dates(labels: pd.Index) -> list[pd.Index]:
    """Each way to read them, as 01/02/2024 has two."""
    labels = pd.Index(np.asarray(labels)) if labels.inferred_type == "categorical" else labels
    if labels.dtype.kind in "mM" or labels.inferred_type in DATE_KINDS:
        return [labels.dropna()]
    if labels.inferred_type != "string" or not _YEAR.search(str(labels[0])):
        return []
    texts = labels.str.replace(r"^(\d{4})[mM](\d\d?)$", r"\1-\2", regex=True)  # Stata's months
    options = {"errors": "coerce", "format": "mixed", "utc": True}
    readings = [pd.to_datetime(texts, dayfirst=first, **options) for first in (False, True)]
    return [dates for dates in readings if not dates.hasnans]
