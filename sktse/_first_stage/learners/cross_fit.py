"""The first stage for machine learning."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from sklearn.base import is_classifier
from sklearn.frozen import FrozenEstimator

from ..._checks import check_integer
from ..._columns import Table, take_rows
from ..._numerics import Array, Matrix
from ..._solvers import least_squares
from ..._storage import record
from ..first_stage import RegressorStage
from ..regression.design import Design
from ..regression.projection import fit_projection
from ..stage_input import StageFit, StageInput
from .feed import Feed
from .fold_model import FoldData, FoldModel, fit_fold
from .folds import assign_folds, hash_rows
from .learner import Learners, Trainer, check_learner
from .nested import takes_nan

_MAX_REPEATS = 1000


class CrossFit(RegressorStage):
    """Out-of-fold predictions of any learner, calibrated by a small regression.

    Cross-fitting keeps a row's own noise out of its prediction. The generated column is then
    regressed on that prediction and the controls, which undoes the learner's shrinkage; this
    regression's coefficients are what is drawn. An unlabelled or new row is predicted by one
    fold's model, not their average, so that it is as noisy as the rows that were calibrated.

    A regressor learns the generated column net of its linear fit on the controls and absorbed
    effects; a classifier's prediction is made net of them within each fold.

    Parameters
    ----------
    estimator : scikit-learn regressor or classifier
        It receives the instruments and controls as they are in X, but indicators for categories
        that it cannot read. A classifier predicts through `predict_proba`, if it has one. A
        `FrozenEstimator` is only calibrated, and must have been trained on other rows.
    cv : int or splitter, default=5
        An integer draws that many folds, keeping clusters whole (under HAC, consecutive rows).
        A splitter is given the labelled rows, with the clusters as its groups.
    n_repeats : int, default=1
        The number of random splits. Their predictions are averaged, and the interval counts the
        variance that the choice of splits leaves in the estimate.

    Attributes
    ----------
    estimators_ : list of estimators
        The fitted learners, by split, then fold, then generated column.
    calibration_ : ndarray of shape (n_generated,)
        The slope on the learner's prediction: above 1 if it shrinks, below 1 if it is noisy.
    """

    _is_parametric = False

    def __init__(self, estimator: Any, cv: Any = 5, *, n_repeats: int = 1) -> None:
        self.estimator = estimator
        self.cv = cv
        self.n_repeats = n_repeats

    def _learn_stage(self, inputs: StageInput) -> tuple[Any, StageFit]:
        check_learner(self.estimator)
        check_integer("n_repeats", self.n_repeats, 1, _MAX_REPEATS)
        design, trainer = Design.of(inputs), Trainer(self.estimator, inputs)
        if is_frozen := isinstance(self.estimator, FrozenEstimator):
            frozen = Learners([self.estimator])
            splits, predictions = [[FoldModel(frozen, np.zeros(1))]], [frozen.means(trainer.raw)]
            if predictions[0].shape != inputs.generated.shape:
                raise ValueError(
                    "The frozen first stage must predict one value a generated column."
                )
        else:
            folds = assign_folds(self.cv, self.n_repeats, inputs, is_classifier(self.estimator))
            controls = design.transform(inputs.table)
            splits, predictions = self._cross_fit(inputs, trainer, controls, folds)

        names = [f"the learner's prediction of {name}" for name in inputs.generated_names]
        extra = dict(zip(names, np.mean(predictions, axis=0).T, strict=False))
        coefficients, fitted = fit_projection(design, inputs, extra)
        self.calibration_ = np.diag(coefficients[-len(names) :])
        self.estimators_ = [m for split in splits for fold in split for m in fold.learners.fitted]
        rows = slice(None) if fitted.keep is None else fitted.keep
        each = [_calibrate(design, inputs, p)[rows] for p in predictions if len(predictions) > 1]
        if not is_frozen:
            fitted = replace(fitted, calibration=self.calibration_.min(), folds=folds[0][rows])
        model = _CrossFitted(design, coefficients, trainer.feed, splits)
        return model, replace(fitted, split_predictions=each)

    def _cross_fit(
        self, inputs: StageInput, trainer: Trainer, controls: Matrix, splits: list[Array]
    ) -> tuple[list[list[FoldModel]], list[Array]]:
        tasks = [(split, r, k) for r, split in enumerate(splits) for k in range(split.max() + 1)]
        netted = controls if inputs.roles.controls or inputs.roles.absorb else None
        work = partial(
            fit_fold, trainer, netted, FoldData(inputs.generated, inputs.first, inputs.weights)
        )
        models: list[list[FoldModel]] = [[] for _ in splits]
        predictions = [np.empty(inputs.generated.shape) for _ in splits]
        results = inputs.settings.map(work, tasks, "Cross-fitting")
        for (split, r, k), (fold, values) in zip(tasks, results, strict=True):
            models[r].append(fold)
            predictions[r][split == k] = values
        return models, predictions

    def _takes_nan(self) -> bool:
        return takes_nan(self.estimator)


@record("cross-fitted")
@dataclass(frozen=True)
class _CrossFitted:
    design: Design
    coefficients: Array
    feed: Feed
    splits: list[list[FoldModel]]

    def predict(self, table: Table) -> Array:
        raw = self.feed(table)
        keys, controls = hash_rows(raw), self.design.transform(table)
        total = np.zeros((table.n_rows, self.coefficients.shape[1]))
        for split in self.splits:
            for k, fold in enumerate(split):
                if len(rows := np.flatnonzero(keys % len(split) == k)):
                    total[rows] += fold.predict(take_rows(raw, rows), controls.take(rows))
        return Matrix.of(controls, total / len(self.splits)).dot(self.coefficients)


def _calibrate(design: Design, inputs: StageInput, prediction: Array) -> Array:
    matrix, labelled = design.transform(inputs.table, prediction), inputs.first
    solver = least_squares(matrix.take(labelled), inputs.weights[labelled])
    return matrix.dot(solver.to_design(solver.coefficients(inputs.generated[labelled])))
