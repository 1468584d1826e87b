"""Confidence sets by inverting a score whose variance depends on the hypothesis."""

from dataclasses import dataclass, field, replace
from typing import Any, Self, cast

import numpy as np

from ..._numerics import Array, draw_normal, whitener
from ..._storage import record
from .estimates import Estimates, Intervals
from .simulated_cdf import normal_scores, t_cdf, t_quantile


@record("inversion")
class ScoreInversion:
    """The values t of a parameter with (t − root)² ≤ z² Var(t).

    If the generated columns' coefficients are θ, and c = (1, −θ), the root has covariance
    Σ_jl c_j c_l `blocks[j, l]`. Testing t moves θ along its regression on that parameter, so
    Var(t) is quadratic in t. With one generated column, its own set is exactly
    {θ : f(θ)² ≤ z² Var f(θ)}.
    """

    __match_args__ = ("root", "blocks")

    def __init__(self, root: Array, blocks: Array) -> None:
        self.root, self.blocks = root, blocks
        self.n_generated = m = len(blocks) - 1
        self.covariance = self._covariance_at(root)
        self.variance = np.maximum(np.diag(self.covariance), 1e-300)
        contrast = np.r_[1.0, -root[:m]]
        moves = np.vstack([np.zeros(len(root)), -self.covariance[:m] / self.variance])
        own = np.einsum("jlpp->jlp", blocks)
        own = (own + own.transpose(1, 0, 2)) / 2
        self._linear = np.einsum("j,lp,jlp->p", contrast, moves, own)
        self._quadratic = np.einsum("jp,lp,jlp->p", moves, moves, own)

    def statistic(self, null: Array) -> Array:
        """Each parameter's z statistic."""
        gap = null - self.root
        variance = self.variance + 2 * self._linear * gap + self._quadratic * gap**2
        return -gap / np.sqrt(np.maximum(variance, 1e-300))

    def bound(self, critical: Array) -> Array:
        """The upper end of each set for a positive critical value, the lower for a negative."""
        leading, centre, discriminant = self._coefficients(critical)
        bounded = leading > 0
        spread = np.sign(critical) * np.sqrt(np.maximum(discriminant, 0))
        ends = self.root + (centre + spread) / np.where(bounded, leading, 1)
        return np.where(bounded, ends, np.copysign(np.inf, critical))

    def exact_set(self, critical: float) -> Intervals:
        """The first parameter's set: an interval, two rays, or the whole line."""
        leading, centre, discriminant = (x[0] for x in self._coefficients(np.array([critical])))
        if leading == 0 or discriminant <= 0:
            return [(-np.inf, np.inf)]
        ends = self.root[0] + (centre + np.array([-1, 1]) * np.sqrt(discriminant)) / leading
        low, high = sorted(ends.tolist())
        return [(low, high)] if leading > 0 else [(-np.inf, low), (high, np.inf)]

    def under_null(self, restrictions: Array, values: Array) -> tuple[Array, Array]:
        """The restrictions' gap, and the covariance at the nearest point that closes it."""
        gap = restrictions @ self.root - values
        root, _ = whitener(restrictions @ self.covariance @ restrictions.T)
        nearest = self.root - self.covariance @ restrictions.T @ root.T @ root @ gap
        return gap, self._covariance_at(nearest)

    def draws(self, n_draws: int, df: Array, rng: np.random.Generator) -> Array:
        """Parameter draws whose marginal quantiles are the bounds, joined by a normal copula."""
        ranks = draw_normal(self.covariance, n_draws, rng).T.argsort(axis=0).argsort(axis=0)
        probabilities = t_cdf(normal_scores(n_draws), np.inf)[:, None]
        critical = t_quantile(probabilities, df)
        # Past this critical value a bound is infinite, which a draw cannot be.
        limit = 0.999 / np.sqrt(np.maximum(self._quadratic, 1e-300))
        return np.take_along_axis(self.bound(np.clip(critical, -limit, limit)), ranks, axis=0)

    def _coefficients(self, critical: Array) -> tuple[Array, Array, Array]:
        square = critical**2
        leading, centre = 1 - square * self._quadratic, square * self._linear
        return leading, centre, centre**2 + leading * square * self.variance

    def _covariance_at(self, params: Array) -> Array:
        contrast = np.r_[1.0, -params[: self.n_generated]]
        covariance = np.einsum("j,l,jlpq->pq", contrast, contrast, self.blocks)
        return (covariance + covariance.T) / 2


@record("inverted estimates")
@dataclass(frozen=True)
class InvertedEstimates(Estimates):
    """Its debiased draws only depict the inverted test, and are already widened for `df`."""

    inversion: ScoreInversion = field(default=cast(Any, None))
    is_closed_form = True

    @property
    def draw_df(self) -> Array:
        return np.full(len(self.df), np.inf)

    def confidence_sets(self, level: float) -> list[Intervals]:
        sets = super().confidence_sets(level)
        if self._has_exact_set(level):
            sets[0] = self.inversion.exact_set(float(t_quantile((1 + level) / 2, self.df[0])))
        return sets

    def pvalues(self, level: float) -> Array:
        own = 2 * t_cdf(-np.abs(self.inversion.statistic(np.zeros(len(self.names)))), self.df)
        exact = (np.arange(len(own)) == 0) & self._has_exact_set(level)
        return np.where(exact, own, np.maximum(own, self._weakness))

    def widened(self, covariance: Array, rng: np.random.Generator) -> Self:
        errors = self.errors + draw_normal(covariance, len(self.errors), rng).T
        blocks = self.inversion.blocks.copy()
        blocks[0, 0] += covariance
        inversion = ScoreInversion(self.inversion.root, blocks)
        debiased_errors = self.debiased - inversion.draws(len(errors), self.df, rng)
        return replace(self, errors=errors, debiased_errors=debiased_errors, inversion=inversion)

    def _bound(self, probability: float) -> Array:
        return self.inversion.bound(t_quantile(probability, self.df))

    def _stderr(self) -> Array:
        return np.sqrt(self.inversion.variance)

    def _under_null(self, restrictions: Array, values: Array) -> tuple[Array, Array]:
        return self.inversion.under_null(restrictions, values)

    def _has_exact_set(self, level: float) -> bool:
        """With a significantly *negative* signal the inverted set is bounded, but meaningless."""
        positive = self.strength > -t_quantile((1 + level) / 2, self.df[0])
        return self.inversion.n_generated == 1 and bool(positive)
