"""Estimates, with intervals from the quantiles of their simulated errors."""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
from scipy import special

from ..._numerics import Array, draw_normal, whitener
from ..._storage import record
from .simulated_cdf import SimulatedCDF, t_cdf, t_quantile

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
    strength: float = np.inf  # critical values past this give unbounded debiased intervals
    joint_pairs: bool = False  # whether the draws are antithetic pairs of joint draws
    is_closed_form: ClassVar[bool] = False  # whether the debiased interval needs no draws

    @property
    def n_coefficients(self) -> int:
        return len(self.names) - self.has_intercept

    def cdf(self, debiased: bool) -> SimulatedCDF:
        """The distribution of √n times the coefficients' errors."""
        errors, df = (self.debiased_errors, self.draw_df) if debiased else (self.errors, self.df)
        count = self.n_coefficients
        return SimulatedCDF(np.sqrt(self.n_rows) * errors[:, :count], df[:count])

    @property
    def draw_df(self) -> Array:
        """By how much the debiased draws are yet to be widened."""
        return self.df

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
        return self._bound(probability)

    def confidence_sets(self, level: float) -> list[Intervals]:
        lows, highs = (self.bound(p, "debiased") for p in ((1 - level) / 2, (1 + level) / 2))
        return [[(float(low), float(high))] for low, high in zip(lows, highs, strict=True)]

    def stderr(self, level: float) -> Array:
        bounded = self.is_bounded((1 + level) / 2)
        return self._stderr() if bounded else np.full(len(self.names), np.inf)

    def pvalues(self, level: float) -> Array:
        """For each parameter, the smallest 1 − level whose confidence set leaves out zero."""
        scores = SimulatedCDF(self.debiased_errors, self.df)._to_scores(self.debiased)
        return np.maximum(2 * t_cdf(-np.abs(scores), self.df), self._weakness)

    def wald(self, restrictions: Array, values: Array) -> tuple[float, float]:
        """The χ² statistic and p-value of restrictions @ θ = values."""
        gap, covariance = self._under_null(restrictions, values)
        root, independent = whitener(restrictions @ covariance @ restrictions.T)
        if not independent.all():
            raise ValueError("The restrictions are linearly dependent. Remove the redundant ones.")
        statistic = float(np.sum((root @ gap) ** 2))
        df = self.df[np.any(restrictions != 0, axis=0)].min()
        return statistic, max(wald_pvalue(statistic, len(gap), df), self._weakness)

    def widened(self, covariance: Array, rng: np.random.Generator) -> Self:
        """With an independent source of error added."""
        pair = self.errors, self.debiased_errors
        errors, debiased = (e + draw_normal(covariance, len(e), rng).T for e in pair)
        return replace(self, errors=errors, debiased_errors=debiased)

    def _bound(self, probability: float) -> Array:
        return self.debiased - SimulatedCDF(self.debiased_errors, self.df).quantile(1 - probability)

    def _stderr(self) -> Array:
        errors = self.debiased_errors
        if not self.joint_pairs:
            return errors.std(axis=0, ddof=1)
        # Slopes taken at an estimated first stage already carry its quadratic noise. The part
        # that a pair shares would count it again.
        return np.sqrt(np.mean((errors[:-1:2] - errors[1::2]) ** 2, axis=0)) / 2

    def _under_null(self, restrictions: Array, values: Array) -> tuple[Array, Array]:
        return restrictions @ self.debiased - values, np.atleast_2d(np.cov(self.debiased_errors.T))

    @property
    def _weakness(self) -> float:
        return float(2 * t_cdf(-max(self.strength, 0), self.df[0]))


def wald_pvalue(statistic: float, n_restrictions: int, df: float) -> float:
    """χ², or with finite `df`, Hotelling's F."""
    if np.isinf(df):
        return float(special.chdtrc(n_restrictions, statistic))
    rest = max(df - n_restrictions + 1, 1.0)
    return float(special.fdtrc(n_restrictions, rest, statistic * rest / (df * n_restrictions)))
