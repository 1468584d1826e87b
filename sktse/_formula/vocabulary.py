"""The functions that every formula knows, beside formulaic's transforms."""

import ast
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from .._checks import check_values
from .expressions import column_of, function_of
from .grammar import import_formulaic


def _identity(values: Any) -> Any:
    return values


def _power_of_ten(values: Any) -> Any:
    return 10.0**values


def _vector(*values: Any) -> list[Any]:
    """R's c()."""
    return list(values)


def _list(*values: Any, **named: Any) -> Any:
    """Python's, or with names R's."""
    return dict(*values, **named) if named else list(*values)


def _hashed(values: pd.Series, levels: int) -> pd.DataFrame:
    """formulaic's, as an indicator of each bucket."""
    check_values("formula's hashed(...)", len(values), levels, "Ask for fewer levels.")
    buckets = import_formulaic().transforms.hashed(values, levels).__wrapped__
    return pd.DataFrame(buckets[:, None] == np.arange(levels))


_NUMPY = (
    *("log", "log1p", "log2", "log10", "exp", "exp2", "expm1", "sqrt", "square", "abs", "sign"),
    *("minimum", "maximum", "floor", "ceil", "round", "sin", "cos", "tan", "tanh", "arcsinh"),
)
# Each gives a row a value from that row alone, and takes arrays of any shape.
ELEMENTWISE: dict[str, Any] = {
    **{name: getattr(np, name) for name in _NUMPY},
    "I": _identity,
    "offset": _identity,
    "logit": special.logit,
    "expit": special.expit,
    "exp10": _power_of_ten,
    "pow": np.power,
    "asinh": np.arcsinh,
    "ceiling": np.ceil,
    "pmin": np.minimum,
    "pmax": np.maximum,
    "ifelse": np.where,
}
_PYTHON = (bool, dict, float, int, len, max, min, range, set, sorted, str, sum, tuple)
_OTHERS: dict[str, Any] = {
    **{function.__name__: function for function in _PYTHON},
    "np": np,
    "c": _vector,
    "list": _list,
    "isna": pd.isna,
    "hashed": _hashed,
}

# Functions and methods that are meant for missing values, so their result says where it is missing.
_FILLING = frozenset(
    ("fillna", "isna", "isnull", "notna", "notnull", "isnan", "isfinite", "nan_to_num", "replace"),
) | {"fmax", "fmin", "combine_first"}
# The same, and they take a row's value from other rows.
MOVING = frozenset(
    ("lag", "shift", "diff", "pct_change", "ffill", "bfill", "interpolate"),
) | {"groupby", "rolling", "expanding", "ewm"}


def namespace() -> dict[str, Any]:
    """Everything that a name other than a column's can stand for. C and i are read apart."""
    transforms = import_formulaic().transforms.TRANSFORMS
    return {k: v for k, v in transforms.items() if k not in ("C", "Q")} | _OTHERS | ELEMENTWISE


def lookup(name: str) -> Any:
    """None if it is unknown. Most names need no formulaic, so a stored model may not either."""
    return ELEMENTWISE.get(name) or _OTHERS.get(name) or namespace().get(name)


def is_filling(name: str, keywords: Collection[str]) -> bool:
    """Whether a call is meant for missing values, as np.nanmean is, and x.add(w, fill_value=0)."""
    return name in _FILLING or name.startswith("nan") or bool({"fill_value", "na"} & set(keywords))


def is_elementwise(call: ast.Call) -> bool:
    match call.func:
        case ast.Name(name):
            return name in ELEMENTWISE
        case ast.Attribute(ast.Name("np"), name):
            is_ufunc = isinstance(getattr(np, name, None), np.ufunc)
            return is_ufunc or function_of(call) in ("where", "clip", "round")
    return False


def is_surely_by_row(expression: ast.expr) -> bool:
    """Whether its form alone shows that it gives each row a value from that row."""
    for node in ast.walk(expression):
        match node:
            case ast.Call() if column_of(node) is None and not is_elementwise(node):
                return False
            case ast.Attribute(ast.Name("np")):
                continue
            case ast.Attribute() | ast.Subscript() | ast.MatMult():
                return False
    return True
