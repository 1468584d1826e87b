"""Least squares with the effects swept out, so that only the other columns are factorised."""

import copy
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse

from .._checks import MAX_SIMULATED_VALUES
from .._numerics import Array, Effects, Matrix, as_columns, weighted
from .block_functions import SMALL, by_lanczos, by_polynomial
from .cluster_blocks import ClusterBlocks
from .dense_factor import DenseFactor
from .solver import Solver
from .sweeper import Sweeper

# A column is spanned by the effects if no more is left of its spread, or of its length.
_OF_SPREAD = 1e-7
_OF_LENGTH = 1e-12
_NO_RESIDUAL = 1e-8  # of the usual one
# Of a correction for leverage. Past a few rows, each degree of a polynomial is worth saving.
_FEW_ROWS = 20_000
_CLOSE = 1e-11
_NEAR_ENOUGH = 3e-4


class Absorbing(Solver):
    """`matrix` is net of the effects. They count in residuals and leverage, and not in `rank`."""

    def __init__(self, design: Matrix, effects: Effects, weights: Array) -> None:
        self.weights = weights
        self.effects = effects
        self._sweeper = Sweeper.of(effects, weights)
        thin = design.thin
        swept = None if thin is None else self._sweeper.sweep_sparse(thin)
        if thin is not None and swept is None:
            if np.prod(design.shape) > MAX_SIMULATED_VALUES:
                raise ValueError(
                    f"Beside the absorbed effects, {design.shape[1]:,} columns of "
                    f"{design.shape[0]:,} rows are over the limit of {MAX_SIMULATED_VALUES:,} "
                    "values. Absorb the categorical controls too, or merge categories."
                )
            design = Matrix.of(design.toarray())
        net = np.zeros((design.shape[0], len(design.dense_at)), order="F")
        self._loadings = np.zeros((effects.width, net.shape[1]), order="F")  # of the dense columns
        for j, column in enumerate(design.dense_columns()):
            if column[-1] == column[0] and (column == column[0]).all():
                self._loadings[: effects.sizes[0], j] = column[0]
                continue
            own = np.ascontiguousarray(column)
            left = net[:, j]
            self._loadings[:, j : j + 1] = self._sweeper.sweep(own[:, None], left[:, None])[1]
            spread = max((length := own @ own) - own.sum() ** 2 / len(own), 0)
            if left @ left <= _OF_SPREAD**2 * spread + _OF_LENGTH**2 * length:
                left[:] = 0
        self._thin_loadings: Any = None
        if swept is not None:
            thin, self._thin_loadings = swept
            thin.data[np.abs(thin.data) < _OF_LENGTH * np.abs(thin.data).max(initial=1)] = 0
            thin.eliminate_zeros()
        self._is_sparse = design.is_sparse
        self._whole = DenseFactor(Matrix([net], thin, design.is_sparse, len(net)), weights)
        self._bounds: dict[int, float] = {}
        self._use(self._whole)

    def _use(self, inner: DenseFactor) -> None:
        self._inner = inner
        self.matrix = inner.matrix
        self.kept = inner.kept
        self.rank = inner.rank

    @property
    def n_parameters(self) -> int:
        return self.rank + self._sweeper.rank

    def residuals(self, values: Array) -> Array:
        net = self._sweeper.sweep(values)[0]
        return self._inner.residuals(net) if self.rank else net

    def on_design(self, values: Array) -> Array:
        own = self._sweeper.coefficients(values)
        slopes = self._inner.on_design(values)
        own -= self._loadings @ slopes[~self._is_sparse]
        if self._thin_loadings is not None:
            own -= self._thin_loadings @ slopes[self._is_sparse]
        return np.concatenate([own, slopes])

    def spread(self, design: Matrix, weights: Array) -> Array:
        assert design.effects is not None
        return super().spread(design, weights) + self._sweeper.spread(design.effects, weights)

    def solve(self, sums: Array) -> Array:
        return self._inner.solve(sums)

    def to_design(self, coefficients: Array) -> Array:
        return self._inner.to_design(coefficients)

    def express(self, design: Matrix) -> Matrix:
        assert design.effects is not None
        is_sparse = self._is_sparse.any()
        dense, thin = (design.dense_rows(), design.thin) if is_sparse else (design.toarray(), None)
        if thin is not None:
            thin = sparse.csr_array(thin - self._thin_loadings[design.effects.codes[0]])
        net = dense - design.effects.dot(self._loadings)
        return self._inner.express(Matrix([net], thin, self._is_sparse, len(net)))

    def leading(self, rank: int) -> Self:
        out = copy.copy(self)
        out._use(self._inner.leading(rank))
        vars(out).pop("leverage", None)
        return out

    def readout(self, rank: int, columns: Sequence[int] = ()) -> Array:
        return self._inner.readout(rank, columns)

    @cached_property
    def leverage(self) -> Array:
        sweeper = self._sweeper
        return np.minimum(
            sweeper.main_leverage + sweeper.others_leverage[0] + self._inner.leverage, 1
        )

    @property
    def leverage_error(self) -> float:
        sweeper = self._sweeper
        known = vars(self._sweeper)
        spreads = [blocks.spread for blocks in sweeper.cluster_blocks]
        return max([sweeper.others_leverage[1] if "others_leverage" in known else 0.0, *spreads])

    def exact_rows(self, residuals: Array) -> Array:
        if self._sweeper.has_exact_leverage and len(residuals) <= _FEW_ROWS:
            return super().exact_rows(residuals)
        sizes = np.abs(residuals[:, 0])
        if not (suspects := sizes <= _NO_RESIDUAL * sizes.mean()).any():
            return suspects
        root = np.sqrt(self.weights)[:, None]
        trials = np.random.default_rng(0).standard_normal((len(root), 1)) / root
        return suspects & (np.abs(self.residuals(trials) * root)[:, 0] < 100 * _NO_RESIDUAL)

    def may_isolate(self, clusters: Array) -> bool:
        return self._bound(ClusterBlocks.of(self._sweeper, clusters)) >= SMALL

    def _bound(self, blocks: ClusterBlocks) -> float:
        """On the eigenvalues of what is left to products. It holds for fewer columns too."""
        if id(blocks) not in self._bounds:
            traces = np.bincount(blocks.clusters, self._whole.leverage)
            self._bounds[id(blocks)] = blocks.bound + traces.max()
        return self._bounds[id(blocks)]

    def apply_to_clusters(
        self, clusters: Array, function: Callable[[Array], Array], values: Array
    ) -> Array:
        """Where the other factors' blocks are too large, the parts are corrected one by one."""
        blocks = ClusterBlocks.of(self._sweeper, clusters)
        weights = self.weights
        matrix = self.matrix
        bound = self._bound(blocks)
        tolerance = _CLOSE if len(weights) <= _FEW_ROWS else _NEAR_ENOUGH

        def product(column: Array) -> Array:
            sums = matrix.group_sums(clusters, blocks.count, weighted(column, weights))
            out = matrix.row_dots(self.solve(sums.T).T, clusters)
            if blocks.is_exact:
                out += blocks.product(column)
            return out

        def apply(column: Array) -> Array:
            known, rest = blocks.split(function, column)
            out = (
                by_polynomial(function, product, rest, bound, tolerance=tolerance)
                if bound < SMALL
                else by_lanczos(function, product, rest, clusters, weights=weights)
            )
            return out if known is None else np.add(out, known, out=out)

        return as_columns([apply(column) for column in values.T])


def least_squares(design: Matrix, weights: Array) -> Solver:
    """The solver that suits a design. No other code chooses one."""
    if design.effects is None:
        return DenseFactor(design, weights)
    return Absorbing(design, design.effects, weights)
