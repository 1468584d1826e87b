"""The first stage for machine learning."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, is_classifier, is_regressor
from sklearn.frozen import FrozenEstimator

from ..._checks import check_integer
from ..._columns import Table, take_rows
from ..._numerics import Array, Matrix
from ..._storage import record
from ..controls.gaps import complete_rows, fill_values, filled
from ..controls.learned import Split, isolate
from ..controls.leftovers import control_trainers
from ..first_stage import RegressorStage
from ..regression.design import Design
from ..stage_input import StageFit, StageInput
from ..stage_traits import StageTraits
from .calibration import calibrate, calibrated_fit, isolated_fit
from .feed import Feed
from .fold_model import FoldData, FoldModel
from .folds import DEFAULT_FOLDS, MAX_REPEATS, assign_folds, hash_rows
from .learner import Learners, Trainer, check_learner
from .nested import takes_nan, takes_sparse
from .recentring import Recentring

_Fits = tuple[list[list[FoldModel]], list[Array], list[Split]]  # models and predictions, by split


class CrossFit(RegressorStage):
    """Out-of-fold predictions of any learner, calibrated by a small regression.

    Cross-fitting keeps a row's own noise out of its prediction. The generated column is then
    regressed on that prediction and the controls, which undoes the learner's shrinkage; this
    regression's coefficients are what is drawn. An unlabelled or new row is predicted by one
    fold's model, not their average, so that it is as noisy as the rows that were calibrated.

    A regressor learns the generated column net of its linear fit on the controls and absorbed
    effects; a classifier's prediction is made net of them within each fold.

    A learner also finds the controls' nonlinear effect, which is no instrument. By default the
    controls' effects on the prediction, on the generated column and on y are learned and taken out,
    so that only what the instruments add identifies the coefficient.

    NaN in a learned control goes to a learner that takes it. Such a row trains the learner and gets
    a prediction, but is in neither stage's regression.

    Parameters
    ----------
    estimator : scikit-learn regressor or classifier
        It receives the instruments and controls as they are in X, but indicators for categories
        that it cannot read. A classifier predicts through `predict_proba`, if it has one. A
        `FrozenEstimator` is only calibrated, and must have been trained on other rows.
    cv : int or splitter, default=5
        An integer draws that many folds, keeping clusters whole (under HAC, consecutive rows).
        With three or four clusters, the default makes each a fold. A splitter is given the labelled
        rows, with the clusters as its groups.
    n_repeats : int, default=1
        The number of random splits. Their predictions are averaged, and the interval counts the
        variance that the choice of splits leaves in the estimate.
    controls : {"learned", "linear"} or scikit-learn regressor, default="learned"
        "learned" finds nonlinear terms of the controls, and fits `estimator` to what they leave;
        gradient boosting stands in for one that cannot learn from the controls alone. A regressor
        is used in its place. "linear" takes the second stage to be linear in the controls, and
        warns if their nonlinear effect is much of the signal. That is also what a second stage of
        your own gets, and any plug-in but the prediction and the residual.

    Attributes
    ----------
    estimators_ : list of estimators
        The fitted learners, by split, then fold, then generated column.
    calibration_ : ndarray of shape (n_generated,)
        The slope on the learner's prediction: above 1 if it shrinks, below 1 if it is noisy.

    See Also
    --------
    first_stage_score : To choose a learner.
    Bootstrap : Refits a stable regressor.

    References
    ----------
    Chernozhukov, Chetverikov, Demirer, Duflo, Hansen, Newey and Robins (2018), *Double/Debiased
    Machine Learning for Treatment and Structural Parameters*.
    """

    def __init__(
        self,
        estimator: Any,
        cv: Any = DEFAULT_FOLDS,
        *,
        n_repeats: int = 1,
        controls: Any = "learned",
    ) -> None:
        self.estimator = estimator
        self.cv = cv
        self.n_repeats = n_repeats
        self.controls = controls

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.controls = "linear"  # as it was, if it was stored without the parameter
        super().__setstate__(state)

    def _learn_stage(self, inputs: StageInput) -> tuple[Any, StageFit]:
        check_learner(self.estimator)
        check_integer("n_repeats", self.n_repeats, 1, MAX_REPEATS)
        named = self._controls_learner()
        is_frozen = isinstance(self.estimator, FrozenEstimator)
        family = None if named is None and self.controls == "linear" else inputs.family
        design = Design.of(inputs)
        trainer = Trainer(self.estimator, inputs)
        roles = inputs.roles
        instruments = trainer.feed.made_from(inputs.roles.instruments)
        recentring = Recentring(
            trainer,
            design.transform(inputs.table) if roles.controls or roles.absorb else None,
            instruments if family and not instruments.all() else None,
        )
        stratify = is_classifier(self.estimator) and not is_frozen
        folds = (
            assign_folds(self.cv, self.n_repeats, inputs, stratify)
            if family or not is_frozen
            else []
        )
        models, predictions, splits = (self._frozen if is_frozen else _cross_fit)(
            inputs, recentring, folds
        )
        self.estimators_ = [m for split in models for fold in split for m in fold.learners.fitted]

        fills = fill_values(inputs.table, roles.controls)
        complete = complete_rows(inputs.table, roles.controls if family else [])
        noise = np.zeros(1)
        if family and not is_frozen:
            noise = recentring.noise(inputs, inputs.generated[inputs.first, 0] * stratify)
        if not complete.all():
            inputs = inputs.take(complete)
            predictions = [prediction[complete] for prediction in predictions]
            splits = [_on_complete_rows(split, complete) for split in splits]
            folds = [split.folds for split in splits]

        if family is None:
            coefficients, fitted = calibrated_fit(design, inputs, predictions)
        else:
            coefficients, plain = calibrate(design, inputs, np.mean(predictions, axis=0))
            trainers = partial(control_trainers, named, self.estimator, inputs)
            parts = isolate(inputs, family, splits, trainers=trainers, noise=noise)
            fitted = isolated_fit(design, inputs, parts, plain)
        self.calibration_ = np.diag(coefficients[-len(inputs.generated_names) :])
        slope = 1.0 if is_frozen else self.calibration_.min()
        if family:  # the instruments' part decides whether there is a signal
            slope = fitted.calibration if fitted.calibration < 0 else max(slope, 1e-9)
        own = None if is_frozen else folds[0][slice(None) if fitted.keep is None else fitted.keep]
        if not complete.all():
            # The other rows' levels are empty here. The second stage reports redundant controls.
            dropped = [name for name in fitted.dropped_columns if name not in design.controls.names]
            fitted = replace(fitted, regressed=complete, dropped_columns=dropped)
        model = _CrossFitted(design, coefficients, trainer.feed, models, fills=fills)
        return model, replace(fitted, calibration=slope, folds=own)

    def _controls_learner(self) -> Any:
        """The one that `controls` names, if any."""
        if isinstance(self.controls, str) and self.controls in ("learned", "linear"):
            return None
        if not (isinstance(self.controls, BaseEstimator) and is_regressor(self.controls)):
            raise ValueError(
                "controls must be 'learned', 'linear' or a scikit-learn regressor; got "
                f"{self.controls!r}. The control columns are named in SimulatedTwoStage."
            )
        return self.controls

    def _frozen(self, inputs: StageInput, recentring: Recentring, folds: list[Array]) -> _Fits:
        learners = Learners([self.estimator])
        prediction = learners.means(recentring.trainer.raw)
        if prediction.shape != inputs.generated.shape:
            raise ValueError("The frozen first stage must predict one value a generated column.")
        rest = recentring.rest(learners, np.arange(len(prediction))) + 0 * prediction
        splits = [Split(split, prediction - rest, rest) for split in folds]
        return [[FoldModel(learners, np.zeros(1))]], [prediction], splits

    def _stage_traits(self) -> StageTraits:
        reads_nan = takes_nan(self.estimator)
        if isinstance(self.controls, str):
            learns_from_nan = self.controls == "learned"
        else:
            learns_from_nan = takes_nan(self.controls)
        return StageTraits(
            is_parametric=False,
            is_learner=True,
            can_sweep=True,
            takes_sparse=takes_sparse(self.estimator),
            takes_nan=reads_nan,
            takes_nan_in_controls=reads_nan and learns_from_nan,
        )

    def _control_fills(self) -> dict[str, float]:
        return self._stage_model.fills


def learner_and_folds(given: Any) -> tuple[Any, Any]:
    """A bare learner has the default `cv`."""
    stage = given if isinstance(given, CrossFit) else CrossFit(given)
    check_learner(stage.estimator)
    return stage.estimator, stage.cv


@record("cross-fitted")
@dataclass(frozen=True)
class _CrossFitted:
    design: Design
    coefficients: Array
    feed: Feed
    splits: list[list[FoldModel]]
    fills: dict[str, float] = field(default_factory=dict)  # of the controls' gaps, for `design`

    def predict(self, table: Table) -> Array:
        return self._columns(table).dot(self.coefficients)

    def slopes(self, table: Table) -> list[Matrix]:
        return [self._columns(table)] * self.coefficients.shape[1]

    def _columns(self, table: Table) -> Matrix:
        raw = self.feed(table)
        # Which fold predicts a row must not hang on the order in which the learner reads it.
        in_order = sorted(self.feed.columns)
        is_in_order = in_order == self.feed.columns
        keys = hash_rows(raw if is_in_order else replace(self.feed, columns=in_order)(table))
        controls = self.design.transform(filled(table, self.fills))
        total = np.zeros((table.n_rows, self.coefficients.shape[1]))
        for split in self.splits:
            for k, fold in enumerate(split):
                if len(rows := np.flatnonzero(keys % len(split) == k)):
                    total[rows] += fold.predict(take_rows(raw, rows), controls.take(rows))
        return Matrix.of(controls, total / len(self.splits))


def _on_complete_rows(split: Split, complete: Array) -> Split:
    folds = np.unique(split.folds[complete], return_inverse=True)[1]
    if not folds.any():
        raise ValueError(
            "The rows that have a value in every control are all in one fold, so they cannot be "
            "cross-fitted. Pass missing='drop'."
        )
    return Split(folds, split.signal[complete], split.rest[complete])


def _cross_fit(inputs: StageInput, recentring: Recentring, folds: list[Array]) -> _Fits:
    data = FoldData(inputs.generated, inputs.first, inputs.weights)
    tasks = [(data, (split, r, k)) for r, split in enumerate(folds) for k in range(split.max() + 1)]
    models: list[list[FoldModel]] = [[] for _ in folds]
    out = np.empty((3, len(folds), *inputs.generated.shape))
    results = inputs.settings.map(recentring.fit, tasks, "Cross-fitting")
    for (_, (split, r, k)), (fold, values) in zip(tasks, results, strict=True):
        models[r].append(fold)
        out[:, r, split == k] = values
    return models, list(out[0]), list(map(Split, folds, out[1], out[2]))
