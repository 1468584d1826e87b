"""The variance that a cross-fitted learner adds, beyond that of any route."""

import numpy as np

from .._dependence import Term
from .._numerics import Array, sandwich
from .._solvers import least_squares
from .solution import RouteResult
from .stages import Stages


def learned_effect(stages: Stages, params: Array) -> Array:
    """The learned controls' part of the index, in the second stage's rows."""
    sample = stages.sample
    exogenous = stages.layout.exogenous
    start = len(stages.layout.varying)
    slopes = params[start : start + len(exogenous.names)] * exogenous.is_learned
    return exogenous.transform(sample.table.take(sample.second)).dot(slopes)


def projection_covariance(stages: Stages, result: RouteResult) -> Array | None:
    """A control's coefficient is a line through a curve, so it also varies with the rows drawn."""
    sample = stages.sample.take(stages.sample.second)
    layout = stages.layout
    controls = layout.exogenous.without_learned().transform(sample.table)
    solver = least_squares(controls, sample.weights)
    if not solver.rank:
        return None
    errors = solver.residuals(learned_effect(stages, result.debiased)[:, None])
    term = Term(solver.matrix, sample.weights * sample.dependence.adjust(errors, solver)[:, 0])
    readout = np.zeros((len(layout.names), solver.rank))
    lines = len(layout.varying) + np.flatnonzero(~layout.exogenous.is_learned)
    readout[lines] = solver.to_design(solver.solve(np.eye(solver.rank)))
    return sandwich(readout[result.reported], sample.dependence.cross(term, term))


def split_covariance(stages: Stages) -> Array:
    """The variance of the mean of the single splits' estimates."""
    problems = map(stages.solve, stages.first.split_predictions)
    rows = np.array([problem.to_user(problem.params)[problem.reported] for problem in problems])
    return np.atleast_2d(np.cov(rows.T)) / len(rows)
