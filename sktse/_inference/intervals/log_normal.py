"""Inference for a positive parameter whose log is asymptotically normal."""

from dataclasses import dataclass

import numpy as np

from ..._numerics import Array
from ..._storage import record
from .estimates import Estimates
from .simulated_cdf import t_quantile


@record("log-normal estimates")
@dataclass(frozen=True)
class LogNormalEstimates(Estimates):
    """Intervals are normal in logs, with a simulated mean: the paper's corollary on normality."""

    log_stderr: float = 0.0
    plain_log_stderr: float | None = None  # of the plug-in estimate, if it differs
    is_closed_form = True

    def bound(self, probability: float, method: str) -> Array:
        centre = self.plug_in if method == "normal" else self.debiased
        stderr = (method != "debiased" and self.plain_log_stderr) or self.log_stderr
        with np.errstate(over="ignore"):
            return centre * np.exp(stderr * t_quantile(probability, self.df))

    def stderr(self, level: float) -> Array:
        return self.debiased * self.log_stderr

    def covariance_of(self, method: str = "debiased") -> Array:
        if method != "debiased":
            return super().covariance_of(method)
        return np.diag((self.debiased * self.log_stderr) ** 2)

    def pvalues(self, level: float) -> Array:
        """No interval reaches zero, which is outside the model."""
        return np.zeros(1)
