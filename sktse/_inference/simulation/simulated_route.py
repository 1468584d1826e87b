"""The general route: one correction step, and quantiles of the draws."""

from dataclasses import replace

import numpy as np

from ..._first_stage import Draws
from ..._second_stage import Problem
from ..stages import Solution, Stages
from ..trust import check_independence, check_learner_noise
from .exclusion import LabelledFit, exclusion_test, fit_on_labels
from .simulator import Simulator
from .strength import first_stage_f, simulated_strength


def infer_by_simulation(stages: Stages, debias: str) -> Solution:
    sampler, problem = stages.first.sampler, stages.solve()
    if (
        debias == "mean"
        and stages.sample.dependence.is_papers_setting
        and not sampler.resamples_rows
    ):
        problem = problem.model_implied()
    step = "mean" if debias == "auto" else debias
    solution, draws = simulate(stages, problem, step, fit_on_labels(stages, problem))
    if not problem.is_linear:
        check_learner_noise(stages.first.calibration)
    if sampler.assumes_independence and stages.layout.is_prediction:
        check_independence(problem)
    if (found := simulated_strength(problem, draws, sampler.is_paired, stages.settings)) is None:
        return solution
    strength, limit = stages.judge(found[0], bounds=debias == "auto")
    estimates, findings = replace(solution.estimates, strength=limit), {"strength": strength}
    return replace(
        solution, estimates=estimates, findings=solution.findings | findings, noise_share=found[1]
    )


def simulate(
    stages: Stages, problem: Problem, debias: str, labelled: LabelledFit | None
) -> tuple[Solution, Draws]:
    """The simulation, with the exclusion test if there is a fit on `labelled` rows."""
    sample, first = stages.sample, stages.first
    extra = [] if labelled is None else [labelled.term.scatter(sample.second)]
    independent = first.sampler.assumes_independence
    max_df = np.inf if independent else sample.dependence.take(sample.first).max_df
    solution, last = Simulator(problem, first, sample.second, stages.settings).solve(
        debias, extra, max_df
    )
    findings = solution.findings | {"first_stage_f": first_stage_f(first.projection, sample)}
    if labelled is not None:
        n_tested = len(stages.layout.varying if stages.second._index_model else problem.names)
        findings |= exclusion_test(solution.estimates, labelled, last.extra[0], n_tested)
    return replace(solution, findings=findings), last.draws
