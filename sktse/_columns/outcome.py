"""y, from a table of that one column."""

from typing import Any

import numpy as np
import pandas as pd

from .._checks import listing
from .._numerics import Array
from .encoding import Encoder
from .table import Table


def is_zero_one(column: Table) -> bool:
    """Whether it holds no values but the numbers 0 and 1."""
    return column.kind(0) == "number" and bool(np.isin(column.values(0), (0, 1)).all())


def binary_levels(column: Table) -> pd.Index | None:
    """The two levels of a y that is not already 0 and 1. The second stands for 1."""
    if is_zero_one(column):
        return None
    column.check_finite([0])
    if len(levels := column.levels(0)) > 2:
        raise ValueError(
            f"A binary model needs y to hold both 0 and 1, or two other levels; it has "
            f"{len(levels):,}: {listing(list(levels))}. Recode it, or choose another model."
        )
    return None if set(levels) == {0, 1} else levels


def read_outcome(column: Table, levels: pd.Index | None = None) -> Array:
    if levels is not None:
        return Encoder(["y"], [0], {0: (levels, 1)}).dense(column).sum(axis=1)
    column.check_finite([0])
    return column.values(0)


def name_of(y: Any) -> str:
    return name if isinstance(name := getattr(y, "name", None), str) and name else "y"
