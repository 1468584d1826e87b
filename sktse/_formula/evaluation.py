"""An expression's value, and the rows in which it is missing.

A missing value passes through every operation but those that are meant for it. So `x > 0` is
missing where x is, and `x.fillna(0)` never is. Any other NaN, such as log(−1), is *undefined*.
"""

import ast
import operator
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from .._checks import check_values
from .._memory import COPIES, check_memory
from .expressions import column_of, function_of, label, reads, tree
from .values import (
    Value,
    as_labels,
    as_number,
    chosen,
    is_boolean,
    is_category,
    is_in,
    logic,
    missing_in_any,
    with_gaps,
)
from .vocabulary import MOVING, is_filling, lookup, namespace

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
    ast.In: is_in,
    ast.NotIn: lambda values, listed: ~is_in(values, listed),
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
                return logic(self._truth(left), self._truth(right), isinstance(sign, ast.BitOr))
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
                return Value(data, missing_in_any(values))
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
            case ast.IfExp(test, yes, no) if not reads(ast.unparse(test)):
                return self._value(yes if self._value(test).data else no)
            case ast.Lambda():
                names = namespace() | {
                    "Q": lambda name, **_: self.column(name).data,
                    "__builtins__": {},
                }
                return Value(eval(ast.unparse(node), names))
        raise _unknown(node)

    def _arithmetic(self, node: ast.expr, function: Any, parts: list[ast.expr]) -> Value:
        inputs = list(map(self._value, parts))
        numbers = [_numbers(value.data, node) for value in inputs]
        return Value(function(*numbers), missing_in_any(inputs))

    def _comparison(self, node: ast.Compare) -> Value:
        inputs = list(map(self._value, [node.left, *node.comparators]))
        results = []
        for sign, left, right in zip(node.ops, inputs, inputs[1:], strict=False):
            pair = [Value(_comparable(own.data, sign), own.missing) for own in (left, right)]
            results.append(self._apply(node, _COMPARISONS[type(sign)], pair, {}))
        return reduce(lambda first, second: logic(first, second, is_or=False), results)

    def _truth(self, node: ast.expr) -> Value:
        value = self._value(node)
        if is_boolean(value.data):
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
        if name in ("where", "ifelse", "mask", "select") and (choice := self._choice(node)):
            return choice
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
        if isinstance(function, np.ufunc) and not name.startswith(("bitwise", "invert")):
            inputs = [Value(as_number(value.data), value.missing) for value in inputs]
        return self._apply(node, function, inputs, options)

    def _apply(
        self, node: ast.expr, function: Any, inputs: list[Value], options: dict[str, Value]
    ) -> Value:
        name = function_of(node)
        is_window = bool(inputs) and _is_window(inputs[0].data)
        moves = name in MOVING or is_window
        sees_gaps = self.n_rows is not None and (moves or is_filling(name, options))

        def given(value: Value) -> Any:
            if sees_gaps:
                is_setting = isinstance(value.data, bool) and name in ("fillna", "replace")
                return as_number(value.data) if is_setting else with_gaps(value, moves)
            # A boolean has no NaN of its own, and its gaps must not count in a mean as False.
            is_hidden = is_boolean(value.data) and name not in ("", "astype")
            return with_gaps(value) if is_hidden and self.n_rows else value.data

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
            if is_summary and isinstance(data, float) and np.isnan(data):
                reason = "it is NaN. A column's own methods, such as x.median(), pass over gaps."
                raise CannotEvaluate(ast.unparse(node), reason)
            return Value(data, False if is_summary else missing_in_any(inputs))
        self.has_read_other_rows |= moves
        if isinstance(data, np.ndarray):
            data = pd.Series(data) if data.ndim == 1 else data
        missing = False if sees_gaps else missing_in_any([*inputs, *options.values()])
        if sees_gaps or name == "map":
            missing = missing | np.asarray(pd.isna(data)).reshape(self.n_rows, -1).any(axis=1)
        return Value(data, missing)

    def _choice(self, node: ast.Call) -> Value | None:
        """None if the call is no choice between values."""
        parts = [*node.args, *(keyword.value for keyword in node.keywords)]
        gap = ast.Attribute(ast.Name("np"), "nan")
        match node.func, parts:
            case ast.Name("ifelse") | ast.Attribute(ast.Name("np"), "where"), [test, yes, no]:
                cases = [(test, yes)]
                default = no
            case ast.Attribute(ast.Name("np"), "select"), [ast.List(tests), ast.List(each), *rest]:
                cases = list(zip(tests, each, strict=True))
                default = rest[0] if rest else ast.Constant(0)
            case ast.Attribute(ast.Name("np")), _:
                return None
            case ast.Attribute(owner, "where"), [test, *rest]:
                cases = [(test, owner)]
                default = rest[0] if rest else gap
            case ast.Attribute(owner, "mask"), [test, *rest]:
                cases = [(test, rest[0] if rest else gap)]
                default = owner
            case _:
                return None
        out = self._value(default)
        for test, part in reversed(cases):
            out = chosen(self._value(test), self._value(part), out)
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
        _check_width(code, self.n_rows, settings, options)
        if getattr(first.data, "dtype", np.dtype(float)).kind in "mM":
            raise CannotEvaluate(code, "it needs numbers, not dates.")
        values = np.asarray(_numbers(first.data, node), dtype=float)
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


def _numbers(data: Any, node: ast.expr) -> Any:
    if is_category(numbers := as_number(data)):
        raise CannotEvaluate(ast.unparse(node), "it holds categories, not numbers.")
    return numbers


def _comparable(data: Any, sign: ast.cmpop) -> Any:
    """Categories are equal by their labels. They rank by their order, or else as numbers."""
    if isinstance(sign, ast.Eq | ast.NotEq):
        return as_labels(data)
    is_unordered = is_category(data) and not data.cat.ordered
    return as_number(data) if is_unordered else data


def _method(name: str) -> Callable[..., Any]:
    def call(owner: Any, *arguments: Any, **options: Any) -> Any:
        # A category would map to a category, though numbers are meant.
        return getattr(as_labels(owner) if name == "map" else owner, name)(*arguments, **options)

    return call


def _is_window(data: Any) -> bool:
    """Whether it is a column's groups or windows."""
    return hasattr(data, "agg") and not isinstance(data, pd.Series | pd.DataFrame)


def _check_width(code: str, n_rows: int, settings: list[Any], options: dict[str, Any]) -> None:
    """Of a spline or a polynomial, from its degree, its degrees of freedom or its knots."""
    given = [*settings[:1], *(options.get(name) for name in ("df", "degree"))]
    counts = [value for value in given if isinstance(value, int)]
    width = max([np.size(options.get("knots", ())), *counts])
    advice = "Ask for fewer."
    check_values(f"formula's {label(code)}", n_rows, width, advice)
    check_memory(f"The formula's {label(code)}", COPIES.basis * n_rows * width, advice)
