"""scikit-learn's linear models as plain settings, which outlive the changes to that library."""

import inspect
from typing import Any

import numpy as np
import sklearn
from sklearn import linear_model as lm
from sklearn.base import BaseEstimator
from sklearn.pipeline import Pipeline

from .._numerics import without_openmp
from .._storage import Fields, stand_in
from .._warnings import TwoStageWarning, warn
from .index_model import LogitPenalty, logit_penalty

_WITH_LINK = (lm.PoissonRegressor, lm.GammaRegressor, lm.TweedieRegressor)
_STORED = (lm.LinearRegression, lm.Ridge, lm.LogisticRegression, *_WITH_LINK)
_PENALTY_NAMES = ("penalty", "C", "alpha", "l1_ratio")
# The defaults of the logit and of the GLMs that have changed since scikit-learn 1.6.
_FORMER_DEFAULTS = {
    "penalty": "l2",
    "l1_ratio": None,
    "C": 1.0,
    "dual": False,
    "intercept_scaling": 1,
    "solver": "lbfgs",
}


def former_defaults(estimator: Any) -> dict[str, Any]:
    """The estimator's defaults in scikit-learn 1.6, where a later version has others."""
    return _FORMER_DEFAULTS if type(estimator) in (lm.LogisticRegression, *_WITH_LINK) else {}


def give_link(estimator: Any) -> None:
    """Let a GLM predict from coefficients that are set by hand. It makes its link in `fit`."""
    if not isinstance(estimator, _WITH_LINK):
        return
    quiet = {"solver": "lbfgs", "verbose": 0, "l1_ratio": 0.0}
    given = {name: getattr(estimator, name) for name in quiet if hasattr(estimator, name)}
    estimator.set_params(**{name: quiet[name] for name in given})
    with without_openmp():
        estimator.fit(np.zeros((2, 1)), [1, 1])
    estimator.set_params(**given)
    for name in [name for name in vars(estimator) if name.endswith("_")]:
        delattr(estimator, name)


def _defaults(kind: type) -> dict[str, Any]:
    return {name: own.default for name, own in inspect.signature(kind).parameters.items()}


def _rebuilt(
    name: str, settings: dict[str, Any], fitted: dict[str, Any], penalty: list[float] | None
) -> Any:
    """The estimator in the installed scikit-learn."""
    kind = getattr(lm, name)
    known = _defaults(kind)
    estimator = kind(**{key: value for key, value in settings.items() if key in known})
    lost = settings.keys() - known.keys() - {"n_jobs"}
    if penalty is not None:
        lost -= set(_PENALTY_NAMES)
        if logit_penalty(vars(estimator)) != tuple(penalty):
            estimator.set_params(**_spelling(LogitPenalty(*penalty)))
    if lost:
        warn(
            f"A stored {name} sets {' and '.join(sorted(lost))}, which scikit-learn "
            f"{sklearn.__version__} does not have. It keeps its coefficients, but a refit may "
            "differ.",
            TwoStageWarning,
        )
    if "coef_" in fitted:
        give_link(estimator)
    vars(estimator).update(fitted)
    return estimator


def _spelling(penalty: LogitPenalty) -> dict[str, Any]:
    """The parameters that give a logit this penalty in the installed scikit-learn."""
    defaults = _defaults(lm.LogisticRegression)
    out = {name: defaults[name] for name in _PENALTY_NAMES if name in defaults}
    if "alpha" in out:
        out["alpha"] = penalty.strength
    else:
        out["C"] = 1 / penalty.strength if penalty.strength else np.inf
    if penalty.l1_ratio and out.get("penalty") != "l2":
        out["l1_ratio"] = penalty.l1_ratio
    elif penalty.l1_ratio == 1:
        out["penalty"] = "l1"
    elif penalty.l1_ratio:
        out |= {"penalty": "elasticnet", "l1_ratio": penalty.l1_ratio}
    return out


@stand_in("scikit-learn settings", _STORED, _rebuilt)
def _fields(estimator: Any) -> Fields:
    """Its class's name, the settings that are not defaults, its fitted attributes and penalty."""
    state = {name: value for name, value in vars(estimator).items() if name != "_base_loss"}
    # A subclass, or an estimator with metadata requests or callbacks, is stored as it is.
    if type(estimator) not in _STORED or any(name.startswith("_") for name in state):
        return None
    fitted = {name: value for name, value in state.items() if name.endswith("_")}
    settings = {name: value for name, value in state.items() if name not in fitted}
    try:
        is_logit = isinstance(estimator, lm.LogisticRegression)
        penalty = list(logit_penalty(settings)) if is_logit else None
    except (ArithmeticError, TypeError, ValueError):  # it is for `fit` to refuse them
        return None
    return [type(estimator).__name__, _changed(estimator, settings), fitted, penalty]


def _changed(estimator: Any, settings: dict[str, Any]) -> dict[str, Any]:
    defaults = [_defaults(type(estimator))]
    if settings.keys() != defaults[0].keys():  # an older pickle's, from another version
        defaults += [former_defaults(estimator), dict.fromkeys(settings, "deprecated")]
    return {
        name: value
        for name, value in settings.items()
        if not any(name in own and _is_same(own[name], value) for own in defaults)
    }


def _is_same(default: Any, value: Any) -> bool:
    """The type comes first, for an estimator that another version stored may have no `repr`."""
    return type(default) is type(value) and repr(default) == repr(value)


def _pipeline(settings: dict[str, Any]) -> Pipeline:
    return Pipeline(**settings)


@stand_in("scikit-learn pipeline", Pipeline, _pipeline)
def _pipeline_fields(pipeline: Pipeline) -> Fields:
    """So that a linear model among its steps is found. All that it has fitted is in those."""
    if type(pipeline) is not Pipeline or vars(pipeline).keys() - _defaults(Pipeline).keys():
        return None
    return [_changed(pipeline, vars(pipeline))]


def _wrapper(kind: type[BaseEstimator], state: dict[str, Any]) -> BaseEstimator:
    estimator = object.__new__(kind)
    estimator.__setstate__(dict(state))
    return estimator


@stand_in("scikit-learn wrapper", BaseEstimator, _wrapper)
def _wrapper_fields(estimator: BaseEstimator) -> Fields:
    """The class and state that its own pickle would hold, so that a linear model in it is found."""
    if not (_is_of_scikit_learn(estimator) and _holds_linear_model(vars(estimator))):
        return None
    return [type(estimator), estimator.__getstate__()]


def _is_of_scikit_learn(value: Any) -> bool:
    return isinstance(value, BaseEstimator) and type(value).__module__.startswith("sklearn.")


def _holds_linear_model(value: Any) -> bool:
    if type(value) in _STORED:
        return True
    if _is_of_scikit_learn(value):
        value = vars(value)
    if type(value) is dict:
        value = list(value.values())
    return type(value) in (list, tuple) and any(map(_holds_linear_model, value))
