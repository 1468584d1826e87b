"""A `SecondStage` that gives its score's mean or variance, given the first stage."""

from typing import Any

import numpy as np

from .._columns import Named
from .._numerics import Array, check_covariance, draw_normal
from .numeric_problem import checked_scores
from .problem import StageData
from .score_problem import ScoreProblem


class ConditionalProblem(ScoreProblem):
    is_model_implied = True
    states_own_moments = True

    def __init__(self, stage: Any, data: StageData, has_mean: bool, has_variance: bool) -> None:
        super().__init__(stage, data)
        self._has_mean, self._has_variance = has_mean, has_variance

    def draw_noise(self, params: Array, n_draws: int, rng: np.random.Generator) -> Array:
        if not self._has_variance:
            return super().draw_noise(params, n_draws, rng)
        name, shape = "conditional_score_variance", (len(params),) * 2
        given = np.atleast_2d(self.stage.conditional_score_variance(params, self._X, self._weights))
        if given.shape != shape:
            raise ValueError(
                f"{name} returned shape {given.shape}; expected {shape}, for the sum over rows."
            )
        return draw_normal(check_covariance(name, given), n_draws, rng)

    def _summed(self, params: Array, X: Named, rows: slice, weights: Array) -> Array:
        if not self._has_mean:
            return super()._summed(params, X, rows, weights)
        fitted = Named.of(np.tile(np.asarray(self._X)[rows], (len(weights), 1)), X._names)
        means = self.stage.conditional_score_mean(params, X, fitted)
        means = checked_scores(means, len(X), len(params)).reshape(*weights.shape, -1)
        return (weights[:, None, :] @ means)[:, 0]
