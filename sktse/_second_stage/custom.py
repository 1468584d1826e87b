"""The public contract for a second stage of the user's own."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import has_fit_parameter

from .._columns.named import Named
from .._numerics.derivatives import jacobian, natural_scales
from .._numerics.matrix import Array, Matrix
from .layout import Layout, plugged_in
from .numeric import NumericProblem, checked_scores
from .optimise import OUTER_STEP
from .problem import StageData


class SecondStage(BaseEstimator):
    """Base class for a second stage of your own: anything that sets a sum of scores to zero.

    Implement `fit` and `row_scores`. Each method's X is a float array of the second stage's
    columns: the generated ones, the others in the data's order, then any added terms, with no
    intercept. `X["name"]` gives a column. A row's score may depend on that row alone, because
    draws are evaluated by stacking copies of the rows.
    """

    coef_: Array

    def fit(self, X: Array, y: Array) -> Self:
        """Set `coef_`, a 1-D array, and optionally `coef_names_`.

        To allow weights, take `sample_weight`.
        """
        raise NotImplementedError

    def row_scores(self, params: Array, X: Array, y: Array) -> Array:
        """Each row's gradient of the objective being maximised, shape (n_rows, n_params)."""
        raise NotImplementedError

    def negative_hessian(self, params: Array, X: Array, y: Array, weights: Array) -> Array:
        """Minus the Jacobian of the weighted sum of scores. Numerical unless overridden."""
        steps = OUTER_STEP * self._parameter_scales(X, y)
        return -jacobian(lambda point: weights @ self.row_scores(point, X, y), params, steps)

    def summed_scores(self, params: Array, X: Array, y: Array, weights: Array) -> Array:
        """The weighted sum of scores for each of a block of draws, shape (n_draws, n_params).

        X and y stack one copy of the rows a draw, and `weights` has shape (n_draws, n_rows).
        """
        scores = np.asarray(self.row_scores(params, X, y)).reshape(*weights.shape, -1)
        return (weights[:, None, :] @ scores)[:, 0]

    def predict_at(self, params: Array, X: Array) -> Array:
        """The mean of y. Only `predict` and `score` need it."""
        raise NotImplementedError(
            f"To predict, {type(self).__name__} needs the mean of y: pass it mean=, or implement "
            "predict_at."
        )

    def predict(self, X: Array) -> Array:
        """Predict at `coef_`."""
        return self.predict_at(self.coef_, X)

    def _parameter_scales(self, X: Array, y: Array) -> Array:
        coef = np.asarray(self.coef_, dtype=float)
        return natural_scales(lambda point: np.asarray(self.row_scores(point, X, y)), coef)


def custom_columns(layout: Layout, varying: Array, fixed: Matrix) -> Named:
    """The X that a custom second stage receives."""
    values = Matrix.of(varying, fixed).toarray()[:, layout.shown]
    return Named.of(values, [layout.names[j] for j in layout.shown])


class CustomProblem(NumericProblem):
    """Fits a `SecondStage` on the plugged-in columns."""

    def __init__(self, stage: SecondStage, data: StageData) -> None:
        self.stage, self.data, self.prediction = stage, data, data.prediction
        self._X, self._y = custom_columns(data.layout, data.varying, data.fixed), data.y.copy()
        weighted = not (data.weights == 1).all()
        if weighted and not has_fit_parameter(stage, "sample_weight"):
            raise ValueError(
                f"sample_weight was given, but {type(stage).__name__}.fit does not take it."
            )
        stage.fit(self._X, self._y, **({"sample_weight": data.weights.copy()} if weighted else {}))
        params = np.array(stage.coef_, dtype=float).ravel()
        names = getattr(stage, "coef_names_", [f"theta{j}" for j in range(len(params))])
        scales = stage._parameter_scales(self._X, self._y)
        super().__init__(params, list(map(str, names)), scales, data.weights, data.covariance)

    def _scores(self, params: Array) -> Array:
        scores = self.stage.row_scores(params, self._X, self._y)
        return checked_scores(scores, self.n_rows, len(params)) * self._weights[:, None]

    def hessian(self, params: Array) -> Array:
        return np.asarray(self.stage.negative_hessian(params, self._X, self._y, self._weights))

    def score_sums(self, params: Array) -> "_CustomSums":
        return _CustomSums(self.stage, params, np.asarray(self._X), self.data)


@dataclass(frozen=True)
class _CustomSums:
    stage: SecondStage
    params: Array
    X: Array
    data: StageData

    def __call__(self, values: list[Array], rows: slice, counts: Array | None) -> Array:
        data, layout = self.data, self.data.layout
        columns = plugged_in(layout.plug_in, values, data.observed[rows])
        n_rows, n_draws = columns[0].shape
        # Column-major, since users' functions work a column at a time.
        stacked = np.empty((self.X.shape[1], n_draws, n_rows))
        stacked[:] = self.X[rows].T[:, None, :]
        for j, column in enumerate(columns):
            stacked[layout.shown.index(j)] = column.T
        X = Named.of(stacked.reshape(len(stacked), -1).T, [layout.names[j] for j in layout.shown])
        weights = data.weights[rows] * (np.ones((n_draws, 1)) if counts is None else counts.T)
        return self.stage.summed_scores(self.params, X, np.tile(data.y[rows], n_draws), weights).T
