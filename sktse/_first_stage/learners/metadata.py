"""How row weights and groups reach a learner, with scikit-learn's metadata routing on or off."""

import inspect
from contextlib import suppress
from typing import Any

from sklearn import config_context, get_config
from sklearn.base import BaseEstimator, clone, is_classifier, is_regressor
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import has_fit_parameter

from ..._numerics import Array
from ..._warnings import DataWarning, warn
from .nested import candidates, group_splitters, inner, parameters, with_projections_fitted

_REFUSALS = (TypeError, ValueError, NotImplementedError)


def takes_weights(estimator: Any) -> bool:
    """Whether the model at its core does, however it is wrapped."""
    if isinstance(estimator, Pipeline):
        return takes_weights(estimator.steps[-1][1])
    if has_fit_parameter(estimator, "sample_weight"):
        return True
    return bool(parts := inner(estimator)) and all(map(takes_weights, parts))


def fit_with(estimator: Any, X: Any, y: Array, weights: Array | None, groups: Array | None) -> Any:
    estimator = with_projections_fitted(estimator, X, y)
    if not (splitters := group_splitters(estimator)):
        return _fit_weighted(estimator, X, y, weights)
    if groups is None:
        raise ValueError(
            f"The first stage's {next(iter(splitters.values()))!r} needs groups, and is given the "
            "clusters. Pass clusters=, or use a splitter without groups."
        )
    if len(splitters) > 1:  # one may see a part of the rows, which only routing can follow
        with config_context(enable_metadata_routing=True), suppress(TypeError):
            return _fit_weighted(clone(estimator), X, y, weights, groups=groups)
    splits = {name: list(cv.split(y, y, groups)) for name, cv in splitters.items()}
    return _fit_weighted(estimator.set_params(**splits), X, y, weights)


def _fit_weighted(estimator: Any, X: Any, y: Array, weights: Array | None, **others: Array) -> Any:
    """The weights get mean 1, or their scale would set the strength of a penalty or a prior."""
    routing = get_config()["enable_metadata_routing"]
    if weights is None:
        return estimator.fit(X, y, **others)
    # Some estimators take weights only with routing, and some only without.
    for routes in (routing, not routing) if takes_weights(estimator) else ():
        attempt = clone(estimator)
        keyword = "sample_weight" if routes else _keyword(estimator)
        with config_context(enable_metadata_routing=routes), suppress(*_REFUSALS):
            for part in [attempt, *parameters(attempt).values(), *candidates(attempt)] * routes:
                _request_weights(part)
            if keyword:
                return attempt.fit(X, y, **{keyword: weights / weights.mean()}, **others)
    fitted = estimator.fit(X, y, **others)
    warn(
        f"{type(estimator).__name__} takes no sample_weight, so it learns unweighted.", DataWarning
    )
    return fitted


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
            takes = "sample_weight" in inspect.signature(getattr(type(part), method)).parameters
            if takes and requests.get("sample_weight") is None:
                wanted = is_regressor(part) or is_classifier(part)
                getattr(part, f"set_{method}_request")(sample_weight=wanted)
