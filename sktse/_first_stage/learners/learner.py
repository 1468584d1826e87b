"""Any scikit-learn regressor or classifier, as a predictor of the generated columns' means."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import clone, is_classifier
from sklearn.feature_extraction.text import CountVectorizer, HashingVectorizer
from sklearn.frozen import FrozenEstimator
from sklearn.impute import KNNImputer, SimpleImputer
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import OneHotEncoder, TargetEncoder
from sklearn.utils import get_tags
from sklearn.utils.validation import has_fit_parameter

from ..._columns import Table, take_rows
from ..._numerics import Array, Stream, stream
from ..._storage import record


def check_learner(estimator: Any) -> None:
    if isinstance(estimator, type) or not all(
        hasattr(estimator, method) for method in ("fit", "predict", "get_params")
    ):
        raise TypeError(
            "first_stage must be an adapter, or an instance of a scikit-learn regressor or "
            f"classifier; got {estimator!r}."
        )
    if is_classifier(estimator) and not hasattr(estimator, "predict_proba"):
        raise TypeError(
            f"The first-stage classifier {type(estimator).__name__} has no predict_proba. Wrap "
            "it in CalibratedClassifierCV."
        )


def seeded(estimator: Any, seed: int, *key: int) -> Any:
    """Seed whatever is unseeded inside an estimator, which must be a clone."""
    rng = stream(seed, Stream.LEARNER, *key)
    params = {} if isinstance(estimator, FrozenEstimator) else estimator.get_params(deep=True)
    frozen = tuple(f"{k}__" for k, value in params.items() if isinstance(value, FrozenEstimator))
    for name, value in sorted(params.items()):
        if name.startswith(frozen):
            continue
        leaf = name.rpartition("__")[2]
        if leaf == "random_state" and value is None:
            estimator.set_params(**{name: int(rng.integers(2**31 - 1))})
        elif leaf == "cv" and getattr(value, "random_state", 0) is None:
            value.random_state = int(rng.integers(2**31 - 1))
    return estimator


@record("learners")
@dataclass(frozen=True)
class Learners:
    """One fitted learner for each generated column."""

    fitted: list[Any]

    def predict(self, table: Table) -> Array:
        return self.means(table.raw())

    def means(self, X: Any) -> Array:
        out = np.column_stack([_mean(one, _as_input(one, X)) for one in self.fitted])
        if not np.isfinite(out).all():
            raise ValueError(f"The first stage {self.fitted[0]!r} predicted NaN or infinity.")
        return out


@dataclass(frozen=True)
class Trainer:
    """Fits clones of a learner to some of the rows of `raw`."""

    estimator: Any
    raw: Any
    weights: Array | None
    seed: int

    def __call__(self, rows: Array, target: Array, *key: int) -> Learners:
        estimator, name = self.estimator, weight_parameter(self.estimator)
        options = {} if self.weights is None or name is None else {name: self.weights[rows]}
        if is_classifier(estimator) and (target != np.round(target)).any():
            raise ValueError(
                "The first stage is a classifier, but the generated column is continuous. Use a "
                "regressor."
            )
        X = _as_input(estimator, take_rows(self.raw, rows))
        clones = [seeded(clone(estimator), self.seed, j, *key) for j in range(target.shape[1])]
        return Learners([c.fit(X, y, **options) for c, y in zip(clones, target.T, strict=True)])


def _mean(learner: Any, X: Any) -> Array:
    if not is_classifier(learner):
        return np.asarray(learner.predict(X), dtype=float)
    classes = np.asarray(learner.classes_)
    # Text classes stand for their positions, as a text generated column's levels do.
    values = classes if classes.dtype.kind in "biuf" else np.arange(len(classes))
    return learner.predict_proba(X) @ values.astype(float)


def weight_parameter(estimator: Any) -> str | None:
    """The keyword by which `fit` takes row weights, if it does."""
    if isinstance(estimator, Pipeline):
        name, last = estimator.steps[-1]
        inner = weight_parameter(last)
        return inner and f"{name}__{inner}"
    if has_fit_parameter(estimator, "sample_weight"):
        return "sample_weight"
    return weight_parameter(estimator.estimator) if _is_search(estimator) else None


def takes_nan(estimator: Any) -> bool:
    if isinstance(estimator, Pipeline):
        return removes_nan(estimator) or takes_nan(estimator.steps[-1][1])
    if _is_search(estimator) or isinstance(estimator, FrozenEstimator):
        return takes_nan(estimator.estimator)
    return hasattr(estimator, "__sklearn_tags__") and get_tags(estimator).input_tags.allow_nan


def removes_nan(transformer: Any) -> bool:
    """Whether a step may fill in or encode missing values, which tags do not tell."""
    fillers = (SimpleImputer, KNNImputer, OneHotEncoder, TargetEncoder)
    parts = [] if transformer is None else [transformer, *transformer.get_params().values()]
    return any(isinstance(part, fillers) or "Imputer" in type(part).__name__ for part in parts)


def _as_input(estimator: Any, X: Any) -> Any:
    """A text vectoriser takes its one column as a sequence of documents, not as a table."""
    if X.shape[1] > 1:
        return X
    while isinstance(estimator, Pipeline | FrozenEstimator) or _is_search(estimator):
        estimator = (
            estimator.steps[0][1] if isinstance(estimator, Pipeline) else estimator.estimator
        )
    if not isinstance(estimator, CountVectorizer | HashingVectorizer):
        return X
    return X.iloc[:, 0] if hasattr(X, "iloc") else X[:, 0]


def _is_search(estimator: Any) -> bool:
    return hasattr(estimator, "param_grid") or hasattr(estimator, "param_distributions")
