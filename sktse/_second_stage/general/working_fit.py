"""The weighted least squares that any second stage is near its estimate."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ..._dependence import RowWeights
from ..._numerics import Array, Matrix, whitener
from ..._solvers import Solver, least_squares
from .standard_scores import STEP, StandardScores

_MAX_STEPS = 30
_MIN_LEVERAGE = 1e-12
# The share of the leverage that may hang on the size of a step, in scores that count as smooth.
_ROUGHNESS = 0.25


@dataclass(frozen=True)
class WorkingFit:
    """Row i's standard scores are `design[i] * errors[i]`, and it has the leverage it has there."""

    design: Array
    errors: Array
    solver: Solver  # on the design; its weights are the errors' variances, up to a factor

    @classmethod
    def of(cls, design: Array, errors: Array, leverage: Array) -> Self:
        """Find the weights that give the rows this leverage, by Tyler's fixed point.

        For the gradient of a GLM, the first step gives its working weights.
        """
        leverage = np.maximum(np.abs(leverage), _MIN_LEVERAGE)
        lengths = np.sum(design**2, axis=1)
        for _ in range(_MAX_STEPS):
            weights = leverage / np.where(lengths > 1e-200, lengths, 1)
            root, _ = whitener(design.T @ (design * weights[:, None]))
            lengths = np.sum((design @ root.T) ** 2, axis=1)
            if np.abs(weights * lengths - leverage).sum() < 1e-4 * leverage.sum():
                break
        return cls(design, errors, least_squares(Matrix.of(design), weights))

    @classmethod
    def of_scores(cls, scores: StandardScores, signs: Array) -> Self:
        """For scores of any form. `signs` are those of the rows' errors."""
        leverage = _leverage(scores, STEP)
        n_params = len(scores.params)
        roughness = np.abs(leverage - _leverage(scores, 2 * STEP)).sum()
        if not roughness + abs(leverage.sum() - n_params) < _ROUGHNESS * n_params:
            leverage = np.full(len(signs), n_params / len(signs))
        return cls.of(scores.at(scores.no_move) * signs[:, None], signs, leverage)

    @property
    def residuals(self) -> Array:
        return self.errors / self.solver.weights

    def row_weights(self, readout: Array, sample_weights: Array) -> RowWeights:
        """Of the estimates whose errors are `readout` times the sum of standard scores."""
        solver = self.solver
        # The solver has columns of its own, and these are the design's coefficients on them.
        on_columns = solver.coefficients(self.design)
        return RowWeights(
            solver=solver,
            readout=readout @ on_columns.T,
            residuals=self.residuals,
            sample_weights=sample_weights,
        )


def _leverage(scores: StandardScores, step: float) -> Array:
    """The trace of each row's share of the Hessian, which is the identity in standard scores."""
    leverage = np.zeros(len(scores.y))
    for k, move in enumerate(step * np.eye(len(scores.params))):
        leverage += (scores.at(-move)[:, k] - scores.at(move)[:, k]) / (2 * step)
    return leverage
