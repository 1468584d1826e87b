"""Degrees of freedom, from how few rows or clusters carry an estimate."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import optimize

from .._numerics import Array, row_chunks
from .._solvers import Solver


class Freedom(NamedTuple):
    """For each estimate. `overlap` is how much its variance's error moves with the others'."""

    df: Array
    overlap: Array
    shortfall: Array | float = 0.0  # to add to the variance, where a difference may be too small

    @classmethod
    def of(cls, df: Array) -> "Freedom":
        """Where all variances come from the same units, as Hotelling's T² assumes."""
        return cls(df, 0.5 / df)

    def joint(self, involved: Array, n_restrictions: int) -> float:
        """Hotelling's degrees of freedom, by the moments of Pustejovsky and Tipton (2018)."""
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
        matrix, columns = self.solver.matrix, np.ascontiguousarray(self.readout.T)
        scale = np.sqrt(self.solver.weights * self.variances)
        for rows in row_chunks(len(scale), len(self.readout), max(at_least, 256)):
            block = matrix.dot(columns, rows)
            block *= scale[rows, None]
            yield rows, block

    @cached_property
    def errors(self) -> Array:
        return self.residuals * np.sqrt(self.solver.weights)

    @cached_property
    def variances(self) -> Array:
        """Of `errors`, as a + b w: a for precision weights w, and b for sampling weights."""
        if np.ptp(self.sample_weights) == 0 or not self.residuals.any():
            return np.ones(len(self.residuals))
        weights = self.sample_weights / self.sample_weights.mean()
        design, squares = np.column_stack([weights**0, weights]), self.errors**2
        # Relative errors, or the few heaviest rows would decide.
        scale = 1 + weights
        return design @ optimize.nnls(design / scale[:, None], squares / scale / squares.mean())[0]
