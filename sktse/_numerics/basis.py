"""An orthonormal basis of a design, held as a small triangular factor."""

import copy
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
from scipy import sparse

from .factor import orthogonaliser, whitener
from .matrix import Array, Matrix

# A Gram matrix squares the condition number, so past this one the columns go through QR first.
_CONDITION_LIMIT = 500.0
_CACHE_LIMIT = 2**24
LEVERAGE_ONE = 1 - 1e-8


class Basis:
    """Weighted least squares on the independent columns of a design.

    `matrix` spans the same nested column spaces as the design's `kept` columns, and
    Q = `matrix` T' is orthonormal under the weights, with T = `transform` lower-triangular.
    """

    def __init__(self, design: Matrix, weights: Array) -> None:
        self.weights = weights
        self._dense_at = design.dense_at
        self._mapping: Array | None = None
        self._spectra: tuple[Array, list[tuple[Array, Array, Array]]] | None = None
        gram = design.cross(design, weights)
        dense_gram = gram[np.ix_(design.dense_at, design.dense_at)]
        transform, kept = whitener(gram)
        dense_part = whitener(dense_gram)[0] if len(design.sparse_at) else transform
        if _ill_conditioned(dense_gram, dense_part):
            del gram, transform
            design, self._mapping = _orthogonalise_dense(design, weights)
            transform, kept = whitener(design.cross(design, weights))
        self.kept = kept
        self.matrix = design.select(kept)
        self.transform = transform if kept.all() else transform[np.ix_(kept, kept)]
        self.rank = len(self.transform)

    def coordinates(self, values: Array) -> Array:
        """Q' W values, for columns of values."""
        return self.transform @ self.matrix.tdot(values * self.weights[:, None])

    def coefficients(self, values: Array, rank: int | None = None) -> Array:
        """Least-squares coefficients on `matrix`, or on its first `rank` columns."""
        return self.transform[:rank].T @ self.coordinates(values)[:rank]

    def residuals(self, values: Array, rank: int | None = None) -> Array:
        return values - self.matrix.dot(self.coefficients(values, rank))

    def to_design(self, coefficients: Array) -> Array:
        """Turn coefficients on `matrix` into those on the design; dropped columns get zero."""
        out = np.zeros((len(self.kept), *coefficients.shape[1:]))
        out[self.kept] = coefficients
        if self._mapping is not None:
            out[self._dense_at] = self._mapping @ out[self._dense_at]
        return out

    def express(self, design: Matrix) -> Matrix:
        """Other rows of the design, in the columns of `matrix`."""
        if self._mapping is not None:
            design = design.with_dense(design.dense_rows() @ self._mapping)
        return design.select(self.kept)

    def leading(self, rank: int) -> "Basis":
        """The basis of the first `rank` columns, for leverage and projections."""
        out = copy.copy(self)
        out.transform, out.rank, out._spectra = self.transform[:rank], rank, None
        return out

    def leverage(self) -> Array:
        """The diagonal of the hat matrix."""
        return self.matrix.row_norms(self.transform.T) * self.weights

    def apply_to_clusters(
        self, clusters: Array, function: Callable[[Array], Array], values: Array
    ) -> Array:
        """f(H) values, where H is the hat matrix's within-cluster blocks."""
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
        columns = np.ascontiguousarray(self.transform.T)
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


def sandwich(bread: Array, meat: Array) -> Array:
    """bread @ meat @ bread', using the sparsity that indicator columns leave in the meat."""
    if len(meat) <= 1000 or np.count_nonzero(meat[::16]) > 0.02 * meat[::16].size:
        return bread @ meat @ bread.T
    thin = sparse.csr_array(meat)
    symmetric = abs(thin - thin.T).max() <= 1e-14 * abs(thin).max()
    out, reach = np.empty((len(bread), len(bread))), 0
    for start in range(0, len(bread), 384):
        block = slice(start, start + 384)
        right = thin @ bread[block].T
        if not symmetric:
            out[:, block] = bread @ right
            continue
        # Half of the result is a mirror image, and the bread is close to triangular.
        reach = max(reach, np.flatnonzero(bread[block].any(axis=0))[-1] + 1)
        out[: block.stop, block] = bread[: block.stop, :reach] @ right[:reach]
        out[block, :start] = out[:start, block].T
    return out


def _ill_conditioned(gram: Array, transform: Array) -> bool:
    norms = np.sqrt(np.diag(gram))
    if np.any((np.diag(transform) == 0) & (norms > 0)):
        return True  # the Gram matrix cannot tell a redundant column from a nearly redundant one
    return bool(np.any(np.linalg.norm(transform * norms, axis=1) > _CONDITION_LIMIT))


def _orthogonalise_dense(design: Matrix, weights: Array) -> tuple[Matrix, Array]:
    """Replace the dense columns by orthonormal ones, through a QR of row chunks."""
    width = len(design.dense_at)
    triangle: Any = np.empty((0, width))
    step = max(8 * width, 4096)
    for start in range(0, design.shape[0], step):
        rows = slice(start, start + step)
        block = design.dense_rows(rows) * np.sqrt(weights[rows, None])
        triangle = np.linalg.qr(np.vstack([triangle, block]), mode="r")
    mapping = orthogonaliser(triangle)
    dense = np.empty((design.shape[0], width))
    for rows in design.chunks():
        dense[rows] = design.dense_rows(rows) @ mapping
    return design.with_dense(dense), mapping
