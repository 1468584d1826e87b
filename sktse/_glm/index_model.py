"""The smooth index model that a scikit-learn estimator stands for."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from sklearn import linear_model as lm
from sklearn.base import clone

from .._storage import record
from .families import LEAST_SQUARES, Family, Logit, Tweedie

_MODELS = (
    lm.LinearRegression
    | lm.Ridge
    | lm.LogisticRegression
    | lm.PoissonRegressor
    | lm.GammaRegressor
    | lm.TweedieRegressor
)
_METHODS = ("fit", "predict", "predict_proba")


@record("index model")
@dataclass(frozen=True)
class IndexModel:
    """A family, and an L2 penalty of (`ridge` + `ridge_per_row` Σw) ‖β‖² / 2 on the slopes.

    The intercept α has a penalty of `intercept_ridge` α² / 2.
    """

    family: Family
    fit_intercept: bool = True
    ridge: float = 0.0
    ridge_per_row: float = 0.0
    intercept_ridge: float = 0.0

    @property
    def is_penalised(self) -> bool:
        return self.ridge > 0 or self.ridge_per_row > 0


def no_logit_penalty() -> str:
    """The setting that removes `LogisticRegression`'s penalty in the installed scikit-learn."""
    return "alpha=0" if "alpha" in lm.LogisticRegression().get_params() else "C=np.inf"


def overrides_model(estimator: Any) -> bool:
    """Whether it is a subclass that fits or predicts in another way than the model it extends."""
    if not isinstance(estimator, _MODELS) and getattr(estimator, "_index_model", None) is None:
        return False
    classes = type(estimator).__mro__
    owners = [next((c for c in classes if name in vars(c)), None) for name in _METHODS]
    return any(c and c.__module__.split(".")[0] not in ("sklearn", "sktse") for c in owners)


def _check_parameters(estimator: Any) -> None:
    """Raise scikit-learn's error for a parameter that is out of range."""
    # `fit` checks each parameter first, and then warns of deprecated ones. An argument too many
    # stops it in between.
    try:
        clone(estimator).fit(None, None, None, None)
    except TypeError as error:
        if isinstance(error, ValueError):  # its error for a parameter is of both kinds
            raise


def read_index_model(estimator: Any) -> IndexModel | None:
    """The smooth index model that an estimator fits, or None if it fits something else."""
    if overrides_model(estimator):
        return None
    if hasattr(type(estimator), "_index_model"):  # one of our second stages
        return estimator._index_model
    if isinstance(estimator, _MODELS):
        _check_parameters(estimator)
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
    if estimator.alpha > 0 and getattr(estimator, "l1_ratio", 0) > 0:
        return None
    return IndexModel(family, intercept, ridge_per_row=float(estimator.alpha))


def _read_logit(estimator: Any, intercept: bool) -> IndexModel | None:
    if isinstance(estimator, lm.LogisticRegressionCV) or estimator.class_weight is not None:
        return None
    ridge, l1_ratio = logit_penalty(vars(estimator))
    if l1_ratio > 0:
        return None
    intercept_ridge = 0.0
    if estimator.solver == "liblinear" and intercept:
        # It takes the intercept for one more column, of this value, and penalises its slope.
        scaling: Any = getattr(estimator, "intercept_scaling", "deprecated")
        intercept_ridge = ridge if scaling == "deprecated" else ridge / scaling**2
    return IndexModel(Logit(), intercept, ridge=ridge, intercept_ridge=intercept_ridge)


class LogitPenalty(NamedTuple):
    strength: float  # alpha, or 1 / C
    l1_ratio: float


def logit_penalty(settings: Mapping[str, Any]) -> LogitPenalty:
    """The penalty that `LogisticRegression`'s parameters set, in any version's spelling.

    scikit-learn 1.8 replaced `penalty` by `l1_ratio`, and 1.10 replaced `C` by `alpha`. While the
    older parameter exists, it overrides the newer where it is set.
    """
    kind = settings.get("penalty", "deprecated")
    strength = settings.get("alpha", 1.0)
    if settings.get("C", "deprecated") != "deprecated":
        if strength != 1:
            raise ValueError("LogisticRegression has both alpha and C. Set alpha alone, as 1 / C.")
        strength = 1 / settings["C"]
    if kind is None or strength == 0:
        return LogitPenalty(0.0, 0.0)
    l1_ratio = {"l1": 1.0, "l2": 0.0}.get(kind, settings.get("l1_ratio") or 0.0)
    return LogitPenalty(float(strength), float(l1_ratio))
