"""Intervals from a covariance and Student's t."""

from dataclasses import dataclass, field, replace
from typing import Any, Self, cast

import numpy as np

from ..._numerics import Array
from ..._storage import record
from .estimates import Estimates
from .simulated_cdf import t_cdf, t_quantile


@record("student estimates")
@dataclass(frozen=True)
class StudentEstimates(Estimates):
    """Its draws only depict the covariance."""

    covariance: Array = field(default=cast(Any, None))
    is_closed_form = True

    def pvalues(self, level: float) -> Array:
        return 2 * t_cdf(-np.abs(self.debiased) / np.maximum(self._stderr(), 1e-150), self.df)

    def widened(self, covariance: Array, rng: np.random.Generator) -> Self:
        return replace(super().widened(covariance, rng), covariance=self.covariance + covariance)

    def _bound(self, probability: float) -> Array:
        return self.debiased + t_quantile(probability, self.df) * self._stderr()

    def _stderr(self) -> Array:
        return np.sqrt(np.diag(self.covariance))

    def _under_null(self, restrictions: Array, values: Array) -> tuple[Array, Array]:
        return (
            restrictions @ self.debiased - values,
            restrictions @ self.covariance @ restrictions.T,
        )
