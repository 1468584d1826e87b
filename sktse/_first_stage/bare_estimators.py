"""The first stage that is valid for a bare estimator."""

from typing import Any

from sklearn.base import BaseEstimator, clone
from sklearn.cross_decomposition import PLSSVD
from sklearn.pipeline import Pipeline
from sklearn.utils import get_tags

from .._glm import read_index_model
from .each_column import EachColumn, OnlyStage
from .first_stage import FirstStage, RegressorStage
from .learners.cross_fit import CrossFit
from .learners.learner import check_learner
from .regression.glm import GLMSandwich
from .regression.ols import OLSSandwich


def as_first_stage(first_stage: Any) -> FirstStage:
    """An unfitted stage of our own to work on, leaving the user's object alone."""
    if isinstance(first_stage, list | tuple):
        stages = [as_first_stage(OLSSandwich() if s is None else s) for s in first_stage]
        return OnlyStage(stages) if len(stages) == 1 else EachColumn(stages)
    if isinstance(first_stage, RegressorStage) and type(first_stage).fit is not RegressorStage.fit:
        raise TypeError(
            f"first_stage={first_stage!r} overrides the fit of a built-in stage, which a two-stage "
            "fit would not call. Subclass FirstStage, or pass it to CrossFit."
        )
    if isinstance(first_stage, FirstStage):
        return clone(first_stage)
    check_learner(first_stage)
    estimator = last = clone(first_stage)
    steps: list[Any] = []
    while isinstance(last, Pipeline):
        steps += last.steps[:-1]
        last = last.steps[-1][1]
    steps = [(name, step) for name, step in steps if step not in (None, "passthrough")]
    if not all(_is_unsupervised(step) for _, step in steps):
        return CrossFit(estimator)
    if len({name for name, _ in steps}) < len(steps):
        steps = [(f"{name}-{j}", step) for j, (name, step) in enumerate(steps)]
    transformer = Pipeline(steps) if steps else None
    if type(last) in (OLSSandwich, GLMSandwich) and last.transformer is None:
        return last.set_params(transformer=transformer)
    model = read_index_model(last)
    if model is None or model.is_penalised:
        return CrossFit(estimator)
    if model.family.is_linear:
        return OLSSandwich(fit_intercept=model.fit_intercept, transformer=transformer)
    return GLMSandwich(last, transformer=transformer)


def cross_fitted(first_stage: Any) -> Any:
    """What a bare pipeline needs if a step is supervised. A stage that was chosen stays."""
    if isinstance(first_stage, list | tuple):
        return [cross_fitted(s) if isinstance(s, Pipeline) else s for s in first_stage]
    return first_stage if isinstance(first_stage, FirstStage) else CrossFit(first_stage)


def _is_unsupervised(step: Any) -> bool:
    if not isinstance(step, BaseEstimator):
        return False
    parts = [step, *step.get_params(deep=True).values()]
    return not any(
        get_tags(part).target_tags.required
        or hasattr(part, "score_func")
        or isinstance(part, PLSSVD)
        for part in parts
        if isinstance(part, BaseEstimator)
    )
