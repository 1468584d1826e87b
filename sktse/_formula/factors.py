"""A factor's values in a table's rows: numbers, or a category."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._numerics import Array
from .codings import TREATMENT, ContrastCoding, Indicators


@dataclass(frozen=True)
class Numbers:
    """NaN where a value is missing. Where it is undefined it is infinite, so that it is refused."""

    values: Array  # shape (n_rows, n_columns)
    suffixes: list[str]
    constant_column: int | None = None  # if they span a constant, the one to leave out

    @property
    def spans_constant(self) -> bool:
        return self.constant_column is not None


@dataclass(frozen=True)
class Grouping:
    """How the labels that rows have become levels, as when `i()` bins them, and then columns."""

    levels: pd.Index
    level_of: Array  # for each label
    coding: Indicators | ContrastCoding = TREATMENT
    spans_constant: bool = True
    table_names: list[str] | None = None  # of each level, as pyfixest has them

    @classmethod
    def plain(cls, labels: pd.Index) -> "Grouping":
        return cls(labels, np.arange(len(labels)))


@dataclass(frozen=True)
class Category:
    codes: Array  # each row's place among the labels, or -1 where it is missing
    labels: pd.Index
    slope: Array | None = None  # what multiplies its indicators, as in i(year, treated)
