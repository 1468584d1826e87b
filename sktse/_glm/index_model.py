"""The smooth index model that a scikit-learn estimator stands for."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn import linear_model as lm

from .._storage import record
from .families import LEAST_SQUARES, Family, Logit, Tweedie


@record("index model")
@dataclass(frozen=True)
class IndexModel:
    """A family, and an L2 penalty of (`ridge` + `ridge_per_row` Σw) ‖β‖² / 2."""

    family: Family
    fit_intercept: bool = True
    ridge: float = 0.0
    ridge_per_row: float = 0.0

    @property
    def is_penalised(self) -> bool:
        return self.ridge > 0 or self.ridge_per_row > 0


def read_index_model(estimator: Any) -> IndexModel | None:
    """The smooth index model that an estimator fits, or None if it fits something else."""
    if hasattr(type(estimator), "_index_model"):  # one of our second stages
        return estimator._index_model
    if getattr(estimator, "positive", False):
        return None
    intercept = bool(getattr(estimator, "fit_intercept", True))
    if isinstance(estimator, lm.LinearRegression):
        return IndexModel(LEAST_SQUARES, intercept)
    if isinstance(estimator, lm.Ridge):
        return IndexModel(LEAST_SQUARES, intercept, ridge=float(np.squeeze(estimator.alpha)))
    if isinstance(estimator, lm.LogisticRegression):
        return _read_logit(estimator, intercept)
    if isinstance(estimator, lm.PoissonRegressor):
        family = Tweedie(1, log_link=True)
    elif isinstance(estimator, lm.GammaRegressor):
        family = Tweedie(2, log_link=True)
    elif isinstance(estimator, lm.TweedieRegressor):
        log_link = estimator.power > 0 if estimator.link == "auto" else estimator.link == "log"
        family = Tweedie(float(estimator.power), log_link)
    else:
        return None
    return IndexModel(family, intercept, ridge_per_row=float(estimator.alpha))


def _read_logit(estimator: Any, intercept: bool) -> IndexModel | None:
    if isinstance(estimator, lm.LogisticRegressionCV) or estimator.class_weight is not None:
        return None
    # `penalty` is on its way out of scikit-learn, but still overrides C where it is set.
    penalty = getattr(estimator, "penalty", "deprecated")
    ridge = 0.0 if penalty is None else 1 / estimator.C
    if ridge > 0 and (penalty == "l1" or (penalty != "l2" and estimator.l1_ratio)):
        return None
    return IndexModel(Logit(), intercept, ridge=ridge)
