"""What an estimator is made of: its seeds, its splitters, and the parts that meet X first."""

from typing import Any

from sklearn.base import BaseEstimator
from sklearn.compose import ColumnTransformer
from sklearn.cross_decomposition import CCA, PLSSVD, PLSCanonical, PLSRegression
from sklearn.feature_extraction.text import CountVectorizer, HashingVectorizer
from sklearn.frozen import FrozenEstimator
from sklearn.impute import KNNImputer, SimpleImputer
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import OneHotEncoder, TargetEncoder
from sklearn.utils import get_tags

from ..._numerics import Array, Stream, stream

_GRIDS = ("param_grid", "param_distributions")


def parameters(estimator: Any) -> dict[str, Any]:
    """Every nested parameter that may be set: none inside a frozen model."""
    params = {} if isinstance(estimator, FrozenEstimator) else estimator.get_params(deep=True)
    frozen = tuple(f"{k}__" for k, value in params.items() if isinstance(value, FrozenEstimator))
    return {name: value for name, value in sorted(params.items()) if not name.startswith(frozen)}


def with_parameter(estimator: Any, leaf: str) -> dict[str, Any]:
    return {k: value for k, value in parameters(estimator).items() if k.rpartition("__")[2] == leaf}


def candidates(estimator: Any) -> list[Any]:
    """The estimators that its searches will try."""
    grids = [grid for leaf in _GRIDS for grid in with_parameter(estimator, leaf).values()]
    choices = [
        c for g in grids for one in (g if isinstance(g, list) else [g]) for c in one.values()
    ]
    listed = [value for values in choices if isinstance(values, list | tuple) for value in values]
    return [value for value in listed if isinstance(value, BaseEstimator)]


def seeded(estimator: Any, seed: int, *key: int) -> Any:
    """Seed whatever is unseeded inside an estimator, which must be a clone."""
    rng = stream(seed, Stream.LEARNER, *key)
    parts = [estimator]
    for part in parts:
        for name, value in parameters(part).items():
            leaf = name.rpartition("__")[2]
            if leaf == "random_state" and value is None:
                part.set_params(**{name: int(rng.integers(2**31 - 1))})
            elif leaf == "cv" and getattr(value, "random_state", 0) is None:
                value.random_state = int(rng.integers(2**31 - 1))
        parts += candidates(part)
    return estimator


def group_splitters(estimator: Any) -> dict[str, Any]:
    routed = {
        k: cv
        for k, cv in with_parameter(estimator, "cv").items()
        if hasattr(cv, "get_metadata_routing")
    }
    return {
        k: cv for k, cv in routed.items() if cv.get_metadata_routing().consumes("split", ["groups"])
    }


def with_projections_fitted(estimator: Any, X: Any, y: Array) -> Any:
    """A pipeline cannot fit `PLSSVD` or `CCA`, whose `fit_transform` returns y's scores too."""
    for j, (name, step) in enumerate(
        estimator.steps[:-1] if isinstance(estimator, Pipeline) else ()
    ):
        if isinstance(step, PLSSVD | CCA | PLSCanonical | PLSRegression):
            before = estimator[:j].fit_transform(X, y) if j else X
            estimator.steps[j] = name, FrozenEstimator(step.fit(before, y))
    return estimator


def inner(estimator: Any) -> list[Any]:
    """The estimators that a search, an ensemble, a union or a wrapper hands X to."""
    params = estimator.get_params(deep=False) if hasattr(estimator, "get_params") else {}
    named = params.get("transformer_list") or params.get("estimators")
    single = [params.get(name) for name in ("estimator", "regressor")]
    parts = [pair[1] for pair in named] if isinstance(named, list) else single
    return [part for part in parts if hasattr(part, "fit")]


def reads_documents(estimator: Any) -> bool:
    """Whether X goes straight to text vectorisers, which take a sequence and not a table."""
    if isinstance(estimator, Pipeline):
        return reads_documents(next(step for _, step in estimator.steps if hasattr(step, "fit")))
    if isinstance(estimator, CountVectorizer | HashingVectorizer):
        return True
    return bool(parts := inner(estimator)) and all(map(reads_documents, parts))


def text_columns(estimator: Any) -> list[str | None]:
    """For each text vectoriser in it, the column that it is given by name, or else None."""
    if isinstance(estimator, CountVectorizer | HashingVectorizer):
        return [None]
    if isinstance(estimator, ColumnTransformer):
        found: list[str | None] = []
        for _, step, picked in estimator.transformers:
            name = picked[0] if isinstance(picked, list) and len(picked) == 1 else picked
            found += [
                own or (name if isinstance(name, str) else None) for own in text_columns(step)
            ]
        return found
    if isinstance(estimator, BaseEstimator):
        estimator = estimator.get_params(deep=False)
    parts = list(estimator.values()) if isinstance(estimator, dict) else estimator
    if not isinstance(parts, list | tuple):
        return []
    return [name for part in parts for name in text_columns(part)]


def takes_sparse(estimator: Any) -> bool:
    """One that has no tags is given the benefit of the doubt."""
    return not hasattr(estimator, "__sklearn_tags__") or get_tags(estimator).input_tags.sparse


def takes_nan(estimator: Any) -> bool:
    if isinstance(estimator, Pipeline):
        return removes_nan(estimator) or takes_nan(estimator.steps[-1][1])
    if parts := inner(estimator):
        return all(map(takes_nan, parts))
    return hasattr(estimator, "__sklearn_tags__") and get_tags(estimator).input_tags.allow_nan


def removes_nan(transformer: Any) -> bool:
    """Whether a step may fill in or encode missing values, which tags do not tell."""
    fillers = (SimpleImputer, KNNImputer, OneHotEncoder, TargetEncoder)
    parts = [] if transformer is None else [transformer, *transformer.get_params().values()]
    return any(isinstance(part, fillers) or "Imputer" in type(part).__name__ for part in parts)
