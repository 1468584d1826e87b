"""Intervals from a covariance and Student's t."""

from dataclasses import dataclass, field, replace
from typing import Any, Self, cast

import numpy as np

from ..._dependence import Freedom
from ..._numerics import Array
from ..._storage import record
from .estimates import Estimates, combined_covariance, in_order_of
from .simulated_cdf import normal_scores, t_bound, t_cdf, t_quantile


@record("student estimates")
@dataclass(frozen=True)
class StudentEstimates(Estimates):
    """Its draws only depict the covariance."""

    covariance: Array = field(default=cast(Any, None))
    is_closed_form = True

    def pvalues(self, level: float) -> Array:
        scores = self.debiased / np.maximum(self._stderr(), 1e-150)
        return np.maximum(2 * t_cdf(-np.abs(scores), self.df), self.least_pvalues)

    def covariance_of(self, method: str = "debiased") -> Array:
        return self.covariance if method == "debiased" else super().covariance_of(method)

    def marginal_errors(self) -> tuple[Array, Array]:
        n_draws, count = self.debiased_errors.shape
        ordered = np.column_stack([self.ordered_errors(j, n_draws) for j in range(count)])
        return in_order_of(self.debiased_errors, ordered), np.full(count, np.inf)

    def ordered_errors(self, j: int, n_draws: int) -> Array:
        probabilities = t_cdf(normal_scores(n_draws), np.inf)
        return t_quantile(probabilities, self.df[j]) * np.sqrt(self.covariance[j, j])

    def combined(self, weights: Array, freedom: Freedom) -> "StudentEstimates":
        covariance = combined_covariance(self.covariance, weights)
        return StudentEstimates(**vars(super().combined(weights, freedom)), covariance=covariance)

    def widened(self, covariance: Array, rng: np.random.Generator) -> Self:
        return replace(super().widened(covariance, rng), covariance=self.covariance + covariance)

    def raised(self, covariance: Array) -> Self:
        return replace(self, covariance=self.covariance + covariance)

    def _bound(self, probability: float) -> Array:
        return t_bound(self.debiased, self._stderr(), self.df, probability)

    def _stderr(self) -> Array:
        return np.sqrt(np.diag(self.covariance))

    def _under_null(self, restrictions: Array, values: Array) -> tuple[Array, Array]:
        return (
            restrictions @ self.debiased - values,
            restrictions @ self.covariance @ restrictions.T,
        )
