"""An estimate from a labelled subsample that needs no exclusion restriction."""

from dataclasses import replace

import numpy as np

from ..._numerics import Stream, stream, whitener
from ..debiasing import monte_carlo_errors
from ..stages import Solution, Stages
from .exclusion import LabelledFit, has_labelled_subsample
from .simulated_route import simulate


def debias_by_labels(stages: Stages) -> Solution:
    """θ = θ̂(true, labelled) + W [θ̂(predicted, all) − θ̂(predicted, labelled)], W optimal.

    The bracket estimates zero however wrong the predictions are, and the first stage's noise
    cancels in it.
    """
    sample, first, settings = stages.sample, stages.first, stages.settings
    if not has_labelled_subsample(stages):
        raise ValueError(
            "debias='labelled' needs plug_in='prediction' and a generated column that is "
            "observed in some of y's rows and missing in others, with missing='by_stage'."
        )
    if first.sampler.resamples_rows:
        raise ValueError(
            "debias='labelled' needs predictions that have not seen their own row's label. "
            "Use CrossFit in place of Bootstrap."
        )
    problem = stages.solve()
    try:
        true = LabelledFit(stages, problem, sample.generated, sample.first)
    except ValueError as error:
        raise ValueError(f"On the labelled rows alone: {error}") from error
    plain = simulate(stages, problem, "mean", true)[0]
    held_out = first.prediction - (0 if first.own_pull is None else first.own_pull(False))
    everywhere, labelled = (
        LabelledFit(stages, problem, held_out, rows) for rows in (sample.second, sample.first)
    )

    terms = [fit.term for fit in (true, everywhere, labelled)]
    joint = problem.dependence.joint(terms)
    base = np.hstack([true.readout, 0 * everywhere.readout, 0 * labelled.readout])
    gap = np.hstack([0 * true.readout, everywhere.readout, -labelled.readout])
    root, _ = whitener(gap @ joint @ gap.T)
    weight = -base @ joint @ gap.T @ root.T @ root
    sums = problem.dependence.draw(terms, settings.n_draws, stream(settings.seed, Stream.LABELLED))
    debiased = true.full.copy()
    debiased[problem.reported] += weight @ (everywhere.estimate - labelled.estimate)
    errors, df = ((base + weight @ gap) @ np.vstack(sums)).T, true.problem.freedom().df
    estimates = replace(
        plain.estimates,
        debiased=debiased[problem.reported],
        debiased_errors=errors,
        df=df,
        overlap=None,
    )
    findings = plain.findings | monte_carlo_errors(estimates, 0 * errors)
    return replace(
        plain, estimates=estimates, findings=findings, debiased=debiased, debias="labelled",
        method="predict, then debias by the labels",
    )  # fmt: skip
