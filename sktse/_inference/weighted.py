"""A first stage that only weights the rows: the sandwich of both stages.

A fitted propensity cancels much of the second stage's noise. Draws at a fixed score undo that
beyond first order, so with many covariates they widen the interval and add a bias of their own.
"""

from typing import cast

import numpy as np

from .._dependence import Term
from .._first_stage import Linearised
from .._numerics import Array
from .._second_stage import Problem
from .sandwich import sandwich_solution
from .stages import Solution, Stages
from .textbook import stacked_sandwich

_STEP = 1e-5  # of a prediction's distance from 0 and 1, or of its size


def infer_with_weights(stages: Stages, problem: Problem, errors: list[Linearised]) -> Solution:
    data, term = problem.data, problem.score_term(problem.params)
    own = term.matrix.dot(problem.readout().T) * term.residual[:, None]
    rows = np.zeros((len(stages.sample.second), own.shape[1]))
    rows[stages.sample.second] = own
    for j, error in enumerate(errors):
        values, centre = list(data.prediction.T[:, :, None]), data.prediction[:, j]
        steps = _STEP * np.maximum(np.minimum(np.abs(centre), np.abs(1 - centre)), _STEP)
        values[j] = values[j] + np.outer(steps, [1, -1])
        up, down = cast(Array, data.layout.plug(values, data.observed).weights).T
        growth = (up - down) / (2 * steps * cast(Array, data.regressors.weights))
        pulls = error.on_scores(error.slopes.tdot(own * growth[:, None]).T).T
        rows += error.scores.matrix.dot(pulls) * error.scores.residual[:, None]
    covariance = stages.sample.dependence.joint([Term.of(rows)])
    if (floor := problem.least_variances()) is not None:
        seen = np.diag(problem.dependence.joint([Term.of(own)]))
        covariance += np.diag(np.maximum(floor - seen, 0))
    bias = problem.to_user(problem.curvature_bias())[problem.reported]
    return sandwich_solution(
        stages, problem, bias, (covariance, covariance), freedom=problem.freedom(), debias="none",
        method="the sandwich of both stages",
        textbook=stacked_sandwich(problem, stages.first.sampler, stages.sample),
    )  # fmt: skip
