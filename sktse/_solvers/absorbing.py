"""Least squares with the effects swept out, so that only the other columns are factorised."""

import copy
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse

from .._checks import MAX_SIMULATED_VALUES
from .._numerics import Array, Effects, Matrix, group_indicator
from .block_functions import SMALL, by_lanczos, by_polynomial
from .cluster_blocks import ClusterBlocks
from .dense_factor import DenseFactor
from .solver import LEVERAGE_ONE, Solver
from .sweeper import Sweeper

# A column is spanned by the effects if no more is left of its spread, or of its length.
_OF_SPREAD, _OF_LENGTH = 1e-7, 1e-12
# Of a correction for leverage. Past a few rows, each degree of a polynomial is worth saving.
_FEW_ROWS, _CLOSE, _NEAR_ENOUGH = 20_000, 1e-11, 1e-4


class Absorbing(Solver):
    """`matrix` is net of the effects. They count in residuals and leverage, and not in `rank`."""

    def __init__(self, design: Matrix, effects: Effects, weights: Array) -> None:
        self.weights, self.effects, self._sweeper = weights, effects, Sweeper.of(effects, weights)
        dense, thin = design.parts()
        swept = None if thin is None else self._sweeper.sweep_sparse(thin)
        if thin is not None and swept is None:
            if np.prod(design.shape) > MAX_SIMULATED_VALUES:
                raise ValueError(
                    f"Beside the absorbed effects, {design.shape[1]:,} columns of "
                    f"{design.shape[0]:,} rows are over the limit of {MAX_SIMULATED_VALUES:,} "
                    "values. Absorb the categorical controls too, or merge categories."
                )
            design = Matrix.of(dense := design.toarray())
        varies = np.flatnonzero(np.ptp(dense, axis=0))
        net = np.zeros(dense.shape, order="F")
        self._loadings = np.zeros((effects.width, dense.shape[1]))  # of the dense columns
        self._loadings[: effects.sizes[0]] = dense[0]
        net[:, varies], self._loadings[:, varies] = self._sweeper.sweep(dense[:, varies])
        for own, left in zip(dense.T, net.T, strict=True):
            length, total = own @ own, own.sum()
            spread = max(length - total**2 / len(own), 0)
            left *= left @ left > _OF_SPREAD**2 * spread + _OF_LENGTH**2 * length
        self._thin_loadings: Any = None
        if swept is not None:
            thin, self._thin_loadings = swept
            thin.data[np.abs(thin.data) < _OF_LENGTH * np.abs(thin.data).max(initial=1)] = 0
            thin.eliminate_zeros()
        self._is_sparse = design.is_sparse
        self._use(DenseFactor(Matrix([net], thin, design.is_sparse, len(net)), weights))

    def _use(self, inner: DenseFactor) -> None:
        self._inner, self.matrix, self.kept, self.rank = inner, inner.matrix, inner.kept, inner.rank

    @property
    def n_parameters(self) -> int:
        return self.rank + self._sweeper.rank

    def residuals(self, values: Array) -> Array:
        net = self._sweeper.sweep(values)[0]
        return self._inner.residuals(net) if self.rank else net

    def on_design(self, values: Array) -> Array:
        net, own = self._sweeper.sweep(values)
        slopes = self._inner.on_design(net)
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
        dense, thin = design.parts() if self._is_sparse.any() else (design.toarray(), None)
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
        sweeper, known = self._sweeper, vars(self._sweeper)
        spreads = [blocks.spread for blocks in known.get("blocks", ())]
        return max([sweeper.others_leverage[1] if "others_leverage" in known else 0.0, *spreads])

    def exact_rows(self) -> Array:
        if self._sweeper.has_exact_leverage:
            return super().exact_rows()
        root = np.sqrt(self.weights)[:, None]  # such a row is fitted whatever the outcome is
        trials = np.random.default_rng(0).standard_normal((len(root), 2)) / root
        return (np.abs(self.residuals(trials) * root) < np.sqrt(1 - LEVERAGE_ONE) / 100).all(axis=1)

    def apply_to_clusters(
        self, clusters: Array, function: Callable[[Array], Array], values: Array
    ) -> Array:
        """Where the other factors' blocks are too large, the parts are corrected one by one."""
        blocks, weights, matrix = self._blocks(clusters), self.weights, self.matrix
        traces = self._inner.leverage + (self._sweeper.others_leverage[0] if blocks.is_exact else 0)
        apart = blocks.is_whole if blocks.is_exact else np.ones(len(blocks.shares), dtype=bool)
        bound = np.bincount(clusters, traces).max() + blocks.shares[~apart].max(initial=0)
        at_zero, at_spread = function(np.array([0, blocks.spread]))
        tolerance = _CLOSE if len(weights) <= _FEW_ROWS else _NEAR_ENOUGH

        def product(column: Array) -> Array:
            sums = matrix.left_product(group_indicator(clusters, blocks.count, weights * column))
            out = matrix.row_dots(self.solve(sums.T).T, clusters)
            return out + blocks.product(column) if blocks.is_exact else out

        out, on_cells = np.empty(values.shape, order="F"), function(blocks.shares) - at_zero
        for j, column in enumerate(values.T):
            means = blocks.cell_means(column) * apart
            known = (means * on_cells).take(blocks.cells)
            whole = (means * blocks.is_whole).take(blocks.cells)
            known += at_zero * whole
            if blocks.spread:
                known += (at_spread - at_zero) * (column - means.take(blocks.cells))
            out[:, j] = known + (
                by_polynomial(function, product, column - whole, bound, tolerance=tolerance)
                if bound < SMALL
                else by_lanczos(function, product, column - whole, clusters, weights=weights)
            )
        return out

    def _blocks(self, clusters: Array) -> ClusterBlocks:
        known = vars(self._sweeper).setdefault("blocks", [])
        for blocks in known:
            if np.array_equal(blocks.clusters, clusters):
                return blocks
        known.append(ClusterBlocks(self._sweeper, clusters))
        return known[-1]


def least_squares(design: Matrix, weights: Array) -> Solver:
    """The solver that suits a design. No other code chooses one."""
    if design.effects is None:
        return DenseFactor(design, weights)
    return Absorbing(design, design.effects, weights)
