"""The root for any least-squares second stage whose columns are linear in the predictions.

That covers two samples, a partly observed column, and columns of the second stage alone.
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..._dependence import Term
from ..._first_stage import Linearised
from ..._numerics import Array, Matrix
from ..._second_stage import Problem
from ..._solvers import LEVERAGE_ONE, least_squares
from ..intervals.inversion import ScoreInversion
from ..linearisation import Influence, linearise
from ..refinements import InvertedScore, at_root
from ..simulation.simulated_route import ROOT_METHOD, endogeneity, freedom_of, simulate_plug_in
from ..simulation.strength import first_stage_f
from ..solution import RouteResult
from ..stages import Stages
from .reduced_form import Blocks, ReducedForm
from .root import CorrectedScore


class OtherRows(ReducedForm):
    """In the second stage's rows, with the prediction's noise carried over from the first's."""

    def __init__(self, stages: Stages, problem: Problem, errors: list[Linearised]) -> None:
        data = problem.data
        layout = stages.layout
        m = len(errors)
        varying, fixed, *_ = data.regressors
        slopes = {id(error.slopes): error.slopes for error in errors}.values()
        solver = least_squares(Matrix.of(fixed, *slopes, varying), data.weights)
        p = int(solver.kept[: fixed.shape[1]].sum())
        self.reported = [j - m for j in problem.reported if j >= m]
        readout = solver.readout(p, self.reported)
        controls = solver.leading(p)
        sums = solver.sums(np.column_stack([data.y, varying]))
        self.coordinates = readout[: solver.rank - p] @ sums
        self.on_controls = controls.to_design(controls.solve(sums[:p]))[: fixed.shape[1]]

        # A row that the instruments fit exactly has only the second stage's own residual.
        adjusted = data.dependence.adjust(solver.residuals(data.y[:, None]), solver)[:, 0]
        unprojected = problem.score_term(problem.params).residual
        noise = np.where(solver.leverage > LEVERAGE_ONE, unprojected, data.weights * adjusted)
        terms = [
            Term(solver.matrix, noise).scatter(stages.sample.second),
            *(e.scores for e in errors),
        ]
        readouts = [readout]
        for error in errors:
            moved = layout.sign * readout @ solver.matrix.cross(error.slopes, data.weights)
            readouts.append(error.on_scores(moved))
        self._errors = Influence(list(zip(terms, readouts, strict=True)), stages.sample.dependence)
        cross = stages.sample.dependence.cross
        pairs = combinations_with_replacement(range(m + 1), 2)
        lower = {(j, k): readouts[j] @ cross(terms[j], terms[k]) @ readouts[k].T for k, j in pairs}
        self.blocks = Blocks(lower, self.n_instruments)
        # An observed column among the controls holds some of the prediction's noise itself.
        self._held = np.eye(m + 1)
        if layout.is_residual:
            self._held[1:, 1:] = self.on_controls[-m:, 1:]

    @property
    def traces(self) -> Array:
        traces = self.blocks.traces @ self._held
        return (traces + traces.T) / 2

    def root_influence(self, contrast: Array, jacobian: Array) -> Influence:
        outcomes = zip(self._errors.parts, contrast, strict=True)
        parts = [(term, factor * readout) for (term, readout), factor in outcomes]
        scores = linalg.block_diag(self.coordinates[:, 1:].T, np.eye(len(self.reported)))
        return replace(self._errors, parts=parts).mapped(self.error_map(jacobian) @ scores)


def invert_on_other_rows(stages: Stages, debias: str) -> RouteResult:
    problem = stages.problem
    simulated = simulate_plug_in(stages)
    form = OtherRows(stages, problem, stages.first.sampler.linearised() or [])
    root = solve_form(stages, form)
    freedom = freedom_of(stages, problem)
    fit = linearise(problem, stages.first.sampler, stages.sample, root.debiased, freedom=freedom)
    tests = first_stage_f(stages.first.projection, stages.sample) | endogeneity(problem, freedom)
    return RouteResult(
        fit=replace(fit, influence=at_root(root.influence, root.theta)),
        refinement=InvertedScore(
            errors=simulated.errors,
            inversion=root.inversion,
            weakest=root.weakest,
            influence=root.influence,
        ),
        debias=debias,
        method=ROOT_METHOD,
        plug_in=problem.to_user(problem.params),
        debiased=root.debiased,
        reported=problem.reported,
        findings=simulated.findings | tests | {"strength": root.strength},
        problem=problem,
        noise_share=simulated.noise_share,
    )


class FormRoot(NamedTuple):
    """The root, in the order of the second stage's own parameters."""

    theta: Array
    debiased: Array  # of them all
    inversion: ScoreInversion
    influence: Callable[[Array], Influence]
    strength: float
    weakest: float  # as `Stages.judge` gives it


def solve_form(stages: Stages, form: ReducedForm) -> FormRoot:
    """For a form whose columns are those of the fitted second stage."""
    score = CorrectedScore(form)
    root = score.solve()
    m = form.n_generated
    reported = stages.problem.reported
    order = [[*range(m), *(m + j for j in form.reported)].index(j) for j in reported]
    driving = np.array([reported.index(j) for j in range(m)])
    strength, weakest = stages.judge(score.strengths.min(), bounds=True)
    return FormRoot(
        theta=root.theta,
        debiased=form.with_controls(root.theta),
        inversion=ScoreInversion(root.values[order], root.blocks[:, :, order][..., order], driving),
        influence=lambda contrast: root.influence(contrast).mapped(np.eye(len(root.values))[order]),
        strength=strength,
        weakest=weakest,
    )
