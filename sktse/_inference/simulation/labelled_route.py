"""An estimate from a labelled subsample that needs no exclusion restriction."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy import linalg

from ..._checks import listing
from ..._numerics import Array, Stream, stream, whitener
from ..._warnings import ExclusionWarning, collect_warnings, warn
from ..anchoring import PartialFit, ThreeFits
from ..intervals.estimates import Estimates
from ..linearisation import Influence, linearise
from ..refinements import SimulatedQuantiles
from ..solution import RouteResult
from ..stages import Stages
from .exclusion import ExclusionTest, fit_on_labels, fit_on_rows, has_labelled_subsample
from .simulated_route import freedom_of, simulator_of
from .strength import first_stage_f


def debias_by_labels(stages: Stages, debias: str) -> RouteResult:
    """The three fits of `anchoring`, in whose bracket the first stage's noise cancels."""
    sample = stages.sample
    problem = stages.problem
    try:
        true = fit_on_labels(stages)
    except ValueError as error:
        raise ValueError(f"On the labelled rows alone: {error}") from error
    debiased, influence = _anchored(stages, true)
    rng = stream(stages.settings.seed, Stream.LABELLED)

    # The simulation gives the plug-in estimate's draws, and the test of its restriction.
    simulator = simulator_of(stages, problem)
    exclusion = ExclusionTest(stages, true)
    correction = simulator.correct("mean", exclusion.terms)
    two_stage = freedom_of(stages, problem)
    findings = {
        "n_invalid_draws": max(simulator.at_estimate.n_failed, correction.last.n_failed),
        **first_stage_f(stages.first.projection, sample),
        **exclusion.findings(correction, two_stage),
    }

    def among_all_rows() -> Influence:
        parts = [(term.scatter(sample.second), readout) for term, readout in influence.parts]
        return Influence(parts, sample.dependence)

    freedom = true.problem.freedom()._replace(overlap=None, shortfalls=two_stage.shortfalls)
    fit = linearise(problem, stages.first.sampler, sample, debiased, freedom=freedom)
    return RouteResult(
        fit=replace(fit, influence=among_all_rows),
        refinement=SimulatedQuantiles(
            errors=correction.quantiles.errors,
            debiased_errors=influence.draw(stages.settings.n_draws, rng),
            joint_pairs=simulator.has_joint_pairs,
        ),
        debias=debias,
        method="predict, then debias by the labels",
        plug_in=problem.to_user(problem.params),
        debiased=debiased,
        reported=problem.reported,
        findings=findings,
        problem=problem,
    )


def _anchored(stages: Stages, true: PartialFit) -> tuple[Array, Influence]:
    """Every parameter's estimate, and the influence on those reported; W is optimal."""
    first = stages.first
    problem = stages.problem
    held_out = first.prediction - (0 if first.own_pull is None else first.own_pull(False))
    fits = ThreeFits(
        true,
        predicted=fit_on_rows(stages, held_out, stages.sample.first),
        everywhere=fit_on_rows(stages, held_out, stages.sample.second),
    )

    # The covariance of the fit on the labels, followed by the bracket. It is taken in
    # coordinates in which the estimates are not nearly collinear, as calendar years make them.
    count = len(true.names)
    back = linalg.qr(true.readout.T, mode="economic")[1].T
    forth = linalg.solve_triangular(back, np.eye(count), lower=True)
    on_labels, on_bracket = np.split(linalg.block_diag(forth, forth), 2, axis=1)
    labels, *bracket = fits.influence(np.eye(count), problem.dependence).parts
    both = Influence([labels], problem.dependence).mapped(on_labels)
    both += Influence(bracket, problem.dependence).mapped(on_bracket)
    covariance = both.covariance()
    root, _ = whitener(covariance[count:, count:])
    weight = -back @ covariance[:count, count:] @ root.T @ root @ forth

    debiased = true.problem.to_user(true.problem.params).copy()
    debiased[problem.reported] += weight @ fits.gap()
    return debiased, fits.influence(weight, problem.dependence)


def warn_of_choice(stages: Stages, result: RouteResult, estimates: Estimates) -> None:
    """The data cannot say which of two assumptions holds, and the test has too little power."""
    if not (result.is_automatic and has_labelled_subsample(stages)):
        return
    other = "no estimate"
    with suppress(ValueError), collect_warnings():
        anchored, _ = _anchored(stages, fit_on_labels(stages))
        other = f"about {anchored[result.reported[0]]:.4g}"
    pvalue = result.findings.get("exclusion_pvalue")
    test = "" if pvalue is None else f" (their difference has p = {pvalue:.2g})"
    warn(
        f"{listing(stages.sample.generated_names)} is labelled in only some rows, and the data "
        f"cannot say which estimate of {estimates.names[0]!r} is right{test}. This one, "
        f"{estimates.debiased[0]:.4g}, is wrong if the predictors reach y other than through the "
        "generated column, as a model's labels of text nearly always do. Then use "
        f"PredictionPowered, or debias='labelled', which gives {other}. That is wrong if the "
        "column is endogenous, or a noisy sign of what matters; then keep this one, by passing "
        f"debias={result.debias!r}.",
        ExclusionWarning,
    )
