"""Least squares that is fitted in some rows and applied to all."""

from functools import cached_property
from typing import Self

from ..._columns import Encoder, Sample
from ..._numerics import Array, Matrix
from ..._solvers import Solver, least_squares


class Projector:
    def __init__(self, matrix: Matrix, weights: Array) -> None:
        self.matrix = matrix
        self.weights = weights

    @classmethod
    def on_controls(cls, sample: Sample) -> Self:
        """With an intercept and the absorbed effects."""
        table = sample.table
        roles = sample.roles
        encoder = Encoder.learn(table, roles.controls, absorb=roles.absorb, intercept=True)
        return cls(encoder.transform(table), sample.weights)

    def beside(self, columns: Matrix) -> Self:
        return type(self)(Matrix.of(self.matrix, columns), self.weights)

    @cached_property
    def _everywhere(self) -> Solver:
        return least_squares(self.matrix, self.weights)

    def coefficients(self, values: Array, rows: Array) -> Array:
        solver = (
            self._everywhere
            if rows.all()
            else least_squares(self.matrix.take(rows), self.weights[rows])
        )
        return solver.on_design(values[rows])

    def fitted(self, values: Array, rows: Array) -> Array:
        return self.matrix.dot(self.coefficients(values, rows))

    def residuals(self, values: Array, rows: Array | None = None) -> Array:
        if rows is None or rows.all():
            return self._everywhere.residuals(values)
        return values - self.fitted(values, rows)
