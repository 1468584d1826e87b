"""One fold's learner, kept from passing off its fit to the controls as signal.

A learner's coefficients on the controls, the intercept among them, carry the training rows' noise.
When calibration then nets the controls out over all rows, that noise returns with its sign
reversed, and biases the estimate by one unit a control.
"""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import is_classifier

from ..._columns import take_rows
from ..._numerics import Array, Matrix
from ..._solvers import least_squares
from ..._storage import record
from .learner import Learners, Trainer
from .nested import with_parameter

# LightGBM's and XGBoost's objectives for a target between 0 and 1.
_CLASS_OBJECTIVES = ("binary", "cross_entropy", "xentropy", "reg:logistic", "binary:logistic")


@record("fold")
@dataclass(frozen=True)
class FoldModel:
    learners: Learners
    offset: Array
    loadings: Array | None = None  # on the controls, to subtract

    def predict(self, X: Any, controls: Matrix) -> Array:
        out = self.learners.means(X) + self.offset
        return out if self.loadings is None else out - controls.dot(self.loadings)


class FoldData(NamedTuple):
    """What a worker needs of the sample, which spares it the rest of X."""

    generated: Array
    first: Array
    weights: Array


def fit_fold(
    trainer: Trainer, controls: Matrix | None, inputs: FoldData, task: tuple[Array, int, int]
) -> tuple[FoldModel, Array]:
    """The model of a (split, its number, fold), and its predictions of the held-out rows."""
    in_fold = task[0] == task[2]
    labelled = inputs.first
    held_out = np.flatnonzero(in_fold)
    train = np.flatnonzero(labelled & ~in_fold)
    target = inputs.generated[train]
    weights = inputs.weights[train]
    learners = None
    objectives = with_parameter(trainer.estimator, "objective").values()
    as_classes = is_classifier(trainer.estimator) or any(o in _CLASS_OBJECTIVES for o in objectives)
    if controls is not None and not as_classes:
        net = least_squares(controls.take(train), weights).residuals(target)
        net += target.min(axis=0) - net.min(axis=0)  # some losses need it positive
        with suppress(Exception):  # if the target's range is not the cause, it recurs below
            learners = trainer(train, net, *task[1:])
            target = net
    is_net = learners is not None
    learners = learners or trainer(train, target, *task[1:])
    overall = np.average(inputs.generated[labelled], 0, inputs.weights[labelled])
    offset = overall - np.average(target, 0, weights)
    values = learners.means(take_rows(trainer.raw, held_out)) + offset
    if controls is None or is_net:
        return FoldModel(learners, offset), values
    # Classes and bounded targets cannot be netted beforehand. Afterwards costs some precision.
    solver = least_squares(controls.take(held_out), inputs.weights[held_out])
    loadings = solver.on_design(values - overall)
    return FoldModel(learners, offset, loadings), overall + solver.residuals(values)
