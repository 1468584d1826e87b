"""Degrees of freedom, from how few rows or clusters carry an estimate."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import optimize

from .._numerics import (
    Array,
    Matrix,
    is_unit,
    root_of,
    row_chunks,
    sandwich,
    unit_weights,
    weighted,
)
from .._solvers import Solver
from .dominant_units import DominantUnits


class Freedom(NamedTuple):
    """Each estimate's degrees of freedom, and what else its weights on the rows imply."""

    df: Array
    overlap: Array | None  # how much its variance's error moves with the others', if known
    dominant: DominantUnits = DominantUnits()
    # With several ways of clustering, each way's covariance less that of them all.
    shortfalls: tuple[Array, ...] = ()

    @classmethod
    def of(cls, df: Array) -> "Freedom":
        """Where all variances come from the same units, as Hotelling's T² assumes."""
        return cls(df, 0.5 / df)

    def take(self, positions: list[int]) -> "Freedom":
        return Freedom(
            self.df[positions],
            None if self.overlap is None else self.overlap[positions],
            self.dominant.take(positions),
            tuple(gap[np.ix_(positions, positions)] for gap in self.shortfalls),
        )

    def at_most(self, df: float) -> "Freedom":
        overlap = None if self.overlap is None else np.maximum(self.overlap, 0.5 / df)
        return self._replace(df=np.minimum(self.df, df), overlap=overlap)

    def joint(self, involved: Array, n_restrictions: int) -> float:
        """Hotelling's degrees of freedom, by the moments of Pustejovsky and Tipton (2018)."""
        if self.overlap is None:
            return float(self.df[involved].min())
        noise = np.mean(1 / self.df[involved] + (n_restrictions - 1) * self.overlap[involved])
        return (n_restrictions + 1) / (2 * noise) if noise else np.inf


@dataclass(frozen=True, kw_only=True)
class RowWeights:
    """Estimates of the form `readout @ solver.sums(y)`, for a y with these residuals."""

    solver: Solver
    readout: Array
    residuals: Array
    sample_weights: Array

    def blocks(self, at_least: int = 256) -> Iterator[tuple[slice, Array]]:
        """Each estimate's weights on the rows' standardised errors, a chunk of rows at a time."""
        matrix = self.solver.matrix
        columns = np.ascontiguousarray(self.readout.T)
        for rows in row_chunks(len(scale := self.scale), len(self.readout), max(at_least, 256)):
            yield rows, weighted(matrix.dot(columns, rows), scale[rows])

    def in_rows(self, rows: Array) -> Array:
        """The same in some rows, shape (n_rows, n_estimates)."""
        return self.solver.matrix.take(rows).dot(self.readout.T) * self.scale[rows, None]

    def gram(self, rows: Array | slice = slice(None)) -> Array:
        """The sum of those weights' outer products, shape (n_estimates, n_estimates)."""
        matrix = self.solver.matrix.take(rows)
        readout = self.readout
        if 2 * len(readout) <= matrix.shape[1] and not matrix.is_sparse.any():
            matrix = Matrix.of(matrix.dot(readout.T))
            readout = np.eye(len(readout))
        return sandwich(readout, matrix.cross(matrix, self.scale[rows] ** 2))

    @cached_property
    def scale(self) -> Array:
        """The spread of each row's weighted error."""
        return root_of(weighted(self.solver.weights, self.variances))

    @cached_property
    def errors(self) -> Array:
        return weighted(self.residuals, root_of(self.solver.weights))

    @cached_property
    def variances(self) -> Array:
        """Of `errors`, as a + b w: a for precision weights w, and b for sampling weights."""
        weights = self.sample_weights
        if is_unit(weights) or np.ptp(weights) == 0 or not self.residuals.any():
            return unit_weights(len(self.residuals))
        weights = weights / weights.mean()
        design = np.column_stack([weights**0, weights])
        squares = self.errors**2
        # Relative errors, or the few heaviest rows would decide.
        scale = 1 + weights
        return design @ optimize.nnls(design / scale[:, None], squares / scale / squares.mean())[0]
