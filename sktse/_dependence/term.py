"""The rows of a sum whose covariance is wanted."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._numerics import Array, Matrix, group_indicator


@dataclass(frozen=True)
class Term:
    """Per-row vectors in factored form: row i is `matrix[i] * residual[i]`."""

    matrix: Matrix
    residual: Array

    @classmethod
    def of(cls, rows: Array) -> Term:
        return cls(Matrix.of(rows), np.ones(len(rows)))

    @property
    def width(self) -> int:
        return self.matrix.shape[1]

    def scatter(self, mask: Array) -> Term:
        """Place the rows in a larger sample, whose other rows contribute zero."""
        residual = np.zeros(len(mask))
        residual[mask] = self.residual
        return Term(self.matrix.scatter(mask), residual)

    def group_sums(self, codes: Array, n_groups: int, multipliers: Array | float = 1.0) -> Array:
        indicator = group_indicator(codes, n_groups, self.residual * multipliers)
        return self.matrix.left_product(indicator)
