"""Any scikit-learn regressor or classifier, as a predictor of the generated columns' means."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import clone, is_classifier

from ..._columns import Table, take_rows
from ..._numerics import Array
from ..._storage import record
from ..stage_input import StageInput
from .feed import Feed, as_input
from .metadata import fit_with, takes_weights
from .nested import inner, reads_documents, seeded


def check_learner(estimator: Any) -> None:
    # A stack has `predict` only once it is fitted, but its class always has.
    predicts = hasattr(estimator, "predict") or (
        inner(estimator) and hasattr(type(estimator), "predict")
    )
    if isinstance(estimator, type) or not (predicts and hasattr(estimator, "get_params")):
        raise TypeError(
            "first_stage must be a FirstStage, or an instance of a scikit-learn regressor or "
            f"classifier; got {estimator!r}."
        )


@record("learners")
@dataclass(frozen=True)
class Learners:
    """One fitted learner for each generated column."""

    fitted: list[Any]
    feed: Feed | None = None  # to predict from a table

    def predict(self, table: Table) -> Array:
        return self.means(table.raw() if self.feed is None else self.feed(table))

    def means(self, X: Any) -> Array:
        out = np.column_stack([_mean(one, as_input(one, X)) for one in self.fitted])
        if not np.isfinite(out).all():
            raise ValueError(f"The first stage {self.fitted[0]!r} predicted NaN or infinity.")
        return out


class Trainer:
    """Fits clones of a learner to some rows. It holds only what a worker needs."""

    def __init__(self, estimator: Any, inputs: StageInput) -> None:
        self.estimator = estimator
        self.feed = Feed.of(estimator, inputs)
        self.raw = self.feed(inputs.table)
        self.seed = inputs.settings.seed
        self.weights = inputs.learner_weights
        self.groups = inputs.groups

    def __call__(self, rows: Array, target: Array, *key: int) -> Learners:
        if is_classifier(self.estimator) and (target != np.round(target)).any():
            raise ValueError(
                "The first stage is a classifier, but the generated column is continuous. Use a "
                "regressor."
            )
        X = as_input(self.estimator, take_rows(self.raw, rows))
        fitted = []
        weights, groups = (None if v is None else v[rows] for v in (self.weights, self.groups))
        for j, y in enumerate(target.T):
            learner = seeded(clone(self.estimator), self.seed, j, *key)
            fitted.append(fit_with(learner, X, y, weights, groups=groups))
        return Learners(fitted, self.feed)


def check_uncalibrated(stage: str, estimator: Any, inputs: StageInput) -> None:
    """For a stage that uses a learner's prediction as it is."""
    if inputs.learner_weights is not None and not takes_weights(estimator):
        reason = f"cannot pass sample_weight to {type(estimator).__name__}"
    elif inputs.roles.controls and reads_documents(estimator):
        reason = "cannot give the controls to a text vectoriser"
    else:
        return
    raise ValueError(f"{stage} {reason}. Use CrossFit as first_stage.")


def _mean(learner: Any, X: Any) -> Array:
    if not is_classifier(learner):
        return np.asarray(learner.predict(X), dtype=float)
    classes = np.asarray(learner.classes_)
    # Text classes stand for their positions, as a text generated column's levels do.
    values = (classes if classes.dtype.kind in "biuf" else np.arange(len(classes))).astype(float)
    if hasattr(learner, "predict_proba"):
        return learner.predict_proba(X) @ values
    return values[np.searchsorted(classes, learner.predict(X))]
