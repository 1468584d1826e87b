"""The route for one parameter, fitted in logs: a normal interval, with a simulated mean."""

from collections.abc import Callable

import numpy as np

from ..._dependence import Term
from ..._numerics import Array, Stream, stream
from ..._second_stage import Problem
from ..debiasing import check_dominance, locate, monte_carlo_errors, report_invalid, valid_draws
from ..intervals.log_normal import LogNormalEstimates
from ..stages import Solution, Stages

_MAX_LOG_BIAS = 100


def infer_in_logs(
    stages: Stages, debias: str, stacked: Callable[[Problem, Array], Term], at_corrected: bool
) -> Solution:
    """`stacked` gives the rows of the sandwich of both stages, which may be taken again."""
    problem, settings = stages.solve(), stages.settings

    def stderr_at(params: Array) -> float:
        variance = problem.dependence.joint([stacked(problem, params)])[0, 0]
        return float(np.sqrt(variance) / problem.hessian(params)[0, 0])

    hessian, stderr = problem.hessian(problem.params)[0, 0], stderr_at(problem.params)
    draws = stages.first.sampler.draw([], settings.n_draws, stream(settings.seed, Stream.DRAWS))
    shifts = problem.changes(problem.params, draws, settings).T / hessian
    valid, n_failed = valid_draws(shifts, paired=True)
    report_invalid(n_failed, settings.n_draws)
    shifts = shifts[valid]
    if debias == "mean":
        check_dominance(shifts, stderr * np.array([[-1.5], [1.5]]))
    if abs(bias := float(locate(shifts, debias)[0])) > _MAX_LOG_BIAS:
        raise ValueError("Extreme draws make the correction overflow. Use debias='median'.")
    with np.errstate(all="ignore"):
        again = stderr_at(problem.params - bias) if at_corrected else stderr
    # An extreme correction can end where the likelihood is not concave.
    stderrs = stderr, again if 0 < again < np.inf else stderr
    estimates = LogNormalEstimates.of(problem, bias, stderrs, len(shifts))
    found = monte_carlo_errors(estimates, shifts * estimates.debiased, debias)
    return Solution(
        estimates=estimates, findings={"n_invalid_draws": n_failed, **found}, debias=debias,
        method="normal in log theta: stacked sandwich, simulated mean",
        plug_in=estimates.plug_in, debiased=estimates.debiased, reported=[0],
    )  # fmt: skip
