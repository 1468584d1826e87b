"""Estimates whose first parameter's test is inverted along a grid, as its score is not linear."""

from dataclasses import dataclass, field
from typing import Any, cast

import numpy as np

from ..._numerics import Array
from ..._storage import record
from .estimates import Intervals
from .inversion import InvertedEstimates
from .simulated_cdf import t_cdf, t_quantile


@record("profiled estimates")
@dataclass(frozen=True)
class ProfiledEstimates(InvertedEstimates):
    """A set that reaches an end of the grid is unbounded there, if that end is `open`."""

    grid: Array = field(default=cast(Any, None))
    scores: Array = field(default=cast(Any, None))  # the absolute z statistic along it
    open: tuple[bool, bool] = (True, True)

    def ends(self, critical: Array) -> Array:
        """The outermost values that are accepted: the upper for a positive critical value."""
        best = self.scores.argmin()
        sides = []
        for part in (slice(best, None, -1), slice(best, None)):
            least_beyond = np.minimum.accumulate(self.scores[part][::-1])[::-1]
            sides.append(np.interp(np.abs(critical), least_beyond, self.grid[part]))
        return np.where(critical < 0, *sides)

    def is_bounded(self, probability: float) -> Array:
        finite = np.isfinite([self.bound(p, "debiased")[0] for p in (probability, 1 - probability)])
        return np.r_[finite.all(), super().is_bounded(probability)[1:]]

    def bound(self, probability: float, method: str) -> Array:
        if method != "debiased":
            return super().bound(probability, method)
        critical = t_quantile(probability, self.df[0])
        end = -int(probability > 0.5)
        out = np.where(
            super().is_bounded(probability), self._bound(probability), np.copysign(np.inf, critical)
        )
        if self.scores[end] > abs(critical):
            out[0] = self.ends(critical)
        elif self.open[end]:
            out[0] = np.copysign(np.inf, critical)
        return out

    def confidence_sets(self, level: float) -> list[Intervals]:
        ends = (float(self.bound(p, "debiased")[0]) for p in ((1 - level) / 2, (1 + level) / 2))
        return [[cast(tuple[float, float], tuple(ends))], *super().confidence_sets(level)[1:]]

    def pvalues(self, level: float) -> Array:
        out = super().pvalues(level)
        if self.grid[0] < 0 < self.grid[-1]:
            beyond = self.grid * np.sign(self.grid[self.scores.argmin()]) < 0
            score = min(
                np.interp(0, self.grid, self.scores), self.scores[beyond].min(initial=np.inf)
            )
            out[0] = 2 * t_cdf(-score, self.df[0])
        return out
