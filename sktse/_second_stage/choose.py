"""From the user's second stage to a problem, and back to a fitted estimator."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import clone, is_classifier
from sklearn.linear_model import LinearRegression

from .._numerics.glm import IndexModel, read_index_model
from .._numerics.matrix import Array, Matrix
from .._numerics.parallel import without_openmp
from .._warnings import SecondStageWarning, warn
from .custom import CustomProblem, SecondStage, custom_columns
from .index import IndexProblem
from .layout import Layout
from .problem import Problem, StageData


@dataclass(frozen=True)
class SecondStageSpec:
    """A clone of the user's estimator, and the index model it stands for, if it is one."""

    estimator: Any
    model: IndexModel | None
    is_default: bool = False

    @classmethod
    def of(cls, second_stage: Any, absorbs: bool) -> "SecondStageSpec":
        estimator = LinearRegression() if second_stage is None else second_stage
        if isinstance(estimator, SecondStage):
            if absorbs:
                raise ValueError(
                    "absorb needs a linear model or GLM as second_stage, not "
                    f"{type(estimator).__name__}. List the columns in controls."
                )
            return cls(clone(estimator), None)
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
                f"{'C=np.inf' if is_classifier(estimator) else 'alpha=0'} to remove the penalty.",
                SecondStageWarning,
            )
        return cls(clone(estimator), model, second_stage is None)

    @property
    def has_intercept(self) -> bool:
        return self.model is not None and self.model.fit_intercept

    @property
    def is_least_squares(self) -> bool:
        return (
            self.model is not None and self.model.family.is_linear and not self.model.is_penalised
        )

    def solve(self, data: StageData) -> Problem:
        if self.model is None:
            return CustomProblem(clone(self.estimator), data)
        return IndexProblem(self.model, data)

    def fitted(self, problem: Problem | None, coef: Array, intercept: float) -> Any:
        """The user's estimator, holding the exact solution."""
        if isinstance(problem, CustomProblem):
            return problem.stage
        estimator = clone(self.estimator)
        if self.is_default:
            estimator.n_features_in_, estimator.coef_, estimator.intercept_ = len(coef), coef, 0.0
        else:
            _fit_placeholder(estimator, len(coef))
        estimator.coef_ = coef.reshape(np.shape(estimator.coef_)).copy()
        estimator.intercept_ = np.full(np.shape(estimator.intercept_), intercept)[()]
        return estimator

    def mean(
        self, fitted: Any, layout: Layout, params: Array, varying: Array, fixed: Matrix
    ) -> Array:
        """The mean of y at `params`, in the user's coordinates."""
        if self.model is None:
            return fitted.predict_at(params, custom_columns(layout, varying, fixed))
        return self.model.family.mean(Matrix.of(varying, fixed).dot(params))


def _fit_placeholder(estimator: Any, width: int) -> None:
    """Check the estimator's parameters and ready it to predict, without running its solver.

    That would stop early, or misjudge badly scaled columns.
    """
    with warnings.catch_warnings(), without_openmp():
        warnings.simplefilter("ignore")
        estimator.fit(np.zeros((2, width)), [0, 1] if is_classifier(estimator) else [1, 1])
    for name in ("rank_", "singular_", "n_iter_"):
        vars(estimator).pop(name, None)
