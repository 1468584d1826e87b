"""A design matrix that is part dense and part sparse."""

from __future__ import annotations

import copy
import operator
from collections.abc import Iterator, Sequence
from functools import cached_property, reduce
from typing import Any

import numpy as np
from scipy import sparse

from .._memory import check_memory
from .effects import Effects
from .row_values import Array, is_unit, root_of, unit_weights, weighted
from .sparse_rows import ShortRows, quadratic_by_pairs
from .triangular import outer_square

# Dense blocks larger than this stay views of the user's data, and are joined a chunk at a time.
_MERGE_LIMIT = 2**21
_CHUNK_VALUES = 2**17
_LONG_CHUNK = 4096
_NARROW = 4  # so few columns are quicker one at a time


def row_chunks(n_rows: int, width: int, at_least: int = 256) -> Iterator[slice]:
    """Slices of rows whose values fit the cache."""
    step = max(_CHUNK_VALUES // max(width, 1), at_least)
    return (slice(start, min(start + step, n_rows)) for start in range(0, n_rows, step))


def group_indicator(codes: Array, n_groups: int, weights: Array) -> Any:
    """The sparse matrix whose product with an array gives weighted sums by group."""
    n = len(codes)
    return sparse.csc_array((weights, codes, np.arange(n + 1)), shape=(n_groups, n))


class Matrix:
    """Columns side by side: indicators stay sparse, and no block is ever written to.

    It may carry `effects`, which are no columns. Least squares sweeps them out, and `dot` adds them
    if their coefficients come before the columns'.
    """

    effects: Effects | None = None
    is_coded = False  # whether it is a `CodedMatrix`

    def __init__(self, dense: list[Array], thin: Any, is_sparse: Array, n_rows: int) -> None:
        self.shape = (n_rows, len(is_sparse))
        self.is_sparse = is_sparse
        self.dense_at = np.flatnonzero(~is_sparse)
        self.sparse_at = np.flatnonzero(is_sparse)
        dense = [block for block in dense if block.shape[1]] or [np.empty((n_rows, 0))]
        width = len(self.dense_at)
        if len(dense) > 1 and n_rows * width <= _MERGE_LIMIT:
            order: Any = "F" if width <= _NARROW else "C"
            dense = [np.concatenate(dense, axis=1, out=np.empty((n_rows, width), order=order))]
        self._dense = dense
        self._sparse: Any = thin if len(self.sparse_at) else None

    @classmethod
    def of(cls, *blocks: Any) -> Matrix:
        """Join 2-D arrays, sparse arrays and other matrices from left to right."""
        if coded := [block for block in blocks if getattr(block, "is_coded", False)]:
            return coded[0]._joined(blocks)
        dense = []
        thin = []
        flags = []
        for block in blocks:
            if isinstance(block, Matrix):
                dense += block._dense
                thin += [] if block._sparse is None else [block._sparse]
                flags.append(block.is_sparse)
            else:
                (thin if sparse.issparse(block) else dense).append(block)
                flags.append(np.full(block.shape[1], sparse.issparse(block)))
        joined = sparse.csr_array(sparse.hstack(thin, format="csr")) if thin else None
        effects = [b.effects for b in blocks if isinstance(b, Matrix) and b.effects is not None]
        out = cls(dense, joined, np.concatenate(flags), blocks[0].shape[0])
        return out.with_effects(reduce(Effects.beside, effects) if effects else None)

    def with_effects(self, effects: Effects | None) -> Matrix:
        if effects is self.effects:
            return self
        out = copy.copy(self)
        out.effects = effects
        return out

    def dense_rows(self, rows: Any = slice(None)) -> Array:
        """The dense columns of some rows."""
        if len(self._dense) == 1:
            return self._dense[0][rows]
        return np.concatenate([block[rows] for block in self._dense], axis=1)

    def dense_columns(self) -> Iterator[Array]:
        return (column for block in self._dense for column in block.T)

    def with_dense(self, dense: Array) -> Matrix:
        """The same sparse columns beside other dense ones."""
        return Matrix([dense], self._sparse, self.is_sparse, self.shape[0])

    def take(self, rows: Any) -> Matrix:
        """Some rows, by slice, positions or mask."""
        if isinstance(rows, np.ndarray) and rows.dtype == bool and rows.all():
            return self
        dense = [block[rows] for block in self._dense]
        thin = None if self._sparse is None else self._sparse[rows]
        out = Matrix(dense, thin, self.is_sparse, len(dense[0]))
        return out.with_effects(self.effects and self.effects.take(rows))

    def scatter(self, mask: Array) -> Matrix:
        """Undo `take(mask)`, with zeros in the other rows."""
        if mask.all():
            return self
        rows = np.flatnonzero(mask)
        spread = group_indicator(rows, len(mask), np.ones(len(rows)))
        thin = None if self._sparse is None else sparse.csr_array(spread @ self._sparse)
        return Matrix([spread @ block for block in self._dense], thin, self.is_sparse, len(mask))

    def select(self, keep: Array) -> Matrix:
        """The columns of a mask. Dense runs stay views."""
        if keep.all():
            return self
        dense = []
        for block, columns in self._dense_blocks():
            edges = np.flatnonzero(np.diff(np.r_[False, keep[columns], False]))
            dense += [block[:, start:stop] for start, stop in edges.reshape(-1, 2)]
        thin = None if self._sparse is None else self._sparse[:, keep[self.sparse_at]]
        return Matrix(dense, thin, self.is_sparse[keep], self.shape[0]).with_effects(self.effects)

    def scale_rows(self, factors: Array) -> Matrix:
        thin = None if self._sparse is None else sparse.csr_array(self._weighted_sparse(factors).T)
        dense = [block * factors[:, None] for block in self._dense]
        return Matrix(dense, thin, self.is_sparse, self.shape[0])

    def toarray(self) -> Array:
        if self.is_sparse.any():
            what = f"{self.shape[0]:,} rows of {self.shape[1]:,} columns, dense for this model,"
            check_memory(what, 4 * self.shape[0] * self.shape[1], "Absorb or merge categories.")
        out = np.empty(self.shape)
        out[:, self.dense_at] = self.dense_rows()
        if self._sparse is not None:
            out[:, self.sparse_at] = self._sparse.toarray()
        return out

    def dot(self, right: Array, rows: Any = None) -> Array:
        """X[rows] @ right."""
        chosen = slice(None) if rows is None else rows
        if self.effects is not None and len(right) > self.shape[1]:
            on_effects, own = np.split(right, [self.effects.width])
            return self.dot(own, rows) + self.effects.take(chosen).dot(on_effects)
        if self._sparse is None and len(self._dense) == 1:
            return _product(self._dense[0][chosen], right)
        if rows is None or right.size < 4 * len(right):  # joining the blocks would not pay
            parts = (_product(block[chosen], right[at]) for block, at in self._dense_blocks())
            out: Any = reduce(operator.iadd, parts)
        else:
            out = self.dense_rows(chosen) @ right[self.dense_at]
        if self._sparse is None:
            return out
        thin = self._sparse if rows is None else self._sparse[rows]
        # Widening the index avoids a copy of `right`, which can be far larger than the rows.
        wide = (thin.data, self.sparse_at[thin.indices], thin.indptr)
        out += sparse.csr_array(wide, shape=(thin.shape[0], self.shape[1])) @ right
        return out

    def tdot(self, right: Array, rows: Any = None) -> Array:
        """X[rows].T @ right."""
        chosen = slice(None) if rows is None else rows
        if self._sparse is None and len(self._dense) == 1:
            return self._dense[0][chosen].T @ right
        out = np.empty((self.shape[1], *right.shape[1:]))
        for block, columns in self._dense_blocks():
            out[columns] = block[chosen].T @ right
        if self._sparse is not None:
            out[self.sparse_at] = (self._sparse if rows is None else self._sparse[rows]).T @ right
        return out

    def cross(self, other: Matrix, weights: Array) -> Array:
        """X.T @ diag(weights) @ other, dense."""
        if other.is_coded:
            return other.cross(self, weights).T
        if other is self and weights.min() >= 0:
            inner = dense_gram([(self, root_of(weights))])
        else:
            inner = np.zeros((len(self.dense_at), len(other.dense_at)))
            for rows in self.chunks():
                inner += (self.dense_rows(rows) * weights[rows, None]).T @ other.dense_rows(rows)
        if self._sparse is None and other._sparse is None:
            return inner
        out = np.zeros((self.shape[1], other.shape[1]))
        out[np.ix_(self.dense_at, other.dense_at)] = inner
        if other._sparse is not None:
            left = other._weighted_sparse(weights)
            out[np.ix_(self.dense_at, other.sparse_at)] = self._left_dense(left).T
        if self._sparse is None:
            return out
        if other is self:
            mixed = out[np.ix_(self.dense_at, self.sparse_at)].T
        else:
            left = self._weighted_sparse(weights)
            mixed = other._left_dense(left)
        out[np.ix_(self.sparse_at, other.dense_at)] = mixed
        if other is self and self._short_rows is not None:
            out[np.ix_(self.sparse_at, self.sparse_at)] = self._short_rows.gram(weights)
        elif other._sparse is not None:
            product = sparse.coo_array(left @ other._sparse)
            out[self.sparse_at[product.row], other.sparse_at[product.col]] = product.data
        return out

    def row_norms(self, right: Array) -> Array:
        """The squared length of each row of X @ right."""
        out = np.empty(self.shape[0])
        thin = self._sparse
        lengths = np.zeros(1) if thin is None else np.diff(thin.indptr).astype(float)
        by_pairs = (
            20 * lengths @ lengths + self.shape[1] ** 3 / 100 < lengths.sum() * right.shape[1]
        )
        if self._short_rows is None and not by_pairs:
            right = right if self._sparse is None else np.ascontiguousarray(right)
            for rows in self.chunks(right.shape[1]):
                block = self.dot(right, rows)
                out[rows] = np.einsum("ij,ij->i", block, block)
            return out
        inner = outer_square(right)
        # Counting the mixed terms twice here saves a pass from the other side.
        to_dense = inner[:, self.dense_at] * (1 + self.is_sparse[:, None])
        for rows in row_chunks(self.shape[0], len(self.dense_at)):
            out[rows] = np.einsum("ij,ij->i", self.dot(to_dense, rows), self.dense_rows(rows))
        if self._short_rows is None:
            return out + quadratic_by_pairs(thin, inner, self.sparse_at)
        return out + self._short_rows.quadratic(inner[np.ix_(self.sparse_at, self.sparse_at)])

    def row_dots(self, right: Array, codes: Array) -> Array:
        """Each row times the row of `right` that its code picks."""
        if self._sparse is None and 0 < self.shape[1] <= _NARROW:
            pairs = zip(self.dense_columns(), right.T, strict=True)
            return reduce(operator.iadd, (operator.imul(own.take(codes), x) for x, own in pairs))
        out = np.empty(self.shape[0])
        picked = np.ascontiguousarray(right[:, self.dense_at])
        for rows in self.chunks():
            out[rows] = np.einsum(
                "ij,ij->i", self.dense_rows(rows), picked.take(codes[rows], axis=0)
            )
        if self._sparse is not None:
            thin = sparse.coo_array(self._sparse)
            products = thin.data * right[codes[thin.row], self.sparse_at[thin.col]]
            out += np.bincount(thin.row, products, self.shape[0])
        return out

    @property
    def thin(self) -> Any:
        """The sparse columns, or None."""
        return self._sparse

    def column_squares(self) -> Array:
        out = np.zeros(self.shape[1])
        out[self.dense_at] = np.square(self.dense_rows()).sum(axis=0)
        if self._sparse is not None:
            out[self.sparse_at] = self._sparse.power(2).sum(axis=0)
        return out

    def lone_entries(self, rows: Array) -> tuple[Array, Array]:
        """The rows and columns of entries that are alone in a sparse column, among masked rows."""
        if self._sparse is None:
            return np.empty(0, dtype=int), np.empty(0, dtype=int)
        owner = np.repeat(np.arange(self.shape[0]), np.diff(self._sparse.indptr))
        live = rows[owner] & (self._sparse.data != 0)
        columns = self._sparse.indices[live]
        alone = np.bincount(columns, minlength=1)[columns] == 1
        found, first = np.unique(owner[live][alone], return_index=True)
        return found, self.sparse_at[columns[alone][first]]

    def group_sums(self, codes: Array, n_groups: int, weights: Array | None = None) -> Array:
        weights = unit_weights(len(codes)) if weights is None else weights
        if self._sparse is not None or self.shape[1] > _NARROW:
            return self.left_product(group_indicator(codes, n_groups, weights))
        out = np.zeros((self.shape[1], n_groups))
        for rows in row_chunks(len(codes), _NARROW, at_least=10 * n_groups):
            for total, column in zip(out, self.dense_columns(), strict=True):
                total += np.bincount(codes[rows], weighted(column[rows], weights[rows]), n_groups)
        return out.T

    def left_product(self, left: Any) -> Array:
        """left @ X for a sparse `left`, dense."""
        if self._sparse is None:
            return self._left_dense(left)
        out = np.zeros((left.shape[0], self.shape[1]))
        out[:, self.dense_at] = self._left_dense(left)
        product = sparse.coo_array(left @ self._sparse)
        out[product.row, self.sparse_at[product.col]] = product.data
        return out

    def chunks(self, width: int | None = None) -> Iterator[slice]:
        """Row slices for work that is `width` values wide, by default the dense columns."""
        return row_chunks(self.shape[0], len(self.dense_at) if width is None else width)

    @cached_property
    def _short_rows(self) -> ShortRows | None:
        return ShortRows.of(self._sparse)

    def _left_dense(self, left: Any) -> Array:
        if len(self._dense) == 1 and self._dense[0].size <= _MERGE_LIMIT:
            return left @ self._dense[0]
        # A chunk at a time, or SciPy would copy a column-major block whole.
        chunks = row_chunks(self.shape[0], len(self.dense_at) // 8)
        return np.asarray(sum(left[:, rows] @ self.dense_rows(rows) for rows in chunks))

    def _weighted_sparse(self, weights: Array) -> Any:
        thin = self._sparse
        data = thin.data * np.repeat(weights, np.diff(thin.indptr))
        return sparse.csc_array((data, thin.indices, thin.indptr), shape=thin.shape[::-1])

    def _dense_blocks(self) -> Iterator[tuple[Array, Array]]:
        start = 0
        for block in self._dense:
            yield block, self.dense_at[start : start + block.shape[1]]
            start += block.shape[1]


def _product(block: Array, right: Array) -> Array:
    if right.ndim != 2 or right.shape[1] > _NARROW:
        return block @ right
    # By columns, as they will be used. An outer product is slow as a matrix product.
    return (right.T * block.T if len(right) == 1 else right.T @ block.T).T


def dense_gram(parts: Sequence[tuple[Matrix, Array]]) -> Array:
    """The Gram matrix of the dense columns of several matrices, each with its rows scaled."""
    blocks = [(block, scale) for matrix, scale in parts for block in matrix._dense]
    edges = np.cumsum([0, *(block.shape[1] for block, _ in blocks)])
    if len(blocks) <= 2 and all(is_unit(scale) for _, scale in blocks):  # nothing need be copied
        return np.block([[left.T @ right for right, _ in blocks] for left, _ in blocks])
    # BLAS needs long chunks to spread a product over its threads.
    chunks = list(row_chunks(len(blocks[0][0]), edges[-1], at_least=_LONG_CHUNK))
    widest = max((block for block, _ in blocks), key=np.size)
    buffer = np.empty(
        (chunks[0].stop, edges[-1]), order="F" if widest.strides[0] < widest.strides[1] else "C"
    )
    out = np.zeros((edges[-1], edges[-1]))
    for rows in chunks:
        part = buffer[: rows.stop - rows.start]
        for (block, scale), start, stop in zip(blocks, edges, edges[1:], strict=False):
            np.multiply(block[rows], scale[rows, None], out=part[:, start:stop])
        out += part.T @ part
    return out
