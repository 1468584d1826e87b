"""The model of y's mean that a quasi-likelihood's scores imply.

Such scores are q(θ) (y − μ(θ)), with q a weighted gradient of μ. That is so of every GLM, of
nonlinear least squares, and of any likelihood of a binary y. They are a line in y, so two values
of y give q and μ. Expectations over y follow, and with them a GLM's corrections for small samples.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from ..._numerics import Array, jacobian
from .standard_scores import STEP, StandardScores
from .working_fit import WorkingFit

_CURVATURE_STEP = 0.1  # in standard errors
_LINE_TOLERANCE = 1e-4
_GRADIENT_TOLERANCE = 0.05


@dataclass(frozen=True)
class MeanModel:
    scores: StandardScores
    mean: Array
    hessian: Array  # the expected one, of the standard scores
    fit: WorkingFit

    @classmethod
    def of(cls, scores: StandardScores) -> Self | None:
        """At `scores.params`. None if the scores are not those of a quasi-likelihood."""
        design, mean = _line_in_y(scores, scores.no_move)
        errors = scores.y - mean
        observed = scores.at(scores.no_move)
        misfit = np.linalg.norm(observed - design * errors[:, None])
        if not misfit < _LINE_TOLERANCE * np.linalg.norm(observed):
            return None

        steps = np.full(len(scores.params), STEP)
        slopes = jacobian(lambda move: _line_in_y(scores, move)[1], scores.no_move, steps)
        hessian = design.T @ slopes
        if np.linalg.matrix_rank(hessian) < len(hessian):
            return None
        leverage = np.sum(design * np.linalg.solve(hessian.T, slopes.T).T, axis=1)
        fit = WorkingFit.of(design, errors, leverage)

        # Moments with instruments are lines in y too, but their q is no gradient of the mean.
        variances = fit.solver.weights[:, None]
        lengths = np.linalg.norm(design, axis=1, keepdims=True)
        left = fit.solver.residuals(slopes / variances) * variances
        if np.linalg.norm(left * lengths) > _GRADIENT_TOLERANCE * np.linalg.norm(slopes * lengths):
            return None
        return cls(scores, mean, hessian, fit)

    @cached_property
    def is_linear(self) -> bool:
        """Whether the mean is linear in the parameters, over a few standard errors."""
        move = 3 * np.cos(np.arange(len(self.hessian)))
        up = _line_in_y(self.scores, move)[1] - self.mean
        down = _line_in_y(self.scores, -move)[1] - self.mean
        return bool(np.linalg.norm(up + down) < 1e-5 * np.linalg.norm(up - down))

    @cached_property
    def is_binary(self) -> bool:
        """Whether the mean is the probability that y is 1."""
        is_probability = np.abs(self.mean - 0.5).max() < 0.5 + 1e-6
        return bool(is_probability and np.isin(self.scores.y, (0, 1)).all() and not self.is_linear)

    def readout(self) -> Array:
        """From a sum of standard scores to the parameters' errors, by the expected Hessian."""
        return self.scores.to_params @ np.linalg.inv(self.hessian)

    @property
    def _squared_errors(self) -> Array:
        """Their expectation if the mean implies it, and otherwise as they are."""
        return np.abs(self.mean * (1 - self.mean)) if self.is_binary else self.fit.errors**2

    def score_covariance(self) -> Array:
        """Of the sum of the problem's scores, for a binary y."""
        design = self.fit.design @ self.scores.to_scores.T
        return design.T @ (design * self._squared_errors[:, None])

    def curvature_bias(self) -> Array:
        """Cox and Snell's: the mean's average move, as the estimate varies, taken for a signal."""
        if self.is_linear:
            return self.scores.no_move
        design = self.fit.design
        solver = self.fit.solver
        dispersion = np.average(self._squared_errors / solver.weights, weights=solver.leverage)
        influence = np.linalg.solve(self.hessian, design.T)
        covariance = dispersion * (influence * solver.weights) @ influence.T
        variances, directions = np.linalg.eigh(covariance)
        drift = np.zeros(len(self.mean))
        for variance, move in zip(variances, _CURVATURE_STEP * directions.T, strict=True):
            up = _line_in_y(self.scores, move)[1]
            down = _line_in_y(self.scores, -move)[1]
            drift += variance * (up + down - 2 * self.mean) / (2 * _CURVATURE_STEP**2)
        bias = -influence @ drift
        # An expansion to second order says nothing if that order outweighs the first.
        return self.scores.to_params @ bias if bias @ bias < variances.sum() else 0 * bias


def _line_in_y(scores: StandardScores, move: Array) -> tuple[Array, Array]:
    """Each row's slope of the scores in y, and the y at which they are nearest zero.

    A row that has no such line, as when its probability rounds to 0 or 1, gets no slope.
    """
    y = scores.y
    low = scores.at(move, y=np.full(len(y), y.min()))
    high = scores.at(move, y=np.full(len(y), y.max()))
    with np.errstate(all="ignore"):
        slopes = (high - low) / np.ptp(y)
        mean = y.min() - np.sum(low * slopes, axis=1) / np.sum(slopes**2, axis=1)
    has_line = np.isfinite(mean)
    return np.where(has_line[:, None], slopes, 0), np.where(has_line, mean, y)
