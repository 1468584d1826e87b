"""The few rows or clusters that carry much of an estimate's variance.

A combination of estimates has degrees of freedom of its own. They are low only if it rests on such
units, so a fit keeps their weights in its estimates, and no others.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from .._numerics import Array
from .._storage import record

# If no unit has this share of a variance, there are 25 degrees of freedom or more.
DOMINANT_SHARE = 0.04
MAX_LOADINGS = 512
_ROUNDING = 1e-9


@record("dominant units")
@dataclass(frozen=True)
class DominantUnits:
    """Under the working model, unit u adds |L_u c|² to the variance c'Gc of a combination c."""

    loadings: Array = field(default_factory=lambda: np.empty((0, 0)))  # the rows of every L_u
    units: Array = field(default_factory=lambda: np.empty(0, dtype=int))  # of those rows
    factors: Array = field(default_factory=lambda: np.empty(0))  # of each unit's squared share
    gram: Array | None = None  # G; None if no unit dominates
    others: Array | None = None  # each estimate's 1 / df, had it only the other units

    @classmethod
    def of(cls, loadings: Iterable[Array], factors: Array, gram: Array, df: Array) -> Self:
        """From each unit's L_u, and the estimates' degrees of freedom."""
        blocks = list(loadings)
        units = np.repeat(np.arange(len(blocks)), [len(block) for block in blocks])
        found = cls(np.vstack(blocks), units, factors, gram)
        dominant, rest = found._split(found.loadings, np.diag(gram))
        others = np.maximum(1 / df - dominant, 0) / np.maximum(rest, _ROUNDING) ** 2
        return replace(found, others=np.where(rest > _ROUNDING, others, 0))

    def take(self, positions: list[int]) -> Self:
        if self.gram is None or self.others is None:
            return self
        return replace(
            self,
            loadings=self.loadings[:, positions],
            gram=self.gram[np.ix_(positions, positions)],
            others=self.others[positions],
        )

    def inverse_df(self, weights: Array, variances: Array, df: Array) -> Array:
        """Satterthwaite's 1 / df of each combination, shape (n_combinations,).

        The dominant units count exactly. The rest is interpolated between the estimates that are
        combined, so an estimate alone keeps its `df`.
        """
        if self.gram is None or self.others is None:
            return interpolate(weights, variances, 1 / df)
        variances = np.diag(self.gram)
        dominant, rest = self._split(self.loadings, variances)
        alone = dominant + rest**2 * self.others
        others = interpolate(weights, variances * rest, self.others)
        totals = np.sum(weights @ self.gram * weights, axis=1)
        dominant, rest = self._split(self.loadings @ weights.T, totals)
        # A route may have raised or lowered an estimate's df since.
        changes = interpolate(weights, variances, 1 / df - alone)
        inverse = dominant + rest**2 * others + changes
        return np.where(inverse > _ROUNDING, np.minimum(inverse, 1), 0)

    def _split(self, loadings: Array, totals: Array) -> tuple[Array, Array]:
        """The dominant units' part of 1 / df, and the other units' share of the variance."""
        parts = np.zeros((len(self.factors), len(totals)))
        np.add.at(parts, self.units, loadings**2)
        shares = parts / np.maximum(np.maximum(totals, parts.sum(axis=0)), 1e-300)
        return self.factors @ shares**2, np.maximum(1 - shares.sum(axis=0), 0)


def most_dominant(shares: Array, sizes: Array | int = 1) -> Array:
    """The units to keep, given each one's largest share of a variance and its rows of loadings."""
    found = np.flatnonzero(shares > DOMINANT_SHARE)
    found = found[np.argsort(-shares[found], kind="stable")]
    needed = np.broadcast_to(sizes, shares.shape)[found]
    return found[np.cumsum(needed) <= MAX_LOADINGS]


def interpolate(weights: Array, variances: Array, values: Array) -> Array:
    """For each row of `weights`, the mean of the estimates' `values`, by the variance of each."""
    parts = weights**2 * variances
    return parts @ values / np.maximum(parts.sum(axis=1), 1e-300)
