"""A few made-up rows with the Gram matrix of all, so that least squares on them is that on all."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from .._numerics import Array, Matrix


@dataclass(frozen=True)
class Triangle:
    """The R of a QR factorisation. A sum of Gram matrices would square the condition number."""

    rows: Array

    @classmethod
    def of(cls, matrix: Matrix, weights: Array) -> Self:
        out = cls(np.zeros((matrix.shape[1],) * 2))
        root = np.sqrt(weights)[:, None]
        step = max(4 * matrix.shape[1], 2048)
        for start in range(0, len(weights), step):
            rows = slice(start, start + step)
            out += cls(matrix.take(rows).toarray() * root[rows])
        return out

    def __add__(self, other: Self) -> Self:
        return type(self)(np.asarray(np.linalg.qr(np.vstack([self.rows, other.rows]), "r")))
