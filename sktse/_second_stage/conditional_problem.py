"""A `SecondStage` that gives its score's mean or variance, given the first stage."""

from typing import Any

import numpy as np

from .._numerics import Array, check_covariance, draw_normal
from .general.estimating_equations import checked_scores
from .problem import StageData
from .score_problem import ScoreProblem


class ConditionalProblem(ScoreProblem):
    """The paper's method on the stage's own moments, with no further correction."""

    is_model_implied = True
    states_own_moments = True

    def __init__(self, stage: Any, data: StageData, has_mean: bool, has_variance: bool) -> None:
        super().__init__(stage, data)
        self._has_mean = has_mean
        self._has_variance = has_variance
        self.nets_controls = False
        self._mean_model = None

    def draw_noise(self, params: Array, n_draws: int, rng: np.random.Generator) -> Array:
        if not self._has_variance:
            return super().draw_noise(params, n_draws, rng)
        name = "conditional_score_variance"
        shape = (len(params), len(params))
        given = self.stage.conditional_score_variance(
            self.to_user(params), self._X, self.data.weights
        )
        given = np.atleast_2d(given)
        if given.shape != shape:
            raise ValueError(
                f"{name} returned shape {given.shape}; expected {shape}, for the sum over rows."
            )
        return self._combined(draw_normal(check_covariance(name, given), n_draws, rng))

    def _summed(self, params: Array, columns: Array, rows: slice | Array, weights: Array) -> Array:
        if not self._has_mean:
            return super()._summed(params, columns, rows, weights)
        fitted = np.tile(np.asarray(self._X)[rows], (len(weights), 1))
        means = self.stage.conditional_score_mean(params, self._named(columns), self._named(fitted))
        means = checked_scores(means, len(columns), len(params)).reshape(*weights.shape, -1)
        return (weights[:, None, :] @ means)[:, 0]
