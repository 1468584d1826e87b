"""The blocks that absorbed effects put in the hat matrix, within clusters."""

from collections.abc import Callable
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
from scipy import sparse

from .._numerics import Array, sums_by, weighted
from .solver import LEVERAGE_ONE
from .sweeper import MAX_DENSE_VALUES, Sweeper

# A bound from the clusters' shares of so few levels is cheap, and one so low needs no other.
_FEW_OTHERS = 300
_TIGHT = 0.1


class ClusterBlocks:
    """A cell is a cluster's rows in one level of the main factor, and has its share of the level.

    A cell's indicator is an eigenvector of the main factor's block. If it is the whole level, it is
    one of the whole hat matrix's too.
    """

    def __init__(self, sweeper: Sweeper, clusters: Array) -> None:
        self.sweeper = sweeper
        self.clusters = clusters
        self.count = int(clusters.max()) + 1
        main = sweeper.main
        n_levels = len(sweeper.inverse)
        self._owners = _owners(main, n_levels, clusters)
        self.cells = main
        self._levels = np.arange(n_levels)
        if (self._owners.take(main) != clusters).any():
            self.cells, keys = pd.factorize(main * self.count + clusters)
            self._levels, self._owners = np.divmod(keys, self.count)
        totals = (
            sweeper.totals
            if self.cells is main
            else sums_by(self.cells, sweeper.weights, len(keys))
        )
        self._inverse = np.divide(1, totals, out=np.zeros(len(totals)), where=totals > 0)
        self.shares = np.minimum(totals * sweeper.inverse[self._levels], 1)
        self.is_whole = (self.shares > LEVERAGE_ONE) | (totals == 0)
        width = max(self.count, len(totals)) * sweeper.n_others
        self.is_exact = sweeper.has_exact_leverage and width <= MAX_DENSE_VALUES
        self.spread = 0.0  # the other factors' mean leverage, where it stands in for their blocks
        if not self.is_exact:
            apart = [
                b
                for b in sweeper.others
                if (_owners(b, sweeper.n_others, clusters)[b] != clusters).any()
            ]
            levels = sum(np.count_nonzero(np.bincount(b)) for b in apart)
            self.spread = min(levels / max(len(main) - n_levels, 1), 0.5)
        elif sweeper.others:
            means = sweeper.means if self.cells is main else sweeper.means[self._levels]
            self._means = means.toarray() if sparse.issparse(means) else means
            self._places = [clusters * sweeper.n_others + codes for codes in sweeper.others]

    @classmethod
    def of(cls, sweeper: Sweeper, clusters: Array) -> Self:
        for known in sweeper.cluster_blocks:
            if known.clusters is clusters or np.array_equal(known.clusters, clusters):
                return known
        sweeper.cluster_blocks.append(made := cls(sweeper, clusters))
        return made

    @cached_property
    def bound(self) -> float:
        """On the eigenvalues of `product`."""
        if not self.is_exact:
            return 0.0
        sweeper = self.sweeper
        if len(sweeper.others) == 1 and sweeper.n_others <= _FEW_OTHERS and self.is_whole.all():
            totals = sums_by(self._places[0], sweeper.weights, self.count * sweeper.n_others)
            if (bound := sweeper.others_bound(totals.reshape(self.count, -1))) < _TIGHT:
                return bound
        traces = np.bincount(self.clusters, sweeper.others_leverage[0])
        return float(traces.max() + self.shares[~self.is_whole].max(initial=0))

    def split(
        self, function: Callable[[Array], Array], column: Array
    ) -> tuple[Array | None, Array]:
        """Any part of f(H) v that is known, and the part of v that `product` is to act on."""
        at_zero, at_spread = function(np.array([0, self.spread]))
        means = np.bincount(self.cells, weighted(column, self.sweeper.weights), len(self._inverse))
        means *= self._inverse
        if self.is_whole.all() and np.abs(means).max() <= 1e-12 * np.abs(column[:1000]).max():
            return (
                at_spread - at_zero
            ) * column if self.spread else None, column  # as in residuals
        if self.is_exact:
            known = function(np.ones(1)) * self.is_whole
        else:
            known = function(self.shares) - at_spread + at_zero * self.is_whole
        out = (means * known).take(self.cells)
        rest = column
        if self.spread:
            out += (at_spread - at_zero) * column
        if self.is_whole.any():
            rest = column - (means * self.is_whole).take(self.cells)
        return out, rest

    def product(self, column: Array) -> Array | float:
        """For a column whose whole cells have mean zero, if the blocks are exact."""
        sweeper = self.sweeper
        values = weighted(column, self.sweeper.weights)
        sums = None if self.is_whole.all() else np.bincount(self.cells, values, len(self._inverse))
        by_cell = 0.0 if sums is None else sums * sweeper.inverse[self._levels] * ~self.is_whole
        if not sweeper.others:
            return 0.0 if sums is None else np.take(by_cell, self.cells)
        size = self.count * sweeper.n_others
        own = np.reshape(sum(np.bincount(p, values, size) for p in self._places), (self.count, -1))
        if sums is not None:
            cells = np.arange(len(sums) + 1)
            own -= (
                sparse.csc_array((sums, self._owners, cells), (self.count, len(sums))) @ self._means
            )
        own = own @ sweeper.others_inverse
        by_cell = by_cell - np.einsum("ij,ij->i", own.take(self._owners, axis=0), self._means)
        out = np.take(by_cell, self.cells)
        for places in self._places:
            out += own.ravel().take(places)
        return out


def _owners(codes: Array, n_levels: int, clusters: Array) -> Array:
    """One of the clusters that each level lies in."""
    out = np.zeros(n_levels, dtype=int)
    out[codes] = clusters
    return out
