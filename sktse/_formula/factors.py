"""A factor's values in a table's rows: numbers, or a category."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._columns import is_category_dtype
from .._numerics import Array
from .codings import TREATMENT, ContrastCoding, Indicators
from .evaluation import CannotEvaluate
from .values import Value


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


def holds_labels(value: Value) -> bool:
    if not isinstance(value.data, pd.Series):
        return False
    if value.data.dtype == object:
        return any(isinstance(own, str) for own in value.data)
    return is_category_dtype(value.data.dtype) or pd.api.types.is_string_dtype(value.data.dtype)


def _check_rows(code: str, data: Any, n_rows: int) -> None:
    is_aligned = not isinstance(data, pd.Series) or data.index.equals(pd.RangeIndex(n_rows))
    if not (hasattr(data, "shape") and data.shape[:1] == (n_rows,) and is_aligned):
        raise CannotEvaluate(code, "it must give a value for each row.")


def as_category(code: str, value: Value, n_rows: int) -> Category:
    _check_rows(code, value.data, n_rows)
    if value.data.ndim != 1:
        raise CannotEvaluate(code, "a category must be one column.")
    known = ~np.broadcast_to(value.missing, n_rows)
    found, labels = pd.factorize(value.data[known], sort=True)
    if (found < 0).any():
        raise CannotEvaluate(code, "it is undefined in some rows, which so have no category.")
    codes = np.full(n_rows, -1)
    codes[known] = found
    return Category(codes, pd.Index(list(labels), dtype=object, tupleize_cols=False))


def as_numbers(code: str, value: Value, n_rows: int) -> Numbers:
    data = np.full(n_rows, value.data) if np.isscalar(value.data) else value.data
    _check_rows(code, data, n_rows)
    values = np.asarray(data)
    if values.dtype.kind not in "biuf":
        values = _as_floats(code, pd.DataFrame(data).infer_objects())
    values = values.astype(float).reshape(n_rows, -1)
    values[np.isnan(values)] = np.inf
    values[np.broadcast_to(value.missing, n_rows)] = np.nan
    fields = list(getattr(data, "columns", range(values.shape[1])))
    suffixes = [""] if np.ndim(data) == 1 else [f"[{field}]" for field in fields]
    constant = None if value.constant_field is None else fields.index(value.constant_field)
    return Numbers(values, suffixes, constant)


def _as_floats(code: str, frame: pd.DataFrame) -> Array:
    if any(dtype.kind not in "biufO" for dtype in frame.dtypes):
        raise CannotEvaluate(code, "it gives no real numbers. Of dates, take .dt.days or .dt.year.")
    try:
        return frame.to_numpy(dtype=float, na_value=np.nan)
    except (TypeError, ValueError):
        raise CannotEvaluate(code, "it does not give numbers.") from None
