"""Sparse rows with a few entries each, as categories make."""

from collections.abc import Iterator
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from numpy.typing import NDArray

_MAX_ENTRIES = 8
_MAX_WIDTH = 1500


class ShortRows:
    """Rows padded to one length, so that products are loops over pairs of entries.

    That is several times faster than SciPy's general sparse product.
    """

    def __init__(self, matrix: Any) -> None:
        self.width = matrix.shape[1]
        lengths = np.diff(matrix.indptr)
        present = np.arange(lengths.max()) < lengths[:, None]
        columns = np.zeros(present.shape, dtype=np.intp)
        values = np.zeros(present.shape)
        columns[present] = matrix.indices
        values[present] = matrix.data
        self._columns = columns.T.copy()
        self._values = values.T.copy()

    @classmethod
    def of(cls, matrix: Any) -> "ShortRows | None":
        if matrix is None or matrix.shape[1] > _MAX_WIDTH or not matrix.nnz:
            return None
        return cls(matrix) if np.diff(matrix.indptr).max() <= _MAX_ENTRIES else None

    def gram(self, weights: NDArray[Any]) -> NDArray[Any]:
        """X' diag(weights) X."""
        half = np.zeros(self.width**2)
        for cells, products in self._pairs():
            half += np.bincount(cells, products * weights, minlength=len(half))
        square = half.reshape(self.width, self.width)
        return square + square.T

    def quadratic(self, symmetric: NDArray[Any]) -> NDArray[Any]:
        """x_i' M x_i for every row."""
        flat = 2 * symmetric.ravel()
        out = np.zeros(self._columns.shape[1])
        for cells, products in self._pairs():
            out += flat[cells] * products
        return out

    def _pairs(self) -> Iterator[tuple[NDArray[Any], NDArray[Any]]]:
        """Each unordered pair of entries: its cell and its product, halved on the diagonal."""
        for a, b in combinations_with_replacement(range(len(self._columns)), 2):
            products = self._values[a] * self._values[b]
            if a == b:
                products /= 2
            yield self._columns[a] * self.width + self._columns[b], products


def quadratic_by_pairs(matrix: Any, inner: NDArray[Any], places: NDArray[Any]) -> NDArray[Any]:
    """x' inner x for each sparse row x, whose columns have these `places` in `inner`."""
    lengths = np.diff(matrix.indptr)
    out = np.zeros(matrix.shape[0])
    for length in np.unique(lengths[lengths > 0]):
        rows = np.flatnonzero(lengths == length)
        for some in np.array_split(rows, len(rows) * int(length) ** 2 // 2**20 + 1):
            entries = matrix.indptr[some, None] + np.arange(length)
            columns = places[matrix.indices[entries]]
            values = matrix.data[entries]
            pairs = inner[columns[:, :, None], columns[:, None]]
            out[some] = np.einsum("ij,ijk,ik->i", values, pairs, values)
    return out
