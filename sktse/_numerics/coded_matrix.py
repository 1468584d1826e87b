"""A design whose categories have contrasts, kept as their indicators."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from .._memory import check_memory
from .matrix import Matrix
from .row_values import Array


class CodedMatrix(Matrix):
    """`plain @ mapping`, which is never formed. The mapping changes only sparse columns.

    Helmert's contrasts, say, have a value in half of all cells, though each row has one level.
    """

    is_coded = True

    def __init__(self, plain: Matrix, mapping: Any, is_sparse: Array) -> None:
        self._plain = plain
        self._mapping = sparse.csr_array(mapping)
        self._dense = plain._dense
        self.shape = (plain.shape[0], len(is_sparse))
        self.is_sparse = is_sparse
        self.dense_at = np.flatnonzero(~is_sparse)
        self.sparse_at = np.flatnonzero(is_sparse)

    @classmethod
    def of_category(cls, indicators: Any, contrasts: Any) -> Any:
        """Where the contrasts only pick among the indicators, those serve as they are."""
        if contrasts.nnz <= contrasts.shape[1]:
            return indicators @ contrasts
        return cls(Matrix.of(indicators), contrasts, np.ones(contrasts.shape[1], dtype=bool))

    def _joined(self, blocks: Sequence[Any]) -> Matrix:
        parts = [block if isinstance(block, Matrix) else Matrix.of(block) for block in blocks]
        plain = Matrix.of(*(_plain(part).with_effects(part.effects) for part in parts))
        mapping = sparse.block_diag([_mapping(part) for part in parts])
        is_sparse = np.concatenate([part.is_sparse for part in parts])
        return CodedMatrix(plain.with_effects(None), mapping, is_sparse).with_effects(plain.effects)

    def _like(self, plain: Matrix) -> Matrix:
        return CodedMatrix(plain, self._mapping, self.is_sparse)

    @cached_property
    def _sparse(self) -> Any:
        """The columns themselves, for the work that cannot do without them."""
        mapping = self._mapping[self._plain.sparse_at][:, self.sparse_at]
        n_values = np.diff(mapping.indptr)[self._plain.thin.indices].sum()
        advice = "Use treatment contrasts, or absorb that category."
        check_memory("A category's contrasts", 6 * n_values, advice)
        return sparse.csr_array(self._plain.thin @ mapping)

    def with_dense(self, dense: Array) -> Matrix:
        return self._like(self._plain.with_dense(dense))

    def take(self, rows: Any) -> Matrix:
        taken = self._like(self._plain.take(rows))
        return taken.with_effects(self.effects and self.effects.take(rows))

    def scatter(self, mask: Array) -> Matrix:
        return self if mask.all() else self._like(self._plain.scatter(mask))

    def scale_rows(self, factors: Array) -> Matrix:
        return self._like(self._plain.scale_rows(factors))

    def select(self, keep: Array) -> Matrix:
        mapping = self._mapping[:, np.flatnonzero(keep)]
        used = np.diff(mapping.indptr) > 0
        out = self._plain.select(used)
        if self.is_sparse[keep].any():
            out = CodedMatrix(out, mapping[np.flatnonzero(used)], self.is_sparse[keep])
        return out.with_effects(self.effects)

    def dot(self, right: Array, rows: Any = None) -> Array:
        on_effects, own = np.split(right, [len(right) - self.shape[1]])
        plain = self._plain.with_effects(self.effects)
        return plain.dot(np.concatenate([on_effects, self._mapping @ own]), rows)

    def tdot(self, right: Array, rows: Any = None) -> Array:
        return self._mapping.T @ self._plain.tdot(right, rows)

    def cross(self, other: Matrix, weights: Array) -> Array:
        return self._mapping.T @ self._plain.cross(_plain(other), weights) @ _mapping(other)

    def row_norms(self, right: Array) -> Array:
        return self._plain.row_norms(self._mapping @ right)

    def row_dots(self, right: Array, codes: Array) -> Array:
        return self._plain.row_dots(right @ self._mapping.T, codes)

    def column_squares(self) -> Array:
        return np.diag(self.cross(self, np.ones(self.shape[0]))).copy()

    def lone_entries(self, rows: Array) -> tuple[Array, Array]:
        """None are looked for. Their rows are then found by their leverage."""
        return np.empty(0, dtype=int), np.empty(0, dtype=int)

    def group_sums(self, codes: Array, n_groups: int, weights: Array | None = None) -> Array:
        return self._plain.group_sums(codes, n_groups, weights) @ self._mapping

    def left_product(self, left: Any) -> Array:
        return self._plain.left_product(left) @ self._mapping


def _plain(matrix: Matrix) -> Matrix:
    return matrix._plain if isinstance(matrix, CodedMatrix) else matrix


def _mapping(matrix: Matrix) -> Any:
    if isinstance(matrix, CodedMatrix):
        return matrix._mapping
    return sparse.dia_array((np.ones((1, matrix.shape[1])), [0]), shape=matrix.shape[1:] * 2)
