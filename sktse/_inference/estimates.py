"""The outcome of inference: estimates, their error draws, and the intervals that follow."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from scipy import special

from .._numerics.factor import whitener
from .._numerics.gaussian import draw_normal
from .._numerics.matrix import Array
from .distribution import SimulatedCDF, t_cdf, t_quantile
from .inversion import Intervals, ScoreInversion


@dataclass
class Diagnostics:
    """Checks on a fit. One that does not apply to the model is None.

    Attributes
    ----------
    first_stage_f : ndarray of shape (n_generated,)
        The robust F statistic of the excluded instruments, for a least-squares first stage.
    strength : float
        The first stage's signal, net of the noise it fitted, over that estimate's standard error.
        It is valid with many instruments. The default interval is bounded only if this exceeds
        the critical value (1.96 at 95%).
    overid_statistic, overid_df, overid_pvalue : float
        For linear IV, a χ² test that the instruments agree, robust to there being many.
    exclusion_statistic, exclusion_pvalue : float
        With a labelled subsample, a χ² test of the two-stage fit against the labelled rows alone.
    monte_carlo_error : ndarray of shape (n_coefficients,)
        How far `debiased_coef_` typically moves with the seed of the draws.
    interval_monte_carlo_error : ndarray of shape (n_coefficients,)
        The same, for the ends of a 95% interval.
    split_error : ndarray of shape (n_coefficients,)
        With repeated cross-fitting, the part of `stderr_` due to the choice of splits.
    n_invalid_draws : int
        Draws that overflowed or left the parameter space.
    n_rows_first_stage, n_rows_second_stage : int
        The rows that each stage used.
    n_leverage_one : int
        Rows dropped because the first stage fits them exactly, or only from such rows.
    dropped_columns : list of str
        Columns dropped as redundant.
    """

    first_stage_f: Array | None = None
    strength: float | None = None
    overid_statistic: float | None = None
    overid_df: float | None = None
    overid_pvalue: float | None = None
    exclusion_statistic: float | None = None
    exclusion_pvalue: float | None = None
    monte_carlo_error: Array | None = None
    interval_monte_carlo_error: Array | None = None
    split_error: Array | None = None
    n_invalid_draws: int = 0
    n_rows_first_stage: int | None = None
    n_rows_second_stage: int | None = None
    n_leverage_one: int = 0
    dropped_columns: list[str] = field(default_factory=list)


@dataclass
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
    diagnostics: Diagnostics = field(default_factory=Diagnostics)
    inversion: ScoreInversion | None = None
    strength: float = np.inf  # critical values past this give unbounded debiased intervals
    joint_pairs: bool = False  # whether the draws are antithetic pairs of joint draws

    @property
    def n_coefficients(self) -> int:
        return len(self.names) - self.has_intercept

    def cdf(self, debiased: bool) -> SimulatedCDF:
        """The distribution of √n times the coefficients' errors."""
        errors, df = self.errors, self.df
        if debiased:
            errors, df = self.debiased_errors, self.draw_df
        count = self.n_coefficients
        return SimulatedCDF(np.sqrt(self.n_rows) * errors[:, :count], df[:count])

    def is_bounded(self, probability: float) -> bool:
        """Whether the first stage is strong enough for a debiased bound at this probability."""
        return bool(self.strength > np.abs(t_quantile(probability, self.df[0])))

    def bound(self, probability: float, method: str) -> Array:
        """The value that each true parameter lies below, with this confidence."""
        if method == "normal":
            return self.plug_in + t_quantile(probability, self.df) * self.errors.std(axis=0, ddof=1)
        if method == "simulated":
            return self.plug_in - SimulatedCDF(self.errors, self.df).quantile(1 - probability)
        if not self.is_bounded(probability):
            return np.full(len(self.names), np.inf if probability > 0.5 else -np.inf)
        if self.inversion is not None:
            return self.inversion.bound(t_quantile(probability, self.df))
        return self.debiased - SimulatedCDF(self.debiased_errors, self.df).quantile(1 - probability)

    def confidence_sets(self, level: float) -> list[Intervals]:
        tail = (1 - level) / 2
        lows, highs = self.bound(tail, "debiased"), self.bound(1 - tail, "debiased")
        sets = [[(float(low), float(high))] for low, high in zip(lows, highs, strict=True)]
        if self._has_exact_set(level):
            assert self.inversion is not None
            sets[0] = self.inversion.exact_set(float(t_quantile(1 - tail, self.df[0])))
        return sets

    def stderr(self, level: float) -> Array:
        if not self.is_bounded((1 + level) / 2):
            return np.full(len(self.names), np.inf)
        if self.inversion is not None:
            return np.sqrt(self.inversion.variance)
        errors = self.debiased_errors
        if self.joint_pairs:
            # Slopes taken at an estimated first stage already carry its quadratic noise. The part
            # that a pair shares would count it again.
            return np.sqrt(np.mean((errors[:-1:2] - errors[1::2]) ** 2, axis=0)) / 2
        return errors.std(axis=0, ddof=1)

    def pvalues(self, level: float) -> Array:
        """For each parameter, the smallest 1 − level whose confidence set leaves out zero."""
        if self.inversion is not None:
            scores = self.inversion.statistic(np.zeros(len(self.names)))
        else:
            scores = SimulatedCDF(self.debiased_errors, self.df)._to_scores(self.debiased)
        own = 2 * t_cdf(-np.abs(scores), self.df)
        out = np.maximum(own, self._weakness)
        if self._has_exact_set(level):
            out[0] = own[0]
        return out

    def wald(self, restrictions: Array, values: Array) -> tuple[float, float]:
        """The χ² statistic and p-value of restrictions @ θ = values."""
        gap = restrictions @ self.debiased - values
        covariance = np.atleast_2d(np.cov(self.debiased_errors.T))
        if self.inversion is not None:
            gap, covariance = self.inversion.under_null(restrictions, values)
        root, independent = whitener(restrictions @ covariance @ restrictions.T)
        if not independent.all():
            raise ValueError("The restrictions are linearly dependent. Remove the redundant ones.")
        statistic = float(np.sum((root @ gap) ** 2))
        df = self.df[np.any(restrictions != 0, axis=0)].min()
        return statistic, max(wald_pvalue(statistic, len(gap), df), self._weakness)

    def function_cdf(self, values: Array) -> SimulatedCDF:
        """The confidence distribution of a function, from its values at `parameter_draws`."""
        return SimulatedCDF(values, np.full(values.shape[1], self.draw_df.min()))

    @property
    def parameter_draws(self) -> Array:
        return self.debiased - self.debiased_errors

    def widen(self, covariance: Array, rng: np.random.Generator) -> None:
        """Add an independent source of error."""
        self.errors = self.errors + draw_normal(covariance, len(self.errors), rng).T
        if self.inversion is None:
            noise = draw_normal(covariance, len(self.debiased_errors), rng).T
            self.debiased_errors = self.debiased_errors + noise
        else:
            self.inversion = self.inversion.widened(covariance)
            self.debiased_errors = self.debiased - self.inversion.draws(
                len(self.errors), self.df, rng
            )

    @property
    def draw_df(self) -> Array:
        """The draws of an inverted test are already widened for clusters."""
        return self.df if self.inversion is None else np.full(len(self.df), np.inf)

    @property
    def _weakness(self) -> float:
        return float(2 * t_cdf(-max(self.strength, 0), self.df[0]))

    def _has_exact_set(self, level: float) -> bool:
        """With a significantly *negative* signal the inverted set is bounded, but meaningless."""
        if self.inversion is None or self.inversion.n_generated > 1:
            return False
        return bool(self.strength > -t_quantile((1 + level) / 2, self.df[0]))


def wald_pvalue(statistic: float, n_restrictions: int, df: float) -> float:
    """χ², or with finite `df`, Hotelling's F."""
    if np.isinf(df):
        return float(special.chdtrc(n_restrictions, statistic))
    rest = max(df - n_restrictions + 1, 1.0)
    return float(special.fdtrc(n_restrictions, rest, statistic * rest / (df * n_restrictions)))
