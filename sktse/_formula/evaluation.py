"""An expression's value, and the rows in which it is missing.

A missing value passes through every operation but those that are meant for it. So `x > 0` is
missing where x is, and `x.fillna(0)` never is. Any other NaN, such as log(−1), is *undefined*.
"""

import ast
import operator
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from .._columns import is_category_dtype
from .expressions import column_of, function_of, label, reads, tree
from .vocabulary import FILLING, MOVING, lookup, namespace

_ARITHMETIC: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.MatMult: operator.matmul,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_COMPARISONS: dict[type, Callable[..., Any]] = {
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.In: lambda values, listed: _is_in(values, listed),
    ast.NotIn: lambda values, listed: ~_is_in(values, listed),
}
_SEQUENCES: dict[type, type] = {ast.List: list, ast.Tuple: tuple, ast.Set: set}
_FAILURES = (
    ArithmeticError,
    AttributeError,
    LookupError,
    NameError,
    NotImplementedError,
    TypeError,
)


class CannotEvaluate(ValueError):
    def __init__(self, code: str, reason: object) -> None:
        super().__init__(f"The formula cannot evaluate {label(code)}: {reason}")

    def __reduce__(self) -> Any:
        return ValueError, self.args


@dataclass(frozen=True)
class Value:
    data: Any
    missing: Any = False  # a mask of rows, or one boolean for all
    constant_field: Any = None  # of several columns that span a constant, the one to leave out


@dataclass
class Evaluator:
    """On a table's columns, as Series; or with no `n_rows`, on arrays that have no gaps."""

    column: Callable[[str], Value]
    n_rows: int | None = None
    transforms: dict[str, dict[str, Any]] = field(default_factory=dict)  # centres, knots and such
    has_read_other_rows: bool = False

    def __call__(self, code: str) -> Value:
        try:
            with np.errstate(all="ignore"):
                return self._value(tree(code))
        except _FAILURES as error:
            raise CannotEvaluate(code, f"{error}. Compute it as a column of X.") from None

    def _value(self, node: ast.expr) -> Value:
        if (name := column_of(node)) is not None:
            return self.column(name)
        match node:
            case ast.Constant(value):
                return Value(value)
            case ast.Name(name) if (known := lookup(name)) is not None:
                return Value(known)
            case ast.Attribute(owner, name) if not name.startswith("_"):
                base = self._value(owner)
                data = getattr(base.data, name)
                return Value(data, True if data is np.nan else base.missing)
            case ast.BinOp(left, ast.BitAnd() | ast.BitOr() as sign, right):
                return _logic(self._truth(left), self._truth(right), isinstance(sign, ast.BitOr))
            case ast.UnaryOp(ast.Invert(), part):
                truth = self._truth(part)
                return Value(np.logical_not(truth.data), truth.missing)
            case ast.BinOp(left, sign, right) if type(sign) in _ARITHMETIC:
                return self._arithmetic(node, _ARITHMETIC[type(sign)], [left, right])
            case ast.UnaryOp(sign, part):
                return self._arithmetic(node, _ARITHMETIC[type(sign)], [part])
            case ast.Compare(_, signs) if all(type(sign) in _COMPARISONS for sign in signs):
                return self._comparison(node)
            case ast.List(parts) | ast.Tuple(parts) | ast.Set(parts):
                values = list(map(self._value, parts))
                data = _SEQUENCES[type(node)](value.data for value in values)
                return Value(data, _in_any(values))
            case ast.Dict(keys, parts):
                pairs = zip(keys, parts, strict=True)
                return Value({self._value(k).data: self._value(v).data for k, v in pairs if k})
            case ast.Slice(low, high, step):
                return Value(slice(*(end and self._value(end).data for end in (low, high, step))))
            case ast.Subscript(owner, key):
                inputs = [self._value(owner), self._value(key)]
                return self._apply(node, operator.getitem, inputs, {})
            case ast.Call():
                return self._call(node)
            case ast.Lambda():
                names = namespace() | {"Q": lambda name: self.column(name).data, "__builtins__": {}}
                return Value(eval(ast.unparse(node), names))
        raise _unknown(node)

    def _arithmetic(self, node: ast.expr, function: Any, parts: list[ast.expr]) -> Value:
        inputs = list(map(self._value, parts))
        for part, value in zip(parts, inputs, strict=True):
            if is_category_dtype(getattr(value.data, "dtype", None)):
                name = label(ast.unparse(part))
                raise CannotEvaluate(ast.unparse(node), f"{name} holds categories, not numbers.")
        return Value(function(*(_as_number(value.data) for value in inputs)), _in_any(inputs))

    def _comparison(self, node: ast.Compare) -> Value:
        inputs = list(map(self._value, [node.left, *node.comparators]))
        results = []
        for sign, left, right in zip(node.ops, inputs, inputs[1:], strict=False):
            # Two categories can be compared by their labels, whatever levels each has.
            is_equality = isinstance(sign, ast.Eq | ast.NotEq)
            pair = [
                Value(_as_labels(v.data), v.missing) if is_equality else v for v in (left, right)
            ]
            results.append(self._apply(node, _COMPARISONS[type(sign)], pair, {}))
        return reduce(lambda first, second: _logic(first, second, is_or=False), results)

    def _truth(self, node: ast.expr) -> Value:
        value = self._value(node)
        if _is_boolean(value.data):
            return value
        is_true = value.data == 1
        if self.n_rows is None:
            return Value(value.data != 0)
        if not np.all(is_true | (value.data == 0) | value.missing):
            reason = "logic needs True and False, or 0 and 1. Compare it with a value."
            raise CannotEvaluate(ast.unparse(node), reason)
        return Value(is_true, value.missing)

    def _call(self, node: ast.Call) -> Value:
        name = function_of(node)
        if any(keyword.arg is None for keyword in node.keywords):
            raise _unknown(node)
        if name in ("where", "ifelse", "mask", "select") and (chosen := self._choice(node)):
            return chosen
        owner = None
        if isinstance(node.func, ast.Attribute) and not name.startswith("_"):
            owner = self._value(node.func.value)
            function = None
        elif isinstance(node.func, ast.Name) and lookup(name) is None:
            raise _unknown(node)
        else:
            function = self._value(node.func).data
        if getattr(function, "__is_stateful_transform__", False):
            return self._transformed(node, function)
        inputs = list(map(self._value, node.args))
        options = {str(keyword.arg): self._value(keyword.value) for keyword in node.keywords}
        if owner is not None and owner.data is np:
            function = getattr(np, name)
        elif owner is not None:
            inputs = [owner, *inputs]
            function = _method(name)
        if isinstance(function, np.ufunc) and len(inputs) != function.nin:
            raise CannotEvaluate(ast.unparse(node), f"{name} takes {function.nin} argument(s).")
        return self._apply(node, function, inputs, options)

    def _apply(
        self, node: ast.expr, function: Any, inputs: list[Value], options: dict[str, Value]
    ) -> Value:
        name = function_of(node)
        is_window = bool(inputs) and _is_window(inputs[0].data)
        moves = name in MOVING or is_window
        sees_gaps = self.n_rows is not None and (moves or name in FILLING)

        def given(value: Value) -> Any:
            return _with_gaps(value, keeps_undefined=moves) if sees_gaps else value.data

        try:
            data = function(*map(given, inputs), **{k: given(v) for k, v in options.items()})
        except ValueError as error:
            raise CannotEvaluate(ast.unparse(node), error) from None
        if self.n_rows is None:
            return Value(data)
        data = getattr(data, "__wrapped__", data)
        is_column = np.shape(data)[:1] == (self.n_rows,) if hasattr(data, "shape") else False
        if not is_column:  # a summary of its columns, such as their mean, or else a setting
            is_summary = bool(reads(ast.unparse(node))) and not isinstance(data, list)
            self.has_read_other_rows |= is_summary
            return Value(data, False if is_summary else _in_any(inputs))
        self.has_read_other_rows |= moves
        if isinstance(data, np.ndarray):
            data = pd.Series(data) if data.ndim == 1 else data
        if sees_gaps:
            return Value(data, np.asarray(pd.isna(data)).reshape(self.n_rows, -1).any(axis=1))
        return Value(data, _in_any([*inputs, *options.values()]))

    def _choice(self, node: ast.Call) -> Value | None:
        """A choice between values is missing only where its test is, or the value chosen."""
        parts = [*node.args, *(keyword.value for keyword in node.keywords)]
        gap = ast.Attribute(ast.Name("np"), "nan")
        match node.func, parts:
            case ast.Name("ifelse") | ast.Attribute(ast.Name("np"), "where"), [test, yes, no]:
                cases, default = [(test, yes)], no
            case ast.Attribute(ast.Name("np"), "select"), [ast.List(tests), ast.List(each), *rest]:
                cases = list(zip(tests, each, strict=True))
                default = rest[0] if rest else ast.Constant(0)
            case ast.Attribute(ast.Name("np")), _:
                return None
            case ast.Attribute(owner, "where"), [test, *rest]:
                cases, default = [(test, owner)], rest[0] if rest else gap
            case ast.Attribute(owner, "mask"), [test, *rest]:
                cases, default = [(test, rest[0] if rest else gap)], owner
            case _:
                return None
        out = self._value(default)
        for test, part in reversed(cases):
            out = _chosen(self._value(test), self._value(part), out)
        is_table = self.n_rows is not None and np.ndim(out.data) == 1
        return Value(pd.Series(out.data), out.missing) if is_table else out

    def _transformed(self, node: ast.Call, transform: Any) -> Value:
        """One that remembers. It sees the rows that have a value, as one gap would spoil it."""
        code = ast.unparse(node)
        if not node.args or self.n_rows is None:
            raise CannotEvaluate(code, "its first argument must be a column.")
        first = self._value(node.args[0])
        before = self.has_read_other_rows  # its settings are remembered too
        settings = [self._value(part).data for part in node.args[1:]]
        options = {str(keyword.arg): self._value(keyword.value).data for keyword in node.keywords}
        self.has_read_other_rows = before
        values = np.asarray(_numeric(first.data, code), dtype=float)
        rows = np.isfinite(values).reshape(len(values), -1).all(axis=1) & ~np.asarray(first.missing)
        try:
            state = self.transforms.setdefault(code, {})
            result = transform(values[rows], *settings, **options, _state=state)
        except ValueError as error:
            raise CannotEvaluate(code, error) from None
        metadata = getattr(result, "__formulaic_metadata__", None)
        result = getattr(result, "__wrapped__", result)
        if np.ndim(result) == 1:
            found = pd.Series(result, np.flatnonzero(rows))
        else:
            names = metadata.column_names if metadata else None
            found = pd.DataFrame(result, np.flatnonzero(rows), names and list(names))
        spans_constant = metadata and metadata.spans_intercept
        left_out = metadata.drop_field if metadata and spans_constant else None
        return Value(found.reindex(pd.RangeIndex(self.n_rows)), first.missing, left_out)


def _unknown(node: ast.expr) -> CannotEvaluate:
    return CannotEvaluate(
        ast.unparse(node),
        "it knows arithmetic, logic, NumPy as np, pandas' methods, formulaic's transforms and the "
        "usual functions, such as log and sqrt. Compute anything else as a column of X.",
    )


def _numeric(data: Any, code: str) -> Any:
    if isinstance(data, pd.Series) and not pd.api.types.is_numeric_dtype(data.dtype):
        raise CannotEvaluate(code, "it needs numbers.")
    return data


def _method(name: str) -> Callable[..., Any]:
    def call(owner: Any, *arguments: Any, **options: Any) -> Any:
        # A category would map to a category, though numbers are meant.
        return getattr(_as_labels(owner) if name == "map" else owner, name)(*arguments, **options)

    return call


def _in_any(values: Iterable[Value]) -> Any:
    return reduce(operator.or_, (value.missing for value in values), False)


def _is_boolean(data: Any) -> bool:
    return isinstance(data, bool) or getattr(data, "dtype", None) == np.dtype(bool)


def _as_number(data: Any) -> Any:
    """NumPy would take the sum of two booleans for their "or"."""
    return data * 1.0 if _is_boolean(data) else data


def _as_labels(data: Any) -> Any:
    return data.astype(object) if is_category_dtype(getattr(data, "dtype", None)) else data


def _is_in(values: Any, listed: Any) -> Any:
    return values.isin(listed) if isinstance(values, pd.Series) else np.isin(values, listed)


def _is_window(data: Any) -> bool:
    """Whether it is a column's groups or windows."""
    return hasattr(data, "agg") and not isinstance(data, pd.Series | pd.DataFrame)


def _with_gaps(value: Value, keeps_undefined: bool) -> Any:
    """With NaN where it is missing. An undefined value may be kept apart, as infinity."""
    if not isinstance(value.data, pd.Series):
        return value.data
    data = _as_labels(value.data)
    if keeps_undefined and data.dtype.kind == "f":
        data = data.fillna(np.inf)
    if keeps_undefined or np.any(value.missing):
        data = _as_number(data).mask(np.broadcast_to(value.missing, len(data)))
    return data


def _logic(left: Value, right: Value, is_or: bool) -> Value:
    """One side may settle it, though the other is missing."""
    data = left.data | right.data if is_or else left.data & right.data
    missing = _in_any([left, right])
    if np.any(missing):
        for side in (left, right):
            missing = missing & ((np.asarray(side.data) != is_or) | side.missing)
    return Value(data, missing)


def _chosen(test: Value, yes: Value, no: Value) -> Value:
    options = [_as_labels(value.data) for value in (yes, no)]
    if any(isinstance(data, str) for data in options):  # or NumPy would make text of a NaN
        options = [np.asarray(data, dtype=object) for data in options]
    missing = test.missing
    if np.any(yes.missing) or np.any(no.missing):
        missing = missing | np.where(test.data, yes.missing, no.missing)
    return Value(np.where(test.data, *options), missing)
