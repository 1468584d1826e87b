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
    plain_log_stderr: float | None = None  # of the plug-in estimate, if it differs
    is_closed_form = True

    @classmethod
    def of(cls, problem: Problem, bias: float, stderrs: tuple[float, float], n_draws: int) -> Self:
        """`stderrs` are the plug-in estimate's and the debiased one's."""
        plug_in, debiased = np.exp([problem.params, problem.params - bias])
        logs = np.clip(np.multiply.outer(stderrs, -normal_scores(n_draws)), -200, 200)
        before, after = debiased * np.exp(logs)[:, :, None]
        return cls(
            problem.names, has_intercept=False, n_rows=problem.n_rows, plug_in=plug_in,
            debiased=debiased, errors=plug_in - before, debiased_errors=debiased - after,
            df=np.full(1, np.inf), log_stderr=stderrs[1], plain_log_stderr=stderrs[0],
        )  # fmt: skip

    def bound(self, probability: float, method: str) -> Array:
        centre = self.plug_in if method == "normal" else self.debiased
        stderr = (method != "debiased" and self.plain_log_stderr) or self.log_stderr
        with np.errstate(over="ignore"):
            return centre * np.exp(stderr * t_quantile(probability, self.df))

    def stderr(self, level: float) -> Array:
        return self.debiased * self.log_stderr

    def pvalues(self, level: float) -> Array:
        """No interval reaches zero, which is outside the model."""
        return np.zeros(1)
