"""The adapter that is valid for a bare estimator."""

from typing import Any

from sklearn.base import BaseEstimator, clone
from sklearn.pipeline import Pipeline
from sklearn.utils import get_tags

from .._numerics.glm import read_index_model
from .base import Adapter
from .cross_fit import CrossFit
from .glm import GLMSandwich
from .learner import check_learner
from .ols import OLSSandwich


def as_adapter(first_stage: Any, plug_in: str) -> Any:
    """An unfitted adapter of our own to work on, leaving the user's object alone."""
    if first_stage is None:
        return GLMSandwich("probit") if plug_in == "mills" else OLSSandwich()
    adapter = _choose(first_stage)
    if plug_in == "mills" and isinstance(adapter, CrossFit):
        raise ValueError(
            "plug_in='mills' needs a parametric selection model, not a penalised or cross-fitted "
            "one. Use GLMSandwich('probit'), with a transformer for flexibility, or "
            "LogisticRegression(C=np.inf)."
        )
    return adapter


def _choose(first_stage: Any) -> Any:
    if isinstance(first_stage, Adapter):
        return clone(first_stage)
    check_learner(first_stage)
    estimator = last = clone(first_stage)
    steps: list[Any] = []
    while isinstance(last, Pipeline):
        steps, last = steps + last.steps[:-1], last.steps[-1][1]
    steps = [(name, step) for name, step in steps if step not in (None, "passthrough")]
    if not all(_is_unsupervised(step) for _, step in steps):
        return CrossFit(estimator)
    if len({name for name, _ in steps}) < len(steps):
        steps = [(f"{name}-{j}", step) for j, (name, step) in enumerate(steps)]
    transformer = Pipeline(steps) if steps else None
    if isinstance(last, OLSSandwich | GLMSandwich) and last.transformer is None:
        return last.set_params(transformer=transformer)
    model = read_index_model(last)
    if model is None or model.is_penalised:
        return CrossFit(estimator)
    if model.family.is_linear:
        return OLSSandwich(fit_intercept=model.fit_intercept, transformer=transformer)
    return GLMSandwich(last, transformer=transformer)


def _is_unsupervised(step: Any) -> bool:
    if not isinstance(step, BaseEstimator):
        return False
    parts = [step, *step.get_params(deep=True).values()]
    return not any(
        get_tags(part).target_tags.required or hasattr(part, "score_func")
        for part in parts
        if isinstance(part, BaseEstimator)
    )
