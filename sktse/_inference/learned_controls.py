"""What learned controls change in a solution."""

from dataclasses import replace
from typing import cast

import numpy as np

from .._dependence import Term
from .._first_stage import LearnedControls
from .._numerics import Array, Stream, sandwich, stream
from .._solvers import least_squares
from .stages import Solution, Stages


def learned_effect(stages: Stages, params: Array) -> Array:
    """The learned controls' part of the index, in the second stage's rows."""
    sample, exogenous, m = stages.sample, stages.layout.exogenous, len(stages.layout.varying)
    own = params[m : m + len(exogenous.names)] * exogenous.is_learned
    return exogenous.transform(sample.table.take(sample.second)).dot(own)


def as_projection(stages: Stages, solution: Solution) -> Solution:
    """A control's coefficient is a line through a curve, so it also varies with the rows drawn."""
    sample, layout = stages.sample.take(stages.sample.second), stages.layout
    lines = ~layout.exogenous.is_learned
    solver = least_squares(
        layout.exogenous.without_learned().transform(sample.table), sample.weights
    )
    if not solver.rank:
        return solution
    errors = solver.residuals(learned_effect(stages, solution.debiased)[:, None])
    term = Term(solver.matrix, sample.weights * sample.dependence.adjust(errors, solver)[:, 0])
    readout = np.zeros((len(layout.names), solver.rank))
    readout[len(layout.varying) + np.flatnonzero(lines)] = solver.to_design(
        solver.solve(np.eye(solver.rank))
    )
    covariance = sandwich(readout[solution.reported], sample.dependence.cross(term, term))
    estimates = solution.estimates.widened(
        covariance, stream(stages.settings.seed, Stream.CONTROLS, 1)
    )
    share = {"instrument_share": cast(LearnedControls, stages.first.learned).instrument_share}
    return replace(solution, estimates=estimates, findings=solution.findings | share)
