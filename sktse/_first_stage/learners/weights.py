"""How row weights reach a learner, with scikit-learn's metadata routing on or off."""

from typing import Any

from sklearn import config_context, get_config
from sklearn.base import BaseEstimator, is_classifier, is_regressor
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import has_fit_parameter

from ..._numerics import Array
from .nested import candidates, inner, parameters


def takes_weights(estimator: Any) -> bool:
    """Whether the model at its core does, however it is wrapped."""
    if isinstance(estimator, Pipeline):
        return takes_weights(estimator.steps[-1][1])
    if has_fit_parameter(estimator, "sample_weight"):
        return True
    return bool(parts := inner(estimator)) and all(map(takes_weights, parts))


def fit_weighted(estimator: Any, X: Any, y: Array, weights: Array | None) -> Any:
    """The weights get mean 1, or their scale would set the strength of a penalty or a prior."""
    if weights is None or not takes_weights(estimator):
        return estimator.fit(X, y)
    if not get_config()["enable_metadata_routing"] and (keyword := _keyword(estimator)):
        return estimator.fit(X, y, **{keyword: weights / weights.mean()})
    with config_context(enable_metadata_routing=True):
        for part in [estimator, *parameters(estimator).values(), *candidates(estimator)]:
            _request_weights(part)
        return estimator.fit(X, y, sample_weight=weights / weights.mean())


def _keyword(estimator: Any) -> str | None:
    """The name by which `fit` takes them without routing, if there is one."""
    if isinstance(estimator, Pipeline):
        name, last = estimator.steps[-1]
        keyword = _keyword(last)
        return keyword and f"{name}__{keyword}"
    if has_fit_parameter(estimator, "sample_weight"):
        return "sample_weight"
    keywords = {_keyword(part) for part in inner(estimator)}
    if "estimators" in estimator.get_params(deep=False):  # an ensemble passes on no other name
        return "sample_weight" if keywords == {"sample_weight"} else None
    return keywords.pop() if keywords else None


def _request_weights(part: Any) -> None:
    """Where the user has not said, a model is weighted and a transformer is not."""
    if not isinstance(part, BaseEstimator) or isinstance(part, FrozenEstimator):
        return
    for method in ("fit", "score"):
        if hasattr(part, f"set_{method}_request"):
            requests = getattr(getattr(part.get_metadata_routing(), method, None), "requests", {})
            if requests.get("sample_weight", False) is None:
                wanted = is_regressor(part) or is_classifier(part)
                getattr(part, f"set_{method}_request")(sample_weight=wanted)
