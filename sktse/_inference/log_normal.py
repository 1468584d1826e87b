"""Inference for a positive parameter whose log is asymptotically normal."""

from dataclasses import dataclass

import numpy as np

from .._numerics.matrix import Array
from .distribution import normal_scores, t_quantile
from .estimates import Estimates


@dataclass
class LogNormalEstimates(Estimates):
    """Intervals are normal in logs, with a simulated mean: the paper's corollary on normality."""

    log_stderr: float = 0.0

    @classmethod
    def of(
        cls, name: str, n_rows: int, log_estimate: float, bias: float, stderr: float, n_draws: int
    ) -> "LogNormalEstimates":
        plug_in, debiased = np.exp([[log_estimate], [log_estimate - bias]])
        truths = debiased * np.exp(np.clip(-stderr * normal_scores(n_draws), -200, 200))[:, None]
        errors = plug_in - truths, debiased - truths
        df = np.full(1, np.inf)
        return cls([name], False, n_rows, plug_in, debiased, *errors, df, log_stderr=stderr)

    def bound(self, probability: float, method: str) -> Array:
        centre = self.plug_in if method == "normal" else self.debiased
        with np.errstate(over="ignore"):
            return centre * np.exp(self.log_stderr * t_quantile(probability, self.df))

    def stderr(self, level: float) -> Array:
        return self.debiased * self.log_stderr

    def pvalues(self, level: float) -> Array:
        """No interval reaches zero, which is outside the model."""
        return np.zeros(1)
