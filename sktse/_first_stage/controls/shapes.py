"""Nonlinear terms of the controls: products of a few simple shapes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import special

from ..._columns import Encoder, Table
from ..._numerics import Array, Matrix
from ..._storage import record

# Stored models hold these numbers.
LINE, SQUARE, LOG, RISE, FALL, STEP, BUMP, RAMP, WAVE = range(9)
_FUNCTIONS: dict[int, Callable[[Array], Array]] = {
    LINE: lambda x: x,
    SQUARE: np.square,
    LOG: lambda x: np.log1p(np.maximum(x, -1) / 2),
    RISE: lambda x: np.maximum(x, 0),
    FALL: lambda x: np.minimum(x, 0),
    STEP: lambda x: 1.0 * (x > 0),
    BUMP: lambda x: np.exp(-(x**2)),
    WAVE: lambda x: np.pi * special.ndtr(x),
    RAMP: lambda x: np.tanh(1.5 * x),
}
_HINGE_RANKS = np.array([0.03, 0.15, 0.32, 0.5, 0.68, 0.85, 0.97])
_STEP_RANKS = np.array([0.08, 0.29, 0.5, 0.71, 0.92])
_BUMP_RANKS = np.array([0.02, 0.1, 0.25, 0.5, 0.75, 0.9, 0.98])
_RAMP_RANKS = np.array([0.25, 0.5, 0.75])


@record("shape")
@dataclass(frozen=True)
class Shape:
    """A function of one column, standardised in the rows that it was made from."""

    column: int
    kind: int
    knot: float
    width: float = 1.0
    centre: float = 0.0
    scale: float = 1.0
    frequency: int = 0  # of a wave

    def __call__(self, columns: Array) -> Array:
        values = _FUNCTIONS[self.kind]((columns[:, self.column] - self.knot) / self.width)
        values = np.cos(self.frequency * values) if self.frequency else values
        return (values - self.centre) / self.scale

    def standardised(self, columns: Array) -> Self:
        values = self(columns)
        centre = float(values.sum()) / len(values)
        values -= centre
        return replace(self, centre=centre, scale=float(values @ values / len(values)) ** 0.5 or 1)


def shapes_of(columns: Array, column: int, kinds: Sequence[int] = range(WAVE)) -> list[Shape]:
    """The line first. A column with two values has no other shape."""
    values = np.sort(columns[:, column])

    def at(ranks: Array) -> list[float]:
        return np.unique(values[(ranks * len(values)).astype(int)]).tolist()

    low, middle, high = values[[0, len(values) // 2, -1]].tolist()
    width = float(np.ptp(at(_RAMP_RANKS)) / 1.5 or values.std() or 1)
    found = [(LINE, middle)]
    if ((values > low) & (values < high)).any():
        found += [(SQUARE, middle), *((STEP, k) for k in at(_STEP_RANKS) if k < high)]
        found += [(RISE if k >= middle else FALL, k) for k in at(_HINGE_RANKS) if low < k < high]
        found += [*((BUMP, k) for k in at(_BUMP_RANKS)), *((RAMP, k) for k in at(_RAMP_RANKS))]
    shapes = [Shape(column, kind, knot, width) for kind, knot in found]
    if len(shapes) > 1 and low >= 0:
        least = float(np.quantile(values[values > 0], 0.02))
        shapes.append(Shape(column, LOG, least, least))
    return [shape.standardised(columns) for shape in shapes if shape.kind in kinds]


def product(shapes: list[Shape], columns: Array) -> Array:
    return np.prod([np.ones(len(columns)), *(shape(columns) for shape in shapes)], axis=0)


@record("nonlinear terms")
@dataclass(frozen=True)
class NonlinearTerms:
    encoder: Encoder
    used: Array  # a mask of the encoder's columns, which the shapes count
    indices: Array  # the weights of some sums of those columns, which count as columns too
    products: list[list[Shape]]
    is_cut: bool = False  # whether there were too few rows for all the terms that matter

    def columns(self, table: Table) -> Array:
        columns = self.encoder.transform(table).select(self.used).toarray()
        return np.asfortranarray(np.hstack([columns, columns @ self.indices]))

    def transform(self, table: Table) -> Matrix:
        columns = self.columns(table)
        return Matrix.of(
            np.column_stack([columns[:, :0], *(product(s, columns) for s in self.products)])
        )
