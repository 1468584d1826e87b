"""The Clayton copula of any dimension, as a second stage in log θ, whose X is log u."""

from typing import Self

import numpy as np
from scipy import optimize

from ..._numerics import Array
from ..._second_stage import OUTER_STEP, SecondStage

_LOG_THETA_RANGE = (-7.0, 6.0)
STEP = 1e-5


def clayton_scores(log_theta: float, log_u: Array) -> Array:
    """The log density's derivative in log θ. The first axis of `log_u` is the series."""
    theta = np.exp(log_theta)
    k = len(log_u)
    # Σ u^−θ − k + 1, with its largest term factored out so that it cannot overflow.
    largest = -theta * log_u.min(axis=0)
    terms = np.exp(-theta * log_u - largest)
    total = terms.sum(axis=0) - (k - 1) * np.exp(-largest)
    steps = theta * np.arange(1, k)
    return (
        np.sum(steps / (steps + 1))
        - theta * log_u.sum(axis=0)
        + (largest + np.log(total)) / theta
        + (k * theta + 1) * (terms * log_u).sum(axis=0) / total
    )


class Clayton(SecondStage):
    def fit(self, X: Array, y: Array) -> Self:
        def score(log_theta: float) -> float:
            return float(clayton_scores(log_theta, np.asarray(X).T).sum())

        low, high = _LOG_THETA_RANGE
        if score(low) <= 0:
            raise ValueError(
                "The series show no positive dependence, which is all that a Clayton copula can "
                "describe. Change the sign of a series that moves against the others, or drop it."
            )
        if score(high) >= 0:
            raise ValueError("The series move as one, so θ is infinite. Drop the duplicates.")
        self.coef_ = np.array([optimize.brentq(score, low, high, xtol=1e-13)])
        self.coef_names_ = ["theta"]
        return self

    def row_scores(self, params: Array, X: Array, y: Array) -> Array:
        return clayton_scores(params[0], np.asarray(X).T)[:, None]

    def _parameter_scales(self, X: Array, y: Array) -> Array:
        return np.array([STEP / OUTER_STEP])
