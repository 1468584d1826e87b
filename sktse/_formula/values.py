"""A value with the rows in which it is missing, and how those pass through logic and choices."""

import operator
from collections.abc import Iterable
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from .._columns import is_category_dtype


@dataclass(frozen=True)
class Value:
    data: Any
    missing: Any = False  # a mask of rows, or one boolean for all
    constant_field: Any = None  # of several columns that span a constant, the one to leave out


def missing_in_any(values: Iterable[Value]) -> Any:
    return reduce(operator.or_, (value.missing for value in values), False)


def is_boolean(data: Any) -> bool:
    return isinstance(data, bool) or getattr(data, "dtype", None) == np.dtype(bool)


def is_category(data: Any) -> bool:
    return isinstance(data, pd.Series) and is_category_dtype(data.dtype)


def as_number(data: Any) -> Any:
    """Booleans, and a category of numbers, as floats. NumPy would add booleans by "or"."""
    if is_category(data) and data.cat.categories.infer_objects().dtype.kind in "biuf":
        return data.astype(object).astype(float)
    return data * 1.0 if is_boolean(data) else data


def as_labels(data: Any) -> Any:
    return data.astype(object) if is_category(data) else data


def with_gaps(value: Value, keeps_undefined: bool = False) -> Any:
    """With NaN where it is missing. An undefined value may be kept apart, as infinity."""
    if not isinstance(value.data, pd.Series):
        return value.data
    data = as_labels(value.data)
    if keeps_undefined and data.dtype.kind == "f":
        data = data.fillna(np.inf)
    if keeps_undefined or np.any(value.missing):
        data = as_number(data).mask(np.broadcast_to(value.missing, len(data)))
    return data


def is_in(values: Any, listed: Any) -> Any:
    if not isinstance(values, pd.Series):
        return np.isin(values, listed)
    if values.dtype.kind == "M" or isinstance(values.dtype, pd.PeriodDtype):  # typed as text
        return reduce(operator.or_, (values == own for own in listed))
    return values.isin(listed)


def logic(left: Value, right: Value, is_or: bool) -> Value:
    """One side may settle it, though the other is missing."""
    data = left.data | right.data if is_or else left.data & right.data
    missing = missing_in_any([left, right])
    if np.any(missing):
        for side in (left, right):
            missing = missing & ((np.asarray(side.data) != is_or) | side.missing)
    return Value(data, missing)


def chosen(test: Value, yes: Value, no: Value) -> Value:
    """It is missing only where the test is, or the value that is chosen."""
    options = [as_labels(value.data) for value in (yes, no)]
    if any(isinstance(data, str) for data in options):  # or NumPy would make text of a NaN
        options = [np.asarray(data, dtype=object) for data in options]
    missing = test.missing
    if np.any(yes.missing) or np.any(no.missing):
        missing = missing | np.where(test.data, yes.missing, no.missing)
    return Value(np.where(test.data, *options), missing)
