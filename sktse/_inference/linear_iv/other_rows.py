"""The root for any least-squares second stage whose columns are linear in the predictions.

That covers two samples, a partly observed column, and columns of the second stage alone.
"""

from itertools import combinations_with_replacement
from typing import cast

import numpy as np

from ..._dependence import Term
from ..._first_stage import Linearised
from ..._numerics import Array, Matrix
from ..._second_stage import Problem
from ..._solvers import LEVERAGE_ONE, least_squares
from ..intervals.inversion import ScoreInversion
from ..stages import Solution, Stages
from .linear_route import inverted
from .reduced_form import Blocks, ReducedForm
from .root import CorrectedScore


class OtherRows(ReducedForm):
    """In the second stage's rows, with the prediction's noise carried over from the first's."""

    def __init__(self, stages: Stages, problem: Problem, errors: list[Linearised]) -> None:
        data, layout, m = problem.data, stages.layout, len(errors)
        varying, fixed = data.regressors.varying, data.regressors.fixed
        slopes = {id(error.slopes): error.slopes for error in errors}.values()
        solver = least_squares(Matrix.of(fixed, *slopes, varying), data.weights)
        p = int(solver.kept[: fixed.shape[1]].sum())
        self.reported = [j - m for j in problem.reported if j >= m]
        readout, controls = solver.readout(p, self.reported), solver.leading(p)
        sums = solver.sums(np.column_stack([data.y, varying]))
        self.coordinates = readout[: solver.rank - p] @ sums
        self.on_controls = controls.to_design(controls.solve(sums[:p]))[: fixed.shape[1]]

        # A row that the instruments fit exactly has only the second stage's own residual.
        adjusted = data.dependence.adjust(solver.residuals(data.y[:, None]), solver)[:, 0]
        own = problem.score_term(problem.params).residual
        noise = np.where(solver.leverage > LEVERAGE_ONE, own, data.weights * adjusted)
        terms = [
            Term(solver.matrix, noise).scatter(stages.sample.second),
            *(e.scores for e in errors),
        ]
        readouts = [readout]
        for error in errors:
            moved = layout.sign * readout @ solver.matrix.cross(error.slopes, data.weights)
            readouts.append(error.on_scores(moved))
        cross, pairs = (
            stages.sample.dependence.cross,
            combinations_with_replacement(range(m + 1), 2),
        )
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


def invert_on_other_rows(stages: Stages, plain: Solution, errors: list[Linearised]) -> Solution:
    return invert_form(stages, plain, OtherRows(stages, cast(Problem, plain.problem), errors))


def invert_form(stages: Stages, plain: Solution, form: ReducedForm) -> Solution:
    """For a form whose columns are those of `plain`'s problem."""
    score, m = CorrectedScore(form), form.n_generated
    root, blocks = score.inversion()
    order = [[*range(m), *(m + j for j in form.reported)].index(j) for j in plain.reported]
    driving = np.array([plain.reported.index(j) for j in range(m)])
    inversion = ScoreInversion(root[order], blocks[:, :, order][..., order], driving)
    return inverted(stages, plain, form.with_controls(score.estimate), inversion, score=score)
