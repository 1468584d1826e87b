"""Inference for a positive parameter whose log is asymptotically normal."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ..._numerics import Array
from ..._second_stage import Problem
from ..._storage import record
from .estimates import Estimates
from .simulated_cdf import normal_scores, t_quantile


@record("log-normal estimates")
@dataclass(frozen=True)
class LogNormalEstimates(Estimates):
    """Intervals are normal in logs, with a simulated mean: the paper's corollary on normality."""

    log_stderr: float = 0.0
    is_closed_form = True

    @classmethod
    def of(cls, problem: Problem, bias: float, stderr: float, n_draws: int) -> Self:
        plug_in, debiased = np.exp([problem.params, problem.params - bias])
        truths = debiased * np.exp(np.clip(-stderr * normal_scores(n_draws), -200, 200))[:, None]
        return cls(
            problem.names, has_intercept=False, n_rows=problem.n_rows, plug_in=plug_in,
            debiased=debiased, errors=plug_in - truths, debiased_errors=debiased - truths,
            df=np.full(1, np.inf), log_stderr=stderr,
        )  # fmt: skip

    def bound(self, probability: float, method: str) -> Array:
        centre = self.plug_in if method == "normal" else self.debiased
        with np.errstate(over="ignore"):
            return centre * np.exp(self.log_stderr * t_quantile(probability, self.df))

    def stderr(self, level: float) -> Array:
        return self.debiased * self.log_stderr

    def pvalues(self, level: float) -> Array:
        """No interval reaches zero, which is outside the model."""
        return np.zeros(1)
