"""The contract that every second stage meets."""

from functools import partial
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, clone
from sklearn.utils.validation import check_is_fitted

from .._glm import IndexModel
from .._numerics import Array, Matrix, jacobian, natural_scales
from .._plug_ins import Layout, Regressors
from .._storage import Stored
from .conditional_problem import ConditionalProblem
from .general.estimating_equations import parameter_scales
from .objectives.frame import jacobian_along, natural_frame
from .objectives.optimise import OUTER_STEP
from .problem import Problem, StageData
from .score_problem import ScoreProblem, shown_columns

_MOMENTS = ("conditional_score_mean", "conditional_score_variance")


class SecondStage(Stored, BaseEstimator):
    """Base class of the second stages, and of your own: anything that zeroes a sum of scores.

    Implement `fit` and `row_scores`. Each method's X is a float array of the second stage's
    columns: the generated ones, the others in the data's order, then any added terms, with no
    intercept. `X["name"]` gives a column. A row's score may depend on that row alone, because
    draws are evaluated on blocks of the rows, in stacked copies. One that reads others is refused.

    See Also
    --------
    MEstimator : Needs one function, and no class.

    References
    ----------
    Houndetoungan and Maoude (2024), *Inference for Two-Stage Extremum Estimators*,
    arXiv:2402.05030.
    """

    coef_: Array
    # If it is a GLM. That brings an intercept, absorbed effects, an offset and linear IV.
    _index_model: IndexModel | None = None

    def fit(self, X: Array, y: Array) -> Self:
        """Set `coef_`, a 1-D array, and optionally `coef_names_`.

        To allow weights, take `sample_weight`.

        Parameters
        ----------
        X : ndarray of shape (n_rows, n_columns)
            The second stage's columns.
        y : ndarray of shape (n_rows,)
            The outcome.

        Returns
        -------
        self
        """
        raise NotImplementedError

    def row_scores(self, params: Array, X: Array, y: Array) -> Array:
        """Each row's estimating equations, which sum to zero at `coef_`: a gradient, or moments.

        Parameters
        ----------
        params : ndarray of shape (n_params,)
            The point to evaluate at.
        X : ndarray of shape (n_rows, n_columns)
            The second stage's columns.
        y : ndarray of shape (n_rows,)
            The outcome.

        Returns
        -------
        ndarray of shape (n_rows, n_params)
        """
        raise NotImplementedError

    def negative_hessian(self, params: Array, X: Array, y: Array, weights: Array) -> Array:
        """Minus the Jacobian of the weighted sum of scores. Numerical unless overridden.

        Parameters
        ----------
        params : ndarray of shape (n_params,)
            The point to evaluate at.
        X : ndarray of shape (n_rows, n_columns)
            The second stage's columns.
        y : ndarray of shape (n_rows,)
            The outcome.
        weights : ndarray of shape (n_rows,)
            The rows' weights.

        Returns
        -------
        ndarray of shape (n_params, n_params)
        """

        def total(point: Array) -> Array:
            return weights @ self.row_scores(point, X, y)

        scales = self._parameter_scales(X, y)
        frame = self._parameter_frame(X, y, scales)
        if frame is None:
            return -jacobian(total, params, OUTER_STEP * scales)
        return -jacobian_along(total, params, frame, OUTER_STEP)

    def summed_scores(self, params: Array, X: Array, y: Array, weights: Array) -> Array:
        """The weighted sum of scores for each of a block of draws.

        Parameters
        ----------
        params : ndarray of shape (n_params,)
            The point to evaluate at.
        X, y : ndarray
            One copy of the rows for each draw, stacked.
        weights : ndarray of shape (n_draws, n_rows)
            The rows' weights in each draw.

        Returns
        -------
        ndarray of shape (n_draws, n_params)
        """
        scores = np.asarray(self.row_scores(params, X, y)).reshape(*weights.shape, -1)
        return (weights[:, None, :] @ scores)[:, 0]

    def conditional_score_mean(self, params: Array, X: Array, X_fitted: Array) -> Array:
        """Each row's expected score at X, if y follows the model at `params` and `X_fitted`.

        `row_scores` stands in unless this is overridden. If either this or
        `conditional_score_variance` is, the stages are **assumed independent**, as in section 4.2.1
        of the paper.

        Parameters
        ----------
        params : ndarray of shape (n_params,)
            The point to evaluate at.
        X, X_fitted : ndarray of shape (n_rows, n_columns)
            The columns at a draw of the first stage, and at its estimate.

        Returns
        -------
        ndarray of shape (n_rows, n_params)
        """
        raise NotImplementedError

    def conditional_score_variance(self, params: Array, X: Array, weights: Array) -> Array:
        """The covariance of the weighted sum of scores, given the first stage's estimate.

        The sandwich stands in unless this is overridden.

        Parameters
        ----------
        params : ndarray of shape (n_params,)
            The point to evaluate at.
        X : ndarray of shape (n_rows, n_columns)
            The second stage's columns.
        weights : ndarray of shape (n_rows,)
            The rows' weights.

        Returns
        -------
        ndarray of shape (n_params, n_params)
        """
        raise NotImplementedError

    def predict_at(self, params: Array, X: Array) -> Array:
        """The mean of y. Only `predict` and `score` need it.

        Parameters
        ----------
        params : ndarray of shape (n_params,)
            The point to evaluate at.
        X : ndarray of shape (n_rows, n_columns)
            The second stage's columns.

        Returns
        -------
        ndarray of shape (n_rows,)
        """
        raise NotImplementedError(
            f"To predict, {type(self).__name__} needs the mean of y: pass it mean=, or implement "
            "predict_at."
        )

    def predict(self, X: Array) -> Array:
        """Predict at `coef_`.

        Parameters
        ----------
        X : ndarray of shape (n_rows, n_columns)
            The second stage's columns.

        Returns
        -------
        ndarray of shape (n_rows,)
        """
        check_is_fitted(self, "coef_")
        return self.predict_at(self.coef_, X)

    def _parameter_scales(self, X: Array, y: Array) -> Array:
        coef = np.asarray(self.coef_, dtype=float)
        return parameter_scales(lambda point: np.asarray(self.row_scores(point, X, y)), coef)

    def _parameter_frame(self, X: Array, y: Array, scales: Array) -> Array | None:
        coef = np.asarray(self.coef_, dtype=float)
        return natural_frame(lambda point: np.asarray(self.row_scores(point, X, y)), coef, scales)

    # Private names here are long ones, so that no subclass's helper overrides them by chance.

    @property
    def _is_least_squares(self) -> bool:
        """Whether it is unpenalised least squares on its columns, which linear IV needs."""
        model = self._index_model
        return model is not None and model.family.is_linear and not model.is_penalised

    def _stage_problem(self, data: StageData) -> Problem:
        own = [getattr(type(self), name) is not getattr(SecondStage, name) for name in _MOMENTS]
        return (
            ConditionalProblem(clone(self), data, *own)
            if any(own)
            else ScoreProblem(clone(self), data)
        )

    def _stage_result(
        self, problem: Any, coef: Array, intercept: float
    ) -> tuple["SecondStage", Any]:
        """The stage that predicts, and the estimator to show as `second_stage_`."""
        return problem.stage, problem.stage

    def _stage_mean(self, layout: Layout, params: Array, regressors: Regressors) -> Array:
        """The mean of y at `params`, in the user's coordinates."""
        return self.predict_at(params, shown_columns(layout, regressors))

    def _mean_slopes(self, layout: Layout, params: Array, regressors: Regressors) -> Matrix:
        """Each row's, in the parameters."""
        mean = partial(self._stage_mean, layout, regressors=regressors)
        scales = natural_scales(mean, params)
        frame = natural_frame(mean, params, scales)
        if frame is None:
            return Matrix.of(jacobian(mean, params, 1e-4 * scales))
        return Matrix.of(jacobian_along(mean, params, frame, 1e-3))
