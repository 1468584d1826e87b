"""Estimates, with intervals from the quantiles of their simulated errors."""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
from scipy import special

from ..._dependence import Freedom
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
        errors, df = (self.debiased_errors, self.draw_df) if debiased else (self.errors, self.df)
        count = self.n_coefficients
        return SimulatedCDF(np.sqrt(self.n_rows) * errors[:, :count], df[:count])

    @property
    def draw_df(self) -> Array:
        """By how much the debiased draws are yet to be widened."""
        return self.df

    def is_bounded(self, probability: float) -> Array:
        """Whether the first stage is strong enough for each debiased bound at this probability."""
        return self.strength > np.abs(t_quantile(probability, self._strength_df))

    def bound(self, probability: float, method: str) -> Array:
        """The value that each true parameter lies below, with this confidence."""
        if method == "normal":
            return self.plug_in + t_quantile(probability, self.df) * self.errors.std(axis=0, ddof=1)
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
        return np.maximum(2 * t_cdf(-np.abs(scores), self.df), self._floors)

    def wald(self, restrictions: Array, values: Array) -> tuple[float, float]:
        """The χ² statistic and p-value of restrictions @ θ = values."""
        gap, covariance = self._under_null(restrictions, values)
        (root, independent), count = whitener(covariance), len(restrictions)
        if not independent[:count].all():
            raise ValueError("The restrictions are linearly dependent. Remove the redundant ones.")
        statistic = float(np.sum((root @ gap) ** 2))
        involved = np.any(restrictions != 0, axis=0)
        df = self.df[involved].min()
        if self.overlap is not None:
            df = Freedom(self.df, self.overlap).joint(involved, count)
        return statistic, max(wald_pvalue(statistic, count, df), self._floors[involved].max())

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
        covariance = np.atleast_2d(np.cov(self.debiased_errors.T))
        return restrictions @ self.debiased - values, restrictions @ covariance @ restrictions.T

    @property
    def _floors(self) -> Array:
        """The p-values below which a confidence set is the whole line."""
        return 2 * t_cdf(-np.maximum(self.strength, 0), self._strength_df)

    @property
    def _strength_df(self) -> Array:
        return self.df if np.ndim(self.strength) else np.full(len(self.df), self.df[0])


def wald_pvalue(statistic: float, n_restrictions: int, df: float) -> float:
    """χ², or with finite `df`, Hotelling's F."""
    if np.isinf(df):
        return float(special.chdtrc(n_restrictions, statistic))
    rest = max(df - n_restrictions + 1, 1.0)
    return float(special.fdtrc(n_restrictions, rest, statistic * rest / (df * n_restrictions)))
