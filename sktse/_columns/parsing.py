"""What one column holds: numbers, categories, or something that must not be guessed."""

import re
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from .._numerics import Array

_NUMBER = re.compile(
    r"[-+(−–]?[$€£]?\s?[-−–]?(\d[\d,.'’ \u00a0\u202f]*|[.,]\d+)([eE][-+−]?\d+)?\s?[%$€£)]?"
)
_DATE = re.compile(
    r"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4}|\d\d?/\d\d?/\d\d"
    r"|(19|20)\d\d[-/](0\d|1[012])|\d\d?[- ]?[A-Za-z]{3}[- ]?\d{4})([ T].*)?"
)
COMPLEX_DATA = "Complex data not supported. Use the real part or the modulus."
_MAX_SAMPLED = 2000
DATE_KINDS = ("datetime64", "datetime", "date", "timedelta64", "timedelta", "time", "period")


def is_number_dtype(dtype: Any) -> bool:
    if isinstance(dtype, pd.CategoricalDtype) or types.is_complex_dtype(dtype):
        return False
    return types.is_numeric_dtype(dtype) or types.is_bool_dtype(dtype)


def is_category_dtype(dtype: Any) -> bool:
    return isinstance(dtype, pd.CategoricalDtype) or "dictionary" in str(dtype)


def as_floats(values: Any) -> Array:
    """A pandas object as float64, with NaN for every kind of missing value."""
    try:
        return values.to_numpy(dtype=np.float64)
    except (TypeError, ValueError):
        return values.astype(object).where(values.notna(), np.nan).to_numpy(dtype=np.float64)


def classify(present: pd.Series) -> str:
    """Of distinct values: "number", "category", "digits", "number text", "date" or "other"."""
    inferred = types.infer_dtype(present)
    if inferred in ("integer", "floating", "mixed-integer-float", "boolean", "empty"):
        return "number"
    if inferred in DATE_KINDS:
        return "date"
    if inferred == "complex":
        raise ValueError(COMPLEX_DATA)
    if inferred not in ("string", "bytes"):
        numbers = [isinstance(value, Real | Decimal | np.bool_) for value in present]
        if all(numbers):
            return "number"
        if not all(n or isinstance(v, str) for n, v in zip(numbers, present, strict=True)):
            return "other"
    texts = [str(value).strip() for value in present[:: len(present) // _MAX_SAMPLED + 1]]
    if all(text.isdigit() for text in texts):
        return "digits"
    if 2 * sum(bool(_DATE.fullmatch(text)) for text in texts) >= len(texts):
        return "date"
    if 2 * sum(bool(_NUMBER.fullmatch(text)) for text in texts) >= len(texts):
        return "number text"
    return "category"


def refuse_column(name: str, kind: str, column: pd.Series) -> Exception:
    """The error for a column that cannot be read as it must be. Its index names the rows."""
    column = column.dropna()
    odd = ~column.map(_is_plain_value if kind == "other" else _reads_as_number).astype(bool)
    row, value = next(iter((column[odd.to_numpy()] if odd.any() else column).items()))
    example = f"{repr(value)[:60]} in row {row!r}"
    if kind == "other":
        return TypeError(
            f"Column {name!r} holds objects of mixed or unknown type, such as {example}. Each "
            "value of the argument must be a string or a number."
        )
    if kind == "date":
        return ValueError(
            f"Column {name!r} holds dates, such as {example}. Turn it into a number, such as days "
            "since the start, or call .astype('category') on it for one effect a date."
        )
    if kind == "category":
        return ValueError(f"Column {name!r} holds text, such as {example}. Recode it as numbers.")
    text = str(value).strip()
    if not odd.any():
        fix = "Convert it with pd.to_numeric"
    elif not _NUMBER.fullmatch(text):
        fix = (
            f"If that marks a missing value, read the file with na_values={value!r}, or convert "
            "it with pd.to_numeric(errors='coerce'), and pass missing='drop'"
        )
    elif signs := sorted(set(text) & set("−–%$€£()")):
        signs += [","] * bool(re.search(r"\d,\d{3}(?!\d)", text))
        swaps = "".join(f".str.replace({s!r}, {'-' * (s in '−–(')!r})" for s in signs)
        fix = f"Call {swaps} on it, and then pd.to_numeric"
    else:
        fix = "Read the file with decimal= and thousands=, or fix them before pd.to_numeric"
    return ValueError(
        f"Column {name!r} holds numbers written as text, such as {example}. {fix}. If the values "
        "are labels, call .astype('category') on it."
    )


def _is_plain_value(value: Any) -> bool:
    return isinstance(value, str | Real | Decimal | np.bool_)


def _reads_as_number(value: Any) -> bool:
    try:
        return bool(np.isfinite(float(value)))
    except (TypeError, ValueError):
        return False
