"""Least squares through a dense triangular factor of the whole design."""

import copy
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Self

import numpy as np

from .._numerics import Array, Matrix, weighted, whitener
from .conditioning import is_ill_conditioned, orthogonalise_dense
from .solver import Solver

_CACHE_LIMIT = 2**24


class DenseFactor(Solver):
    """Q = `matrix` T' is orthonormal under the weights, with T lower-triangular."""

    def __init__(self, design: Matrix, weights: Array) -> None:
        self.weights = weights
        self._dense_at = design.dense_at
        self._mapping: Array | None = None
        self._leverage: Array | None = None
        self._spectra: tuple[Array, list[tuple[Array, Array, Array]]] | None = None
        gram = design.cross(design, weights)
        transform, kept = whitener(gram)
        if is_ill_conditioned(gram, transform, design.dense_at):
            del gram, transform
            design, self._mapping = orthogonalise_dense(design, weights)
            transform, kept = whitener(design.cross(design, weights))
        self.kept = kept
        self.matrix = design.select(kept)
        self._factor = transform if kept.all() else transform[np.ix_(kept, kept)]
        self.rank = len(self._factor)

    def solve(self, sums: Array) -> Array:
        return self._factor.T @ (self._factor @ sums)

    def to_design(self, coefficients: Array) -> Array:
        out = np.zeros((len(self.kept), *coefficients.shape[1:]))
        out[self.kept] = coefficients
        if self._mapping is not None:
            mapped = self._mapping @ out[self._dense_at]
            out[self._dense_at] = 0
            out += mapped
        return out

    def express(self, design: Matrix) -> Matrix:
        if self._mapping is not None:
            dense = design.dot(self._mapping)
            design = design.with_dense(dense) if dense.shape != design.shape else Matrix.of(dense)
        return design.select(self.kept)

    def on_rows(self, design: Matrix, weights: Array) -> Solver:
        out = copy.copy(self)
        out.matrix = self.express(design)
        out.weights = weights
        out._spectra = out._leverage = None
        return out

    def leading(self, rank: int) -> Self:
        out = copy.copy(self)
        out.matrix = self.matrix.select(np.arange(self.rank) < rank)
        out.kept = self.kept & (np.cumsum(self.kept) <= rank)
        out._factor = self._factor[:rank, :rank]
        out.rank = rank
        out._spectra = out._leverage = None
        return out

    def readout(self, rank: int, columns: Sequence[int] = ()) -> Array:
        first = self._factor[:rank]
        rest = self._factor[rank:]
        if not columns:
            return rest
        if self._mapping is None and self.kept[list(columns)].all():
            picked = first[:, np.cumsum(self.kept)[list(columns)] - 1].T
        else:
            picked = self.to_design(first.T)[list(columns)]
        return np.vstack([rest, picked @ first])

    @property
    def leverage(self) -> Array:
        if self._leverage is None:
            self._leverage = weighted(self.matrix.row_norms(self._factor.T), self.weights)
        return self._leverage

    def apply_to_clusters(
        self, clusters: Array, function: Callable[[Array], Array], values: Array
    ) -> Array:
        root = np.sqrt(self.weights)
        spectra: Iterable[tuple[Array, Array, Array]] = self._cluster_spectra(clusters, root)
        sizes = np.bincount(clusters)
        if sizes @ np.minimum(sizes, self.rank) <= _CACHE_LIMIT:
            if self._spectra is None or not np.array_equal(self._spectra[0], clusters):
                self._spectra = clusters, list(spectra)
            spectra = self._spectra[1]
        values = values * root[:, None]
        # The spectra may leave out the eigenvalue zero, so f(0) is applied apart.
        at_zero = function(np.zeros(1))[0]
        out = at_zero * values
        for rows, eigenvalues, vectors in spectra:
            loadings = vectors.transpose(0, 2, 1) @ values[rows]
            out[rows] += vectors @ (loadings * (function(eigenvalues) - at_zero)[:, :, None])
        return np.divide(out, root[:, None], out=out, where=root[:, None] > 0)

    def _cluster_spectra(
        self, clusters: Array, root: Array
    ) -> Iterator[tuple[Array, Array, Array]]:
        """Rows, eigenvalues and eigenvectors, for batches of clusters of one size."""
        columns = np.ascontiguousarray(self._factor.T)
        order = np.argsort(clusters, kind="stable")
        sizes = np.bincount(clusters)
        starts = np.cumsum(sizes) - sizes
        for size in np.unique(sizes[sizes > 0]):
            members = order[starts[sizes == size, None] + np.arange(size)]
            step = max(2**20 // (size * max(self.rank, 1)), 1)
            for first in range(0, len(members), step):
                rows = members[first : first + step]
                q = self.matrix.dot(columns, rows.ravel()).reshape(*rows.shape, self.rank)
                q *= root[rows][:, :, None]
                if size <= self.rank:
                    values, vectors = np.linalg.eigh(q @ q.transpose(0, 2, 1))
                else:
                    values, right = np.linalg.eigh(q.transpose(0, 2, 1) @ q)
                    vectors = q @ (right / np.sqrt(np.maximum(values, 1e-12))[:, None, :])
                yield rows, np.clip(values, 0, 1), vectors
