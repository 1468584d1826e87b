"""A second stage from any smooth per-row objective."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..._numerics import Array
from .extremum import Extremum, RowFunction


class MEstimator(Extremum):
    """Maximise Σ_i objective(θ, x_i, y_i).

    Each function is called as `function(theta, X, y)`. X holds the second stage's columns, with
    no intercept, as in `SecondStage`; `X["name"]` gives a column and `theta["name"]` a parameter.
    A row's value may depend on that row alone. The generated columns may enter in any way.

    Parameters
    ----------
    objective : callable
        Each row's contribution, shape (n_rows,): a log-likelihood, or minus a loss.
    start : dict or sequence of float
        Starting values. A dict names the parameters.
    gradient : callable, default=None
        The objective's derivatives, shape (n_rows, n_params). Numerical by default.
    hessian : callable, default=None
        Its second derivatives, shape (n_rows, n_params, n_params). Numerical by default.
    mean : callable, default=None
        `mean(theta, X)`, the mean of y. For `predict`, `score` and marginal effects.
    max_iter : int, default=500
        The limit on optimiser iterations.

    Attributes
    ----------
    coef_ : ndarray of shape (n_params,)
        The estimate.
    coef_names_ : ndarray of str
        The parameters' names.

    See Also
    --------
    GMM : For moments.
    SecondStage : For a solver of your own.

    References
    ----------
    Newey and McFadden (1994), *Large Sample Estimation and Hypothesis Testing*.

    Examples
    --------
    >>> from sktse import MEstimator
    >>> def fit_line(theta, X, y):
    ...     return -((y - theta["level"] - theta["slope"] * X[:, 0]) ** 2)
    >>> model = MEstimator(fit_line, {"level": 0, "slope": 0})
    >>> model.fit([[0], [1], [2], [3]], [1, 3, 4, 8]).coef_.round(6)
    array([0.7, 2.2])
    """

    def __init__(
        self,
        objective: RowFunction,
        start: Any,
        *,
        gradient: RowFunction | None = None,
        hessian: RowFunction | None = None,
        mean: Callable[[Any, Any], Any] | None = None,
        max_iter: int = 500,
    ) -> None:
        self.objective = objective
        self.start = start
        self.gradient = gradient
        self.hessian = hessian
        self.mean = mean
        self.max_iter = max_iter

    def _evaluate(self, params: Array, X: Array, y: Array) -> Array:
        return self._call("objective", params, X, y)

    def row_scores(self, params: Array, X: Array, y: Array) -> Array:
        """Each row's `gradient`, or the objective's numerical one.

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
        if self.gradient is None:
            return self._numerical_slopes(params, X, y)
        return self._call("gradient", params, X, y, tail=(len(params),))

    def negative_hessian(self, params: Array, X: Array, y: Array, weights: Array) -> Array:
        """Minus the weighted sum of `hessian`, or a numerical one.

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
        if self.hessian is None:
            return super().negative_hessian(params, X, y, weights)
        rows = self._call("hessian", params, X, y, tail=(len(params),) * 2)
        return -np.tensordot(weights, rows, axes=1)
