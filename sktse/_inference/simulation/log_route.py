"""The route for one parameter, fitted in logs: a normal interval, with a simulated mean."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._dependence import Freedom, Term
from ..._numerics import Array, Settings, Stream, stream
from ..._second_stage import Problem
from ..debiasing import BiasDraws, locate, valid_draws
from ..intervals.estimates import Estimates
from ..intervals.log_normal import LogNormalEstimates
from ..intervals.simulated_cdf import normal_scores
from ..linearisation import Influence, Linearisation
from ..refinements import Refinement, shared_fields
from ..solution import RouteResult
from ..stages import Stages

_MAX_LOG_BIAS = 100


@dataclass(frozen=True, kw_only=True)
class LogNormalInterval(Refinement):
    plug_in_stderr: float  # of its log
    stderr: float
    n_draws: int

    def estimates(self, fit: Linearisation, settings: Settings, added: Array) -> Estimates:
        def values(stderr: float) -> Array:
            logs = np.clip(-stderr * normal_scores(self.n_draws), -200, 200)
            return fit.debiased * np.exp(logs)[:, None]

        return LogNormalEstimates(
            **shared_fields(fit),
            errors=fit.plug_in - values(self.plug_in_stderr),
            debiased_errors=fit.debiased - values(self.stderr),
            log_stderr=self.stderr,
            plain_log_stderr=self.plug_in_stderr,
        )


def infer_in_logs(
    stages: Stages, debias: str, stacked: Callable[[Problem, Array], Term], at_corrected: bool
) -> RouteResult:
    """`stacked` gives the rows of the sandwich of both stages, which may be taken again."""
    problem = stages.problem
    settings = stages.settings
    hessian = problem.hessian(problem.params)[0, 0]
    scores = stacked(problem, problem.params)

    def stderr_of(scores: Term, hessian: float) -> float:
        spread = Influence([(scores, np.eye(1))], problem.dependence).covariance()[0, 0]
        return float(np.sqrt(spread) / hessian)

    draws = stages.first.sampler.draw([], settings.n_draws, stream(settings.seed, Stream.DRAWS))
    shifts = problem.changes(problem.params, draws, settings).T / hessian
    valid, n_failed = valid_draws(shifts, paired=True)
    shifts = shifts[valid]
    if abs(bias := float(locate(shifts, debias)[0])) > _MAX_LOG_BIAS:
        raise ValueError("Extreme draws make the correction overflow. Use debias='median'.")
    corrected = problem.params - bias
    stderr = again = stderr_of(scores, hessian)
    if at_corrected:
        with np.errstate(all="ignore"):
            again = stderr_of(stacked(problem, corrected), problem.hessian(corrected)[0, 0])

    plug_in = np.exp(problem.params)
    debiased = np.exp(corrected)
    fit = Linearisation(
        names=problem.names,
        has_intercept=False,
        n_rows=problem.n_rows,
        n_parameters=1,
        plug_in=plug_in,
        debiased=debiased,
        freedom=Freedom(np.full(1, np.inf), None),
        dependence=problem.dependence,
        raw_influence=Influence([(scores, plug_in[:, None] / hessian)], problem.dependence),
        influence=None,
        has_sandwich=False,
    )
    refinement = LogNormalInterval(
        plug_in_stderr=stderr,
        # An extreme correction can end where the likelihood is not concave.
        stderr=again if 0 < again < np.inf else stderr,
        n_draws=len(shifts),
        bias_draws=BiasDraws(
            shifts=shifts * debiased,
            debias=debias,
            n_failed=n_failed,
            n_draws=settings.n_draws,
            spread=stderr * debiased,
        ),
    )
    return RouteResult(
        fit=fit,
        refinement=refinement,
        debias=debias,
        method="normal in log theta: stacked sandwich, simulated mean",
        plug_in=plug_in,
        debiased=debiased,
        reported=[0],
        route="copula",
        findings={"n_invalid_draws": n_failed},
    )
