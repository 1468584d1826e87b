"""Estimates, with intervals from the quantiles of their simulated errors."""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
from scipy import special

from ..._dependence import Freedom
from ..._numerics import Array, draw_normal, matching_map, whitener
from ..._storage import record
from .simulated_cdf import SimulatedCDF, normal_scores, t_bound, t_cdf, t_quantile

Intervals = list[tuple[float, float]]


@record("estimates")
@dataclass(frozen=True)
class Estimates:
    """The reported parameters: `coef_`, then the intercept if `has_intercept`."""

    names: list[str]
    has_intercept: bool
    n_rows: int
    plug_in: Array
    debiased: Array
    errors: Array  # draws of θ̂ − θ₀, shape (draws, parameters)
    debiased_errors: Array  # draws of θ* − θ₀
    df: Array
    # Critical values past this give an unbounded debiased interval: for all, or for each.
    strength: float | Array = np.inf
    joint_pairs: bool = False  # whether the draws are antithetic pairs of joint draws
    overlap: Array | None = None  # as in `Freedom`
    plain_doubt: str = ""  # why the draws at the plug-in estimate cannot be trusted
    is_closed_form: ClassVar[bool] = False  # whether the debiased interval needs no draws

    @property
    def n_coefficients(self) -> int:
        return len(self.names) - self.has_intercept

    def cdf(self, debiased: bool) -> SimulatedCDF:
        """The distribution of √n times the coefficients' errors."""
        errors = self.debiased_errors if debiased else self.errors
        df = self.draw_df if debiased else self.df
        count = self.n_coefficients
        return SimulatedCDF(np.sqrt(self.n_rows) * errors[:, :count], df[:count])

    @property
    def draw_df(self) -> Array:
        """Degrees of freedom for the t quantiles of the debiased draws."""
        return self.df

    def is_bounded(self, probability: float) -> Array:
        """Whether the first stage is strong enough for each debiased bound at this probability."""
        return self.strength > np.abs(t_quantile(probability, self._strength_df))

    def bound(self, probability: float, method: str) -> Array:
        """The value that each true parameter lies below, with this confidence."""
        if method == "normal":
            return t_bound(self.plug_in, self.errors.std(axis=0, ddof=1), self.df, probability)
        if method == "simulated":
            return self.plug_in - SimulatedCDF(self.errors, self.df).quantile(1 - probability)
        unbounded = np.inf if probability > 0.5 else -np.inf
        return np.where(self.is_bounded(probability), self._bound(probability), unbounded)

    def confidence_sets(self, level: float) -> list[Intervals]:
        lows, highs = (self.bound(p, "debiased") for p in ((1 - level) / 2, (1 + level) / 2))
        return [[(float(low), float(high))] for low, high in zip(lows, highs, strict=True)]

    def stderr(self, level: float) -> Array:
        return np.where(self.is_bounded((1 + level) / 2), self._stderr(), np.inf)

    def pvalues(self, level: float) -> Array:
        """For each parameter, the smallest 1 − level whose confidence set leaves out zero."""
        scores = SimulatedCDF(self.debiased_errors, self.df)._to_scores(self.debiased)
        return np.maximum(2 * t_cdf(-np.abs(scores), self.df), self.least_pvalues)

    def covariance_of(self, method: str = "debiased") -> Array:
        """Of the debiased estimates, with `stderr` as its diagonal; or else of the plug-in's."""
        errors = self.debiased_errors if method == "debiased" else self.errors
        if method != "debiased" or not self.joint_pairs:
            return np.atleast_2d(np.cov(errors.T))
        halves = self._pair_differences()
        return halves.T @ halves / len(halves)

    def marginal_errors(self) -> tuple[Array, Array]:
        """Debiased draws that give each parameter its interval, and their t quantiles' df."""
        return self.debiased_errors, self.draw_df

    def ordered_errors(self, j: int, n_draws: int) -> Array:
        """One parameter's debiased errors at evenly spaced probabilities, widened for `df`."""
        cdf = SimulatedCDF(self.debiased_errors[:, [j]], self.draw_df[[j]])
        return cdf.quantile(t_cdf(normal_scores(n_draws), np.inf))[:, 0]

    def wald(self, restrictions: Array, values: Array) -> tuple[float, float]:
        """The χ² statistic and p-value of restrictions @ θ = values, which are independent."""
        return self.test_gap(restrictions, *self._under_null(restrictions, values))

    def test_gap(self, restrictions: Array, gap: Array, covariance: Array) -> tuple[float, float]:
        """`wald`, from a gap to the null that begins with the restrictions' own."""
        count = len(restrictions)
        root, independent = whitener(covariance)
        if not independent[:count].all():
            raise ValueError(
                f"The covariance of the {count} restriction(s) has rank "
                f"{independent[:count].sum()}, so they cannot be tested jointly. That happens with "
                "fewer clusters than restrictions, or if the estimates always meet one. Test fewer."
            )
        statistic = float(np.sum((root @ gap) ** 2))
        involved = np.any(restrictions != 0, axis=0)
        df = Freedom(self.df, self.overlap).joint(involved, count)
        return statistic, max(wald_pvalue(statistic, count, df), self.least_pvalues[involved].max())

    def combined(self, weights: Array, freedom: Freedom) -> "Estimates":
        """Those of `weights @ θ`, which come first. `freedom` is theirs."""
        strengths = np.broadcast_to(self.strength, len(self.names))
        return Estimates(
            names=[""] * len(weights),
            has_intercept=False,
            n_rows=self.n_rows,
            plug_in=_weighted_sums(self.plug_in, weights),
            debiased=_weighted_sums(self.debiased, weights),
            errors=_weighted_sums(self.errors, weights),
            debiased_errors=_weighted_sums(self.debiased_errors, weights),
            df=freedom.df,
            strength=np.where(weights != 0, strengths, np.inf).min(axis=1),
            joint_pairs=self.joint_pairs,
            overlap=freedom.overlap,
        )

    def shifted(self, shifts: Array) -> Self:
        """With a known amount added to each debiased estimate."""
        return replace(self, debiased=self.debiased + shifts)

    def widened(self, covariance: Array, rng: np.random.Generator) -> Self:
        """With an independent source of error added."""
        errors = self.errors + draw_normal(covariance, len(self.errors), rng).T
        added = draw_normal(covariance, len(self.debiased_errors), rng).T
        return replace(self, errors=errors, debiased_errors=self.debiased_errors + added)

    def raised(self, covariance: Array) -> Self:
        """With the debiased errors stretched to have this much more covariance."""
        if not covariance.any():
            return self
        before = np.atleast_2d(np.cov(self.debiased_errors.T, ddof=0))
        errors = self.debiased_errors @ matching_map(before, before + covariance).T
        return replace(self, debiased_errors=errors)

    def _bound(self, probability: float) -> Array:
        return self.debiased - SimulatedCDF(self.debiased_errors, self.df).quantile(1 - probability)

    def _stderr(self) -> Array:
        if not self.joint_pairs:
            return self.debiased_errors.std(axis=0, ddof=1)
        return np.sqrt(np.mean(self._pair_differences() ** 2, axis=0))

    def _pair_differences(self) -> Array:
        """The part of the debiased errors that changes sign within a pair.

        Slopes taken at an estimated first stage already carry its quadratic noise. The part that a
        pair shares would count it again.
        """
        return (self.debiased_errors[:-1:2] - self.debiased_errors[1::2]) / 2

    def _under_null(self, restrictions: Array, values: Array) -> tuple[Array, Array]:
        covariance = np.atleast_2d(np.cov(self.debiased_errors.T))
        return restrictions @ self.debiased - values, restrictions @ covariance @ restrictions.T

    @property
    def least_pvalues(self) -> Array:
        """The p-values below which a confidence set is the whole line."""
        return 2 * t_cdf(-np.maximum(self.strength, 0), self._strength_df)

    @property
    def _strength_df(self) -> Array:
        return self.df if np.ndim(self.strength) else np.full(len(self.df), self.df[0])


def in_order_of(draws: Array, ordered: Array) -> Array:
    """The `ordered` values of each column, in the ranks that the `draws` have."""
    return np.take_along_axis(ordered, draws.argsort(axis=0).argsort(axis=0), axis=0)


def stretched(errors: Array, variances: Array) -> Array:
    """Draws that are scaled to have this much more variance."""
    return errors * np.sqrt(1 + variances / np.maximum(errors.var(axis=0), 1e-300))


def combined_covariance(covariance: Array, weights: Array) -> Array:
    """W V W', over the last two axes. No variance is left smaller than its rounding error."""
    used = np.flatnonzero(weights.any(axis=0))
    weights = weights[:, used]
    covariance = covariance[..., used[:, None], used]
    out = weights @ covariance @ weights.T
    first = (0,) * (covariance.ndim - 2)
    terms = np.abs(weights) @ np.sqrt(np.abs(np.diag(covariance[first])))
    lost = np.finfo(float).eps / 2 * terms**2 - np.abs(np.diag(out[first]))
    out[first] += np.diag(np.maximum(lost, 0))
    return out


def _weighted_sums(values: Array, weights: Array) -> Array:
    """Along the last axis. A value with no weight may be NaN."""
    used = weights.any(axis=0)
    return values[..., used] @ weights[:, used].T


def wald_pvalue(statistic: float, n_restrictions: int, df: float) -> float:
    """χ², or with finite `df`, Hotelling's F."""
    if np.isinf(df):
        return float(special.chdtrc(n_restrictions, statistic))
    rest = max(df - n_restrictions + 1, 1.0)
    return float(special.fdtrc(n_restrictions, rest, statistic * rest / (df * n_restrictions)))
