"""Stand-ins for columns, which follow the arithmetic that is done to them and hold no values.

What they show holds at every value. Code that asks for a value, as an `if` does, gets a TypeError.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

_CURVED = 2
_ONE = ("constant", "")
_ELEMENTWISE = (np.clip, np.round, np.around, np.nan_to_num, np.isin)
_REARRANGING = (
    *(np.shape, np.ndim, np.reshape, np.ravel, np.atleast_2d, np.broadcast_to, np.tile, np.repeat),
    *(np.stack, np.hstack, np.column_stack, np.concatenate),
)

Coefficients = dict[tuple[str, str], float]


class Symbol(NDArrayOperatorsMixin):
    """A function of one row's predictions and observed values.

    Its `degree` in the predictions is 0, 1, or 2 for any curve. If it is a sum of inputs times
    numbers, `coefficients` holds those numbers.
    """

    shape = (1, 1)
    ndim = 2
    dtype = np.dtype(float)

    def __init__(self, degree: int, coefficients: Coefficients | None = None) -> None:
        self.degree = min(degree, _CURVED)
        self.coefficients = coefficients

    @classmethod
    def predicted(cls, name: str) -> Symbol:
        return cls(1, {("predicted", name): 1.0})

    @classmethod
    def observed(cls, name: str) -> Symbol:
        return cls(0, {("observed", name): 1.0})

    @classmethod
    def of(cls, value: Any) -> Symbol:
        """From a symbol, a number, or an array of one of either."""
        if isinstance(value, np.ndarray):
            value = value.item()
        if isinstance(value, Symbol):
            return value
        return cls(0, {_ONE: float(value)} if value else {})

    @classmethod
    def curve_in(cls, inputs: Iterable[Symbol]) -> Symbol:
        """Any function of them."""
        return cls(_CURVED if any(symbol.degree for symbol in inputs) else 0)

    @property
    def is_linear(self) -> bool:
        return self.degree < _CURVED

    def equals(self, other: Symbol) -> bool:
        return self.coefficients is not None and self.coefficients == other.coefficients

    def copy(self, order: str = "C") -> Symbol:
        return Symbol(self.degree, self.coefficients)

    def astype(self, dtype: Any, copy: bool = True) -> Symbol:
        if np.dtype(dtype) != self.dtype:
            return Symbol.curve_in([self])
        return self.copy() if copy else self

    def clip(self, *bounds: Any, **named_bounds: Any) -> Any:
        return self.__array_function__(np.clip, (), (self, *bounds), named_bounds)

    def reshape(self, *shape: Any) -> Any:
        return np.asarray(self).reshape(*shape)

    def ravel(self) -> Any:
        return np.asarray(self).ravel()

    def __getitem__(self, key: Any) -> Any:
        return np.asarray(self)[key]

    def __len__(self) -> int:
        return self.shape[0]

    def __bool__(self) -> bool:
        raise TypeError("A symbol has no value.")

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Any:
        """An array of objects, whose arithmetic is passed on to the symbol."""
        array = np.empty(self.shape, dtype=object)
        array[0, 0] = self.copy() if copy else self
        return array

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        (target, *others) = options.pop("out", [Symbol(0)])
        is_elementwise = method == "__call__" and ufunc.signature is None and ufunc.nout == 1
        if options or others or not (is_elementwise and isinstance(target, Symbol)):
            return NotImplemented
        symbols = list(map(Symbol.of, inputs))
        result = _RULES[ufunc](*symbols) if ufunc in _RULES else Symbol.curve_in(symbols)
        target.degree = result.degree
        target.coefficients = result.coefficients
        return target

    def __array_function__(self, function: Any, types: Any, inputs: Any, options: Any) -> Any:
        if function is np.where:
            test, *choices = map(Symbol.of, inputs)
            return Symbol(max(_CURVED * test.degree, *(choice.degree for choice in choices)))
        if function in _ELEMENTWISE and not {"out", "copy"} & set(options):
            given = [*inputs, *options.values()]
            return Symbol.curve_in(
                Symbol.of(x) for x in given if isinstance(x, Symbol | np.ndarray)
            )
        if function is np.copy:
            return self.copy()
        if function in (np.zeros_like, np.ones_like) and len(inputs) == 1 and not options:
            return Symbol.of(function is np.ones_like)
        if function in _REARRANGING:
            first, *others = inputs
            is_list = isinstance(first, list | tuple)
            arrays = list(map(np.asarray, first)) if is_list else np.asarray(first)
            return function(arrays, *others, **options)
        return NotImplemented


def _number(symbol: Symbol) -> float | None:
    """Its value, if it is a constant."""
    if symbol.coefficients is None or set(symbol.coefficients) - {_ONE}:
        return None
    return symbol.coefficients.get(_ONE, 0.0)


def _add(left: Symbol, right: Symbol) -> Symbol:
    degree = max(left.degree, right.degree)
    if left.coefficients is None or right.coefficients is None:
        return Symbol(degree)
    total = dict(left.coefficients)
    for key, value in right.coefficients.items():
        total[key] = total.get(key, 0.0) + value
    return Symbol(degree, {key: value for key, value in total.items() if value})


def _multiply(left: Symbol, right: Symbol) -> Symbol:
    degree = left.degree + right.degree
    for symbol, factor in ((left, _number(right)), (right, _number(left))):
        if factor is not None and symbol.coefficients is not None:
            scaled = {key: factor * value for key, value in symbol.coefficients.items() if factor}
            return Symbol(degree, scaled)
    return Symbol(degree)


def _negative(symbol: Symbol) -> Symbol:
    return _multiply(symbol, Symbol.of(-1))


def _subtract(left: Symbol, right: Symbol) -> Symbol:
    return _add(left, _negative(right))


def _divide(left: Symbol, right: Symbol) -> Symbol:
    divisor = _number(right)
    return _multiply(left, Symbol.of(1 / divisor) if divisor else Symbol.curve_in([right]))


def _power(base: Symbol, exponent: Symbol) -> Symbol:
    return base if _number(exponent) == 1 else Symbol.curve_in([base, exponent])


_RULES: dict[np.ufunc, Callable[..., Symbol]] = {
    np.add: _add,
    np.subtract: _subtract,
    np.multiply: _multiply,
    np.divide: _divide,
    np.power: _power,
    np.negative: _negative,
    np.positive: Symbol.copy,
}
