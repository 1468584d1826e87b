"""A prediction that is not least squares, as the observed column's instrument.

As a regressor it is right only if the first stage's model is. As an instrument it need not be.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np

from ..._dependence import Freedom
from ..._first_stage import Projection
from ..._numerics import Array, Matrix
from ..._solvers import least_squares
from ..intervals.inversion import ScoreInversion
from ..linearisation import linearise
from ..refinements import InvertedScore, at_root
from ..simulation.simulated_route import ROOT_METHOD, simulate_plug_in
from ..solution import RouteResult
from ..stages import Stages
from .iv_draws import IVDraws
from .iv_tests import f_statistics
from .linear_route import METHOD, linearise_form, same_rows, solve_linear_iv
from .root import CorrectedScore, Root
from .same_rows import SameRows


class _LeftOut(NamedTuple):
    """Linear IV on the prediction, less each row's pull on its own."""

    form: SameRows
    root: Root
    freedom: Freedom
    findings: dict[str, Any]
    weakest: float

    def refinement(self, errors: Array) -> InvertedScore:
        inversion = ScoreInversion(self.root.values, self.root.blocks)
        return InvertedScore(
            errors=errors, inversion=inversion, weakest=self.weakest, influence=self.root.influence
        )


def infer_with_instrument(stages: Stages, debias: str) -> RouteResult:
    """The plug-in estimate is 2SLS, with the prediction as it is for the instrument."""
    form, reported = same_rows(stages, _calibrated(stages, stages.first.prediction))
    if debias != "root":
        return solve_linear_iv(stages, debias, form, reported)
    left_out = _leave_rows_out(stages, len(stages.layout.exogenous.names))
    theta = left_out.root.theta
    fit = linearise_form(
        stages.layout,
        form,
        reported,
        theta,
        freedom=left_out.freedom,
        influence=at_root(left_out.root.influence, left_out.root.theta),
    )
    return RouteResult(
        fit=fit,
        refinement=left_out.refinement(IVDraws(form, stages.settings).errors(form.plug_in)),
        debias=debias,
        method=METHOD,
        plug_in=form.with_controls(form.plug_in),
        debiased=form.with_controls(theta),
        reported=reported,
        findings=left_out.findings,
        noise_share=form.noise_share,
    )


def invert_with_model_as_instrument(stages: Stages, debias: str) -> RouteResult:
    """The plug-in estimate has the prediction as a regressor, and the debiased one does not."""
    problem = stages.problem
    simulated = simulate_plug_in(stages)
    n_controls = len(stages.layout.exogenous.names) - len(problem.dropped_columns)
    left_out = _leave_rows_out(stages, n_controls)
    debiased = left_out.form.with_controls(left_out.root.theta)
    freedom = left_out.freedom
    fit = linearise(problem, stages.first.sampler, stages.sample, debiased, freedom=freedom)
    return RouteResult(
        fit=replace(fit, influence=at_root(left_out.root.influence, left_out.root.theta)),
        refinement=left_out.refinement(simulated.errors),
        debias=debias,
        method=ROOT_METHOD,
        plug_in=problem.to_user(problem.params),
        debiased=debiased,
        reported=problem.reported,
        findings=simulated.findings | left_out.findings,
        problem=problem,
        noise_share=simulated.noise_share,
    )


def _calibrated(stages: Stages, instruments: Array) -> Projection:
    """The generated columns' regression on the second stage's own columns and `instruments`."""
    sample = stages.sample
    exogenous = stages.layout.exogenous
    solver = least_squares(
        Matrix.of(exogenous.transform(sample.table), instruments), sample.weights
    )
    n_controls = int(solver.kept[: len(exogenous.names)].sum())
    residuals = sample.dependence.adjust(solver.residuals(sample.generated), solver)
    noise = stages.first.projection.noise if stages.first.projection else 0.0
    return Projection(solver, exogenous, n_controls, residuals, noise=noise)


def _leave_rows_out(stages: Stages, n_controls: int) -> _LeftOut:
    """Each row's pull on its own prediction is taken out first, as linear IV takes it out."""
    first = stages.first
    m = len(stages.layout.varying)
    if first.projection is None:
        n_instruments = max((first.n_parameters or 0) - n_controls, m)
    else:
        n_instruments = max(first.projection.solver.rank - first.projection.n_controls, m)
    surplus = 1 - m / n_instruments
    pull = cast(Callable[[bool], Array], first.own_pull)(True)
    projection = _calibrated(stages, first.prediction - surplus * pull)
    form, _ = same_rows(stages, projection)

    # Each row's noise is in the others' instruments, which adds about (tr S)² / k to the variance.
    solver = projection.solver
    slopes = solver.to_design(solver.coefficients(stages.sample.generated))[-m:]
    traces = (pull @ slopes).T @ form.errors()
    variances = form.variances()
    variances[..., :m, :m] += surplus * np.einsum("ui,vj->ijuv", traces, traces) / n_instruments
    score = CorrectedScore(form, variances)
    judged = replace(stages, first=replace(first, calibration=np.diag(slopes).min()))
    strength, weakest = judged.judge(score.strengths.min(), bounds=True)
    freedom = form.freedom(inverted=True)
    findings = {
        "strength": strength,
        **f_statistics(form.coordinates, form.blocks, 1),
        **form.endogeneity(freedom.df[0]),
    }
    return _LeftOut(form, score.solve(), freedom, findings, weakest=weakest)
