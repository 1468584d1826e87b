"""A first stage that only weights the rows: the sandwich of both stages.

A fitted propensity cancels much of the second stage's noise. Draws at a fixed score undo that
beyond first order, so with many covariates they widen the interval and add a bias of their own.
"""

from dataclasses import replace
from typing import cast

import numpy as np

from .._numerics import Array, Matrix
from .._second_stage import StageData
from .linearisation import Influence, chain, linearise
from .refinements import StudentInterval
from .solution import RouteResult
from .stages import Stages

_STEP = 1e-5  # of a prediction's distance from 0 and 1, or of its size


def infer_with_weights(stages: Stages, debias: str) -> RouteResult:
    problem = stages.problem
    sample = stages.sample
    scores = problem.score_term(problem.params)
    inverse_hessian = problem.readout()
    alone = Influence([(scores, inverse_hessian)], problem.dependence).summed()

    def slopes(column: int, matrix: Matrix) -> Array:
        """A row's influence is in proportion to its weight."""
        return matrix.tdot(alone.rows() * _growth(problem.data, column)[:, None]).T

    second = Influence([(scores.scatter(sample.second), inverse_hessian)], sample.dependence)
    influence = chain(stages.first.sampler.linearised() or [], second, slopes).summed()
    covariance = influence.covariance()
    implied = problem.implied_covariance()
    debiased = problem.to_user(problem.params).copy()
    debiased[problem.reported] -= problem.to_user(problem.curvature_bias())[problem.reported]
    fit = linearise(problem, stages.first.sampler, sample, debiased, freedom=problem.freedom())
    return RouteResult(
        fit=replace(
            fit,
            influence=lambda: influence,
            floor=None if implied is None else implied - alone.covariance(),
        ),
        refinement=StudentInterval(covariance=covariance, plug_in_covariance=covariance),
        debias="none",
        method="the sandwich of both stages",
        plug_in=problem.to_user(problem.params),
        debiased=debiased,
        reported=problem.reported,
        problem=problem,
    )


def _growth(data: StageData, column: int) -> Array:
    """The slope of each row's log weight in its prediction of one generated column."""
    prediction = data.prediction[:, column]
    steps = _STEP * np.maximum(np.minimum(np.abs(prediction), np.abs(1 - prediction)), _STEP)
    values = list(data.prediction.T[:, :, None])
    values[column] = values[column] + np.outer(steps, [1, -1])
    up, down = cast(Array, data.layout.plug(values, data.observed).weights).T
    return (up - down) / (2 * steps * cast(Array, data.regressors.weights))
