"""The general route: one correction step, and quantiles of the draws."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..._dependence import Freedom
from ..._numerics import Array, whitener
from ..._second_stage import Problem
from ..intervals.estimates import wald_pvalue
from ..linearisation import linearise
from ..solution import RouteResult
from ..stages import Stages
from .exclusion import ExclusionTest
from .simulator import Simulator
from .strength import Strength, first_stage_f, simulated_strength

ROOT_METHOD = "the root of the corrected score; joint draws of both stages"


def infer_by_simulation(stages: Stages, debias: str) -> RouteResult:
    sampler = stages.first.sampler
    problem = stages.problem
    if debias == "mean" and stages.sample.dependence.is_papers_setting:
        problem = problem.in_papers_setting(independent=not sampler.resamples_rows)
    simulator = simulator_of(stages, problem)
    exclusion = ExclusionTest.of(stages, problem)
    step = "mean" if debias == "auto" else debias
    correction = simulator.correct(step, exclusion.terms if exclusion else ())
    freedom = freedom_of(stages, problem)
    fit = linearise(stages.problem, sampler, stages.sample, correction.debiased, freedom=freedom)
    result = simulator.result(correction, fit)

    findings = result.findings | first_stage_f(stages.first.projection, stages.sample)
    findings |= endogeneity(problem, freedom)
    findings |= exclusion.findings(correction, freedom) if exclusion else {}
    found = simulated_strength(problem, correction.last.draws, sampler.is_paired, stages.settings)
    if found is None:
        return replace(result, findings=findings)
    strength, limit = stages.judge(found.strengths.min(), bounds=debias in ("auto", "root"))
    limits: float | Array = limit
    driving = problem.varying_positions
    if 0 < limit < np.inf and driving is not None and len(found.strengths) == len(driving):
        limits = _coefficients_strengths(correction.quantiles.errors, driving, found)
    return replace(
        result,
        refinement=replace(correction.quantiles, strength=limits),
        findings=findings | {"strength": strength},
        noise_share=found.noise_share,
    )


class PlugInDraws(NamedTuple):
    """What the draws at the plug-in estimate give a route that debiases in another way."""

    errors: Array
    findings: dict[str, Any]
    noise_share: float


def simulate_plug_in(stages: Stages) -> PlugInDraws:
    problem = stages.problem
    simulator = simulator_of(stages, problem)
    at_estimate = simulator.at_estimate
    findings: dict[str, Any] = {"n_invalid_draws": at_estimate.n_failed}
    errors = simulator.plug_in_errors()
    exclusion = ExclusionTest.of(stages, problem)
    if exclusion or stages.first.sampler.assumes_independence:  # each needs a second pass
        correction = simulator.correct("mean", exclusion.terms if exclusion else ())
        errors = correction.quantiles.errors
        findings |= exclusion.findings(correction, freedom_of(stages, problem)) if exclusion else {}
    is_paired = stages.first.sampler.is_paired
    found = simulated_strength(problem, at_estimate.draws, is_paired, stages.settings)
    return PlugInDraws(errors, findings, found.noise_share if found else 0.0)


def simulator_of(stages: Stages, problem: Problem) -> Simulator:
    return Simulator(problem, stages.first, stages.sample.second, stages.settings)


def freedom_of(stages: Stages, problem: Problem) -> Freedom:
    """The second stage's, and no more than the clusters of a first stage that is drawn with it."""
    if stages.first.sampler.assumes_independence:
        return problem.freedom()
    return problem.freedom().at_most(stages.sample.dependence.take(stages.sample.first).max_df)


def endogeneity(problem: Problem, freedom: Freedom) -> dict[str, float]:
    """A test that the residuals do not matter, in which case the first stage's noise does not."""
    if not problem.data.layout.is_residual or (tested := problem.varying_positions) is None:
        return {}
    inverse_hessian = problem.readout()[tested]
    scores = problem.score_term(problem.params)
    root, _ = whitener(problem.dependence.covariance([(scores, inverse_hessian)]))
    slopes = problem.to_user(problem.params)[problem.reported][tested]
    statistic = float(np.sum((root @ slopes) ** 2))
    pvalue = wald_pvalue(statistic, len(tested), freedom.df[tested].min())
    return {"endogeneity_statistic": statistic, "endogeneity_pvalue": pvalue}


def _coefficients_strengths(errors: Array, driving: list[int], found: Strength) -> Array:
    """Each coefficient's identification strength, shape (n_params,).

    It is a direction's strength over that direction's share in its variance, at the least.
    """
    along = np.linalg.solve(found.directions, errors[:, driving].T)
    shares = np.corrcoef(along, errors.T)[: len(along), len(along) :] ** 2
    return np.min(found.strengths[:, None] / np.maximum(shares, 1e-9), axis=0)
