"""Confidence sets by inverting a score whose variance depends on the hypothesis."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Self, cast

import numpy as np
from scipy import optimize

from ..._dependence import Freedom
from ..._numerics import Array, draw_normal, generalised_eigenvectors, whitener
from ..._storage import record
from .estimates import Estimates, Intervals, combined_covariance, in_order_of
from .simulated_cdf import normal_scores, t_cdf, t_quantile


@record("inversion")
class ScoreInversion:
    """The values t of a parameter with (t − root)² ≤ z² Var(t).

    If the generated columns' coefficients are θ, and c = (1, −θ), the root has covariance
    Σ_jl c_j c_l `blocks[j, l]`. Testing t moves θ along its regression on that parameter, so
    Var(t) is quadratic in t. With one generated column, its own set is exactly
    {θ : f(θ)² ≤ z² Var f(θ)}.
    """

    __match_args__ = ("root", "blocks", "driving")

    def __init__(self, root: Array, blocks: Array, driving: Array | None = None) -> None:
        self.root = root
        self.blocks = blocks
        self.n_generated = len(blocks) - 1
        self.driving = np.arange(self.n_generated) if driving is None else driving  # θ in `root`
        self.covariance = self._covariance_at(root)
        # A multi-way variance may be negative until it is `widened`.
        self.variance = np.maximum(np.abs(np.diag(self.covariance)), 1e-300)
        contrast = np.r_[1.0, -root[self.driving]]
        moves = np.vstack([np.zeros(len(root)), -self.covariance[self.driving] / self.variance])
        variances = np.einsum("jlpp->jlp", blocks)
        variances = (variances + variances.transpose(1, 0, 2)) / 2
        self._linear = np.einsum("j,lp,jlp->p", contrast, moves, variances)
        self._quadratic = np.einsum("jp,lp,jlp->p", moves, moves, variances)

    @property
    def strengths(self) -> Array:
        """For each parameter, the critical value past which its set is unbounded."""
        return 1 / np.sqrt(np.maximum(self._quadratic, 1e-300))

    def widened(self, covariance: Array) -> "ScoreInversion":
        blocks = self.blocks.copy()
        blocks[0, 0] += covariance
        return ScoreInversion(self.root, blocks, self.driving)

    def combined(self, weights: Array) -> "ScoreInversion":
        """Of `weights @ root`, followed by θ, on which their variances depend."""
        mapping = np.vstack([weights, np.eye(len(self.root))[self.driving]])
        driving = len(weights) + np.arange(self.n_generated)
        blocks = combined_covariance(self.blocks, mapping)
        return ScoreInversion(mapping @ self.root, blocks, driving)

    def shifted(self, shifts: Array) -> "ScoreInversion":
        """With known amounts added to parameters other than θ."""
        return ScoreInversion(self.root + shifts, self.blocks, self.driving)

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

    def exact_sets(self, critical: Array) -> list[Intervals]:
        """Each parameter's set: an interval, two rays, or the whole line."""
        sets: list[Intervals] = []
        for root, leading, centre, square in zip(
            self.root, *self._coefficients(critical), strict=True
        ):
            if leading == 0 or square <= 0:
                sets.append([(-np.inf, np.inf)])
                continue
            low, high = sorted(
                (root + (centre + np.sqrt(square) * np.array([-1, 1])) / leading).tolist()
            )
            sets.append([(low, high)] if leading > 0 else [(-np.inf, low), (high, np.inf)])
        return sets

    def under_null(self, restrictions: Array, values: Array) -> tuple[Array, Array]:
        """The gap to the point of the null that fits best, and its covariance there."""

        def covariance_of(rows: Array) -> Callable[[Array], Array]:
            blocks = rows @ self.blocks @ rows.T

            def at(move: Array) -> Array:
                contrast = np.r_[1.0, -self.root[self.driving] - move]
                return np.tensordot(np.outer(contrast, contrast), blocks)

            return at

        gap = restrictions @ self.root - values
        return best_null(restrictions, gap, self.covariance, self.driving, spread=covariance_of)

    def draws(self, n_draws: int, df: Array, rng: np.random.Generator) -> Array:
        """Parameter draws whose marginal quantiles are the bounds, joined by a normal copula.

        That loses a correlation near ±1, so a function of several parameters must not use them.
        """
        return in_order_of(
            draw_normal(self.covariance, n_draws, rng).T, self.quantiles(n_draws, df)
        )

    def quantiles(self, n_draws: int, df: Array) -> Array:
        """Each parameter's bounds at evenly spaced probabilities, shape (n_draws, n_params)."""
        probabilities = t_cdf(normal_scores(n_draws), np.inf)[:, None]
        half = t_quantile(probabilities[: (n_draws + 1) // 2], df)  # it is slow, and symmetric
        critical = np.vstack([half, -half[: n_draws // 2][::-1]])
        # Past this critical value a bound is infinite, which a draw cannot be.
        limit = 0.999 * self.strengths
        return self.bound(np.clip(critical, -limit, limit))

    def _coefficients(self, critical: Array) -> tuple[Array, Array, Array]:
        square = critical**2
        leading = 1 - square * self._quadratic
        centre = square * self._linear
        return leading, centre, centre**2 + leading * square * self.variance

    def _covariance_at(self, params: Array) -> Array:
        contrast = np.r_[1.0, -params[self.driving]]
        covariance = np.tensordot(np.outer(contrast, contrast), self.blocks)
        return (covariance + covariance.T) / 2


def best_null(
    restrictions: Array,
    gap: Array,
    covariance: Array,
    driving: Array,
    *,
    spread: Callable[[Array], Callable[[Array], Array]],
) -> tuple[Array, Array]:
    """The gap from a root to the point of the null that fits best, and its covariance there.

    `spread(rows)(move)` is the covariance of `rows @ root`, if θ lies so far from its root.
    One restriction takes the nearest point, as the intervals do. With several, their noise adds up
    to drag that point to where the variance is least, so θ is searched for.
    """
    root, _ = whitener(restrictions @ covariance @ restrictions.T)
    pull = covariance[driving] @ restrictions.T @ root.T
    nearest = -pull @ root @ gap
    of_theta = covariance[np.ix_(driving, driving)]
    shares, free = generalised_eigenvectors(of_theta - pull @ pull.T, of_theta)
    free = free[:, (shares > 1e-9) & (len(gap) > 1)].T  # what the null leaves open of θ
    covariance_at = spread(np.vstack([restrictions, free @ np.eye(len(covariance))[driving]]))

    def at(step: Array) -> tuple[Array, Array]:
        move = nearest + of_theta @ free.T @ step
        return np.r_[gap, -free @ move], covariance_at(move)

    def statistic(step: Array) -> float:
        gaps, there = at(step)
        return float(np.sum((whitener(there)[0] @ gaps) ** 2))

    start = np.zeros(len(free))
    return at(optimize.minimize(statistic, start).x if len(free) else start)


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
        exact = self.inversion.exact_sets(t_quantile((1 + level) / 2, self.df))
        choices = zip(exact, super().confidence_sets(level), self._is_exact(level), strict=True)
        return [pieces if is_exact else hull for pieces, hull, is_exact in choices]

    def pvalues(self, level: float) -> Array:
        exact = 2 * t_cdf(-np.abs(self.inversion.statistic(np.zeros(len(self.names)))), self.df)
        return np.where(self._is_exact(level), exact, np.maximum(exact, super().least_pvalues))

    def covariance_of(self, method: str = "debiased") -> Array:
        return self.inversion.covariance if method == "debiased" else super().covariance_of(method)

    def combined(self, weights: Array, freedom: Freedom) -> "InvertedEstimates":
        """Each gets the set that it would have as a coefficient of the same model."""
        driving = self.inversion.driving
        mapping = np.vstack([weights, np.eye(len(self.names))[driving]])
        overlap = freedom.overlap
        if overlap is not None:
            overlap = np.r_[overlap, np.zeros(len(driving))]
        linear = super().combined(mapping, Freedom(np.r_[freedom.df, self.df[driving]], overlap))
        inversion = self.inversion.combined(weights)

        # LIML's strengths are scaled down, and a signal below zero gives them its sign.
        given = np.broadcast_to(self.strength, len(self.names))[driving]
        factor = np.min(given / self.inversion.strengths[driving])
        strength = abs(factor) * inversion.strengths
        if factor < 0:
            strength = np.minimum(strength, linear.strength)
        fields = vars(linear) | {"strength": strength}
        return InvertedEstimates(**fields, inversion=inversion)

    def ordered_errors(self, j: int, n_draws: int) -> Array:
        alone = self.inversion.combined(np.eye(1, len(self.df), j))
        return self.debiased[j] - alone.quantiles(n_draws, self.df[[j]])[::-1, 0]

    def shifted(self, shifts: Array) -> Self:
        return replace(super().shifted(shifts), inversion=self.inversion.shifted(shifts))

    def raised(self, covariance: Array) -> Self:
        return replace(self, inversion=self.inversion.widened(covariance))

    def widened(self, covariance: Array, rng: np.random.Generator) -> Self:
        errors = self.errors + draw_normal(covariance, len(self.errors), rng).T
        inversion = self.inversion.widened(covariance)
        debiased_errors = self.debiased - inversion.draws(len(errors), self.df, rng)
        return replace(self, errors=errors, debiased_errors=debiased_errors, inversion=inversion)

    def _bound(self, probability: float) -> Array:
        return self.inversion.bound(t_quantile(probability, self.df))

    def _stderr(self) -> Array:
        return np.sqrt(self.inversion.variance)

    def _under_null(self, restrictions: Array, values: Array) -> tuple[Array, Array]:
        return self.inversion.under_null(restrictions, values)

    @property
    def least_pvalues(self) -> Array:
        # Release 0.1 had one strength for all, and its stored models keep their p-values.
        exact = self._is_exact(0.95) & bool(np.ndim(self.strength))
        return np.where(exact, 0, super().least_pvalues)

    def _is_exact(self, level: float) -> Array:
        """Only a lone θ's rays can be trusted, and none if the signal is significantly negative."""
        lone = np.isin(range(len(self.df)), self.inversion.driving) & (
            self.inversion.n_generated == 1
        )
        return lone & (self.strength > -t_quantile((1 + level) / 2, self._strength_df))
