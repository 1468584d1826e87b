"""What one column holds: numbers, categories, or something that must not be guessed."""

import re
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types
from sklearn.exceptions import DataConversionWarning

from .._numerics import Array
from .._warnings import warn

_NUMBER = re.compile(r"[-+(]?[$€£]?\s?(\d[\d,.' \u00a0]*|[.,]\d+)([eE][-+]?\d+)?\s?[%$€£)]?")
_DATE = re.compile(
    r"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4}|\d\d?/\d\d?/\d\d"
    r"|(19|20)\d\d[-/](0\d|1[012])|\d\d?[- ]?[A-Za-z]{3}[- ]?\d{4})([ T].*)?"
)
_DATE_KINDS = ("datetime64", "datetime", "date", "timedelta64", "timedelta", "time", "period")


def is_number_dtype(dtype: Any) -> bool:
    if types.is_complex_dtype(dtype):
        raise ValueError("Complex data not supported. Use the real part or the modulus.")
    return not isinstance(dtype, pd.CategoricalDtype) and (
        types.is_numeric_dtype(dtype) or types.is_bool_dtype(dtype)
    )


def as_floats(values: Any) -> Array:
    """A pandas object as float64, with NaN for every kind of missing value."""
    try:
        return values.to_numpy(dtype=np.float64)
    except (TypeError, ValueError):
        return values.astype(object).where(values.notna(), np.nan).to_numpy(dtype=np.float64)


def classify(column: pd.Series) -> str:
    """One of "number", "category", "digits", "number text", "date" and "other"."""
    if isinstance(column.dtype, pd.CategoricalDtype) or "dictionary" in str(column.dtype):
        return "category"
    if is_number_dtype(column.dtype):
        return "number"
    present = column.dropna()
    inferred = types.infer_dtype(present)
    if inferred in _DATE_KINDS or getattr(column.dtype, "kind", "") in "mM":
        return "date"
    if inferred not in ("string", "bytes"):
        numbers = [isinstance(value, Real | Decimal | np.bool_) for value in present]
        if all(numbers):
            return "number"
        if not all(n or isinstance(v, str) for n, v in zip(numbers, present, strict=True)):
            return "other"
    texts = [str(value).strip() for value in present.unique()[:2000]]
    if all(text.isdigit() for text in texts):
        return "digits"
    if 2 * sum(bool(_DATE.fullmatch(text)) for text in texts) >= len(texts):
        return "date"
    if 2 * sum(bool(_NUMBER.fullmatch(text)) for text in texts) >= len(texts):
        return "number text"
    return "category"


def refuse(name: str, kind: str, column: pd.Series) -> Exception:
    """The error for a column that can be read neither as numbers nor as categories."""
    examples = ", ".join(repr(value) for value in list(column.dropna().head(3)))
    if kind == "other":
        return TypeError(
            f"Column {name!r} holds objects of mixed or unknown type. Each value of the argument "
            "must be a string or a number."
        )
    if kind == "date":
        return ValueError(
            f"Column {name!r} holds dates ({examples}). Turn it into a number, such as days since "
            "the start, or call .astype('category') on it for one effect a date."
        )
    if kind == "category":
        return ValueError(f"Column {name!r} holds text ({examples}). Recode it as numbers.")
    return ValueError(
        f"Column {name!r} holds numbers written as text ({examples}). Convert it with "
        "pd.to_numeric, or read the file with decimal=, thousands= and na_values=. If the "
        "values are labels, call .astype('category') on it."
    )


def factorize(column: Any) -> tuple[Array, pd.Index]:
    """Codes, with -1 where missing, and the levels in their natural order."""
    try:
        codes, levels = pd.factorize(column, sort=True)
    except (TypeError, NotImplementedError):  # labels that have no order
        codes, levels = pd.factorize(column)
    return codes, pd.Index(np.asarray(levels, dtype=object), dtype=object, tupleize_cols=False)


def as_vector(values: Any, name: str, index: Any, n_rows: int) -> Array:
    """y or the weights as a float64 vector that lines up with X."""
    if values is None:
        raise ValueError(f"The estimator requires {name} to be passed, but the target y is None.")
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0]
    if not isinstance(values, pd.Series):
        values, index = _flatten(values, name), None
    check_alignment(values, name, index, n_rows)
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = values.astype(object)
    if (kind := classify(values)) != "number":
        raise refuse(name, kind, values)
    out = as_floats(values)
    if np.isinf(out).any():
        raise ValueError(f"{name} contains infinity. Fix those values, or drop their rows.")
    return out


def check_alignment(values: Any, name: str, index: Any, n_rows: int) -> None:
    if len(values) != n_rows:
        raise ValueError(
            f"X and {name} have inconsistent numbers of samples: {n_rows} and {len(values)}."
        )
    indexed = index is not None and isinstance(values, pd.Series | pd.DataFrame)
    if indexed and not index.equals(values.index) and index.isin(values.index).all():
        raise ValueError(
            f"{name} has the same index as X, in another order, so its rows may not line up. "
            f"Pass {name}.loc[X.index] to match by index, or {name}.to_numpy() by position."
        )


def _flatten(values: Any, name: str) -> pd.Series:
    array = np.asarray(values)
    if array.ndim == 2 and array.shape[1] == 1:
        if not hasattr(values, "columns"):  # the warning that scikit-learn's estimators give
            message = (
                f"A column-vector {name} was passed when a 1d array was expected. Use ravel()."
            )
            warn(message, DataConversionWarning)
        array = array[:, 0]
    if array.ndim != 1:
        raise ValueError(f"{name} should be a 1d array or one column; got shape {array.shape}.")
    return pd.Series(array, copy=False)
