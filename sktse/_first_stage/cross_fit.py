"""The first stage for machine learning."""

from typing import Any

import numpy as np
from sklearn.base import is_classifier
from sklearn.frozen import FrozenEstimator

from .._checks import check_integer
from .._columns.table import Table, take_rows
from .._numerics.basis import Basis
from .._numerics.matrix import Array, Matrix
from .._numerics.parallel import parallel_map
from .base import BuiltInAdapter, StageFit, StageInput
from .design import Design
from .fold_model import FoldModel, FoldTrainer
from .folds import assign_folds, hash_rows
from .learner import check_learner, predict_means, takes_nan
from .projection import fit_projection


class CrossFit(BuiltInAdapter):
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
        It receives the instruments and controls as they are in X. A classifier predicts through
        `predict_proba`. A `FrozenEstimator` is only calibrated, and must have been trained on
        other rows.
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

    def __init__(self, estimator: Any, cv: Any = 5, *, n_repeats: int = 1) -> None:
        self.estimator = estimator
        self.cv = cv
        self.n_repeats = n_repeats

    def _fit(self, inputs: StageInput) -> StageFit:
        check_learner(self.estimator)
        check_integer("n_repeats", self.n_repeats, 1, 1000)
        self._design = Design(inputs, fit_intercept=True)
        self._features = inputs.features
        raw = inputs.table.select(self._features).raw()
        if isinstance(self.estimator, FrozenEstimator):
            self._splits = [[FoldModel([self.estimator], np.zeros(1))]]
            predictions = [predict_means([self.estimator], raw)]
            if predictions[0].shape != inputs.target.shape:
                raise ValueError(
                    "The frozen first stage must predict one value a generated column."
                )
        else:
            predictions = self._cross_fit(inputs, raw)

        names = [f"the learner's prediction of {name}" for name in inputs.target_names]
        extra = dict(zip(names, np.mean(predictions, axis=0).T, strict=False))
        self._coefficients, fitted = fit_projection(self._design, inputs, extra)
        self.calibration_ = np.diag(self._coefficients[-len(names) :])
        if not isinstance(self.estimator, FrozenEstimator):
            fitted.calibration = self.calibration_.min()
        self.estimators_ = [m for split in self._splits for fold in split for m in fold.learners]
        if len(predictions) > 1:
            rows = slice(None) if fitted.keep is None else fitted.keep
            fitted.split_predictions = [self._calibrate(inputs, p)[rows] for p in predictions]
        return fitted

    def _cross_fit(self, inputs: StageInput, raw: Any) -> list[Array]:
        settings = inputs.settings
        splits = assign_folds(self.cv, self.n_repeats, inputs, is_classifier(self.estimator))
        tasks = [(r, k) for r, folds in enumerate(splits) for k in range(folds.max() + 1)]
        controls = self._design.transform(inputs.table)
        trainer = FoldTrainer(
            self.estimator, raw, controls, inputs.target, inputs.labelled, inputs.weights,
            bool(inputs.controls or inputs.absorb), splits, settings.seed,
        )  # fmt: skip
        progress = "Cross-fitting" if settings.verbose else None
        results = list(parallel_map(trainer, tasks, settings.n_jobs, progress=progress))
        self._splits = [[] for _ in splits]
        predictions = [np.empty(inputs.target.shape) for _ in splits]
        for (r, k), (fold, values) in zip(tasks, results, strict=True):
            self._splits[r].append(fold)
            predictions[r][splits[r] == k] = values
        return predictions

    def _calibrate(self, inputs: StageInput, prediction: Array) -> Array:
        matrix, labelled = self._design.transform(inputs.table, prediction), inputs.labelled
        basis = Basis(matrix.take(labelled), inputs.weights[labelled])
        return matrix.dot(basis.to_design(basis.coefficients(inputs.target[labelled])))

    def _predict_stage(self, table: Table) -> Array:
        raw = table.select(self._features).raw()
        keys, controls = hash_rows(raw), self._design.transform(table)
        total = np.zeros((table.n_rows, self._coefficients.shape[1]))
        for split in self._splits:
            for k, fold in enumerate(split):
                if len(rows := np.flatnonzero(keys % len(split) == k)):
                    total[rows] += fold.predict(take_rows(raw, rows), controls.take(rows))
        return Matrix.of(controls, total / len(self._splits)).dot(self._coefficients)

    def _takes_nan(self) -> bool:
        return takes_nan(self.estimator)
