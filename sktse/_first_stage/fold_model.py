"""One fold's learner, kept from passing off its fit to the controls as signal.

A learner's coefficients on the controls, the intercept among them, carry the training rows' noise.
When calibration then nets the controls out over all rows, that noise returns with its sign
reversed, and biases the estimate by one unit a control.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import is_classifier

from .._columns.table import take_rows
from .._numerics.basis import Basis
from .._numerics.matrix import Array, Matrix
from .learner import fit_learners, predict_means


@dataclass(frozen=True)
class FoldModel:
    learners: list[Any]
    offset: Array
    loadings: Array | None = None  # on the controls, to subtract

    def predict(self, X: Any, controls: Matrix) -> Array:
        out = predict_means(self.learners, X) + self.offset
        return out if self.loadings is None else out - controls.dot(self.loadings)


@dataclass(frozen=True)
class FoldTrainer:
    estimator: Any
    raw: Any
    controls: Matrix
    target: Array
    labelled: Array
    weights: Array
    has_controls: bool
    splits: list[Array]
    seed: int

    def __call__(self, task: tuple[int, int]) -> tuple[FoldModel, Array]:
        """The model of one (split, fold), and its predictions of the held-out rows."""
        in_fold = self.splits[task[0]] == task[1]
        held_out, train = np.flatnonzero(in_fold), np.flatnonzero(self.labelled & ~in_fold)
        target, weights = self.target[train], self.weights[train]
        classifies = is_classifier(self.estimator)
        if self.has_controls and not classifies:
            net = Basis(self.controls.take(train), weights).residuals(target)
            target = net - net.min(axis=0) + target.min(axis=0)  # some losses need it positive
        own_weights = None if (self.weights == 1).all() else weights
        learners = fit_learners(
            self.estimator, take_rows(self.raw, train), target, own_weights, self.seed, *task
        )
        overall = np.average(self.target[self.labelled], 0, self.weights[self.labelled])
        offset = overall - np.average(target, 0, weights)
        values = predict_means(learners, take_rows(self.raw, held_out)) + offset
        if not (self.has_controls and classifies):
            return FoldModel(learners, offset), values
        # Classes cannot be netted beforehand. Doing it afterwards costs some precision.
        basis = Basis(self.controls.take(held_out), self.weights[held_out])
        loadings = basis.to_design(basis.coefficients(values - overall))
        return FoldModel(learners, offset, loadings), overall + basis.residuals(values)
