"""Second stages that are a linear model or a GLM, scikit-learn's among them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import clone, is_classifier
from sklearn.linear_model import LinearRegression

from ..._checks import describe
from ..._glm import (
    LEAST_SQUARES,
    IndexModel,
    give_link,
    no_logit_penalty,
    overrides_model,
    read_index_model,
)
from ..._numerics import Array, Matrix
from ..._plug_ins import Layout, Regressors
from ..._storage import record
from ..._warnings import SecondStageWarning, warn
from ..problem import Problem, StageData
from ..second_stage import SecondStage
from .index_problem import IndexProblem


class IndexStage(SecondStage):
    """A stage whose `_index_model` is solved here, whatever its own `fit` would do."""

    _index_model: IndexModel

    def row_scores(self, params: Array, X: Array, y: Array) -> Array:
        """Each row's gradient of the log-likelihood.

        Parameters
        ----------
        params : ndarray
            The slopes, then any intercept.
        X : ndarray of shape (n_rows, n_columns)
            The second stage's columns.
        y : ndarray of shape (n_rows,)
            The outcome.

        Returns
        -------
        ndarray of shape (n_rows, n_params)
        """
        design = np.column_stack([X, np.ones(len(X))])[:, : len(params)]
        return design * self._index_model.family.score(design @ params, y)[:, None]

    def predict_at(self, params: Array, X: Array) -> Array:
        """The mean of y.

        Parameters
        ----------
        params : ndarray
            The slopes, then any intercept.
        X : ndarray of shape (n_rows, n_columns)
            The second stage's columns.

        Returns
        -------
        ndarray of shape (n_rows,)
        """
        width = np.shape(X)[1]
        return self._index_model.family.mean(X @ params[:width] + np.sum(params[width:]))

    def _parameter_scales(self, X: Array, y: Array) -> Array:
        spread = np.sqrt(np.mean(np.square(X), axis=0))
        return 1 / np.r_[spread, np.ones(int(self._index_model.fit_intercept))]

    def _parameter_frame(self, X: Array, y: Array, scales: Array) -> None:
        return None

    def _stage_problem(self, data: StageData) -> Problem:
        return IndexProblem(self._index_model, data)

    def _stage_mean(self, layout: Layout, params: Array, regressors: Regressors) -> Array:
        varying, fixed, offset, _ = regressors
        index = Matrix.of(varying, fixed).dot(params)
        return self._index_model.family.mean(index if offset is None else index + offset)

    def _mean_slopes(self, layout: Layout, params: Array, regressors: Regressors) -> Matrix:
        varying, fixed, offset, _ = regressors
        family = self._index_model.family
        design = Matrix.of(varying, fixed)
        if family.is_linear:
            return design
        index = design.dot(params) + (0 if offset is None else offset)
        return design.scale_rows((family.mean(index + 1e-3) - family.mean(index - 1e-3)) / 2e-3)

    def _stage_result(self, problem: Any, coef: Array, intercept: float) -> tuple[SecondStage, Any]:
        return self, _holding(clone(self), coef, intercept)


@record("scikit-learn model")
@dataclass(eq=False, repr=False)
class _Wrapped(IndexStage):
    estimator: Any  # None for the default
    _index_model: IndexModel

    def __repr__(self, N_CHAR_MAX: int = 700) -> str:
        return describe(self.estimator or LinearRegression())

    def _stage_result(self, problem: Any, coef: Array, intercept: float) -> tuple[SecondStage, Any]:
        estimator = LinearRegression() if self.estimator is None else clone(self.estimator)
        return self, _holding(estimator, coef, intercept)


def as_second_stage(estimator: Any, absorbs: bool = False) -> SecondStage:
    """An unfitted stage of our own to work on, leaving the user's object alone."""
    if estimator is None:
        return _Wrapped(None, IndexModel(LEAST_SQUARES))
    if overrides_model(estimator):
        raise TypeError(
            f"second_stage={estimator!r} has a fit or predict of its own, so its score is not "
            "known. Subclass SecondStage, or give its objective to MEstimator."
        )
    if isinstance(estimator, SecondStage):
        if absorbs and estimator._index_model is None:
            raise ValueError(
                "absorb needs a linear model or GLM as second_stage, not "
                f"{type(estimator).__name__}. List the columns in controls, with the dtype "
                "'category'."
            )
        return clone(estimator)
    model = None if isinstance(estimator, type) else read_index_model(estimator)
    if model is None:
        raise TypeError(
            f"second_stage={estimator!r} has no smooth score to simulate. Use "
            "LinearRegression, Ridge, LogisticRegression, PoissonRegressor, GammaRegressor or "
            "TweedieRegressor (without an L1 penalty, class weights or sign constraints), or "
            "sktse's Probit, MEstimator, GMM or MinimumDistance. Flexible learners belong "
            "in first_stage."
        )
    if model.is_penalised:
        warn(
            f"The second stage {type(estimator).__name__} is penalised. Its shrinkage is not "
            "corrected, so the interval is for the shrunken coefficient. Pass "
            f"{no_logit_penalty() if is_classifier(estimator) else 'alpha=0'} to remove the "
            "penalty.",
            SecondStageWarning,
        )
    return _Wrapped(clone(estimator), model)


def _holding(estimator: Any, coef: Array, intercept: float) -> Any:
    """The estimator with the exact solution. Its own solver would stop early."""
    give_link(estimator)
    estimator.n_features_in_ = len(coef)
    estimator.coef_ = coef.copy()
    estimator.intercept_ = intercept
    if is_classifier(estimator):
        estimator.coef_ = estimator.coef_[None]
        estimator.intercept_ = np.array([intercept])
        estimator.classes_ = np.arange(2)
    return estimator
