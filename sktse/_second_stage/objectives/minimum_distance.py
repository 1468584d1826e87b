"""A second stage that matches a model to first-stage estimates."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..._numerics import Array
from .extremum import RowFunction, VectorExtremum


class MinimumDistance(VectorExtremum):
    """Minimise Σ_i r_i' W r_i, where r_i = distance(θ, x_i, y_i).

    A distance is typically a first-stage prediction less the model's value for it. To minimise
    the length of the *average* distance instead, use `GMM` with a fixed weight. Functions are
    called as in `MEstimator`.

    Parameters
    ----------
    distance : callable
        Shape (n_rows,) or (n_rows, n_distances).
    start : dict or sequence of float
        Starting values. A dict names the parameters.
    weight : array of shape (n_distances, n_distances), default=None
        W. The identity by default. A data frame is matched by name, if `distance` returns one.
    jacobian : callable, default=None
        The distance's derivatives, shape (n_rows, n_distances, n_params). Numerical by default.
    mean : callable, default=None
        `mean(theta, X)`, the mean of y. For `predict`, `score` and marginal effects.
    max_iter : int, default=500
        The limit on optimiser iterations.

    Attributes
    ----------
    coef_, coef_names_
        As in `MEstimator`.

    See Also
    --------
    MEstimator : For an objective.
    GMM : For moments.

    References
    ----------
    Newey and McFadden (1994), *Large Sample Estimation and Hypothesis Testing*.
    """

    def __init__(
        self,
        distance: RowFunction,
        start: Any,
        *,
        weight: Any = None,
        jacobian: RowFunction | None = None,
        mean: Callable[[Any, Any], Any] | None = None,
        max_iter: int = 500,
    ) -> None:
        self.distance = distance
        self.start = start
        self.weight = weight
        self.jacobian = jacobian
        self.mean = mean
        self.max_iter = max_iter

    def _evaluate(self, params: Array, X: Array, y: Array) -> Array:
        return self._call("distance", params, X, y, tail=(-1,))

    def _solve(self, start: Array, X: Array, y: Array, weights: Array) -> Array:
        if isinstance(self.weight, str):
            raise ValueError(f"weight must be None or a matrix; got {self.weight!r}.")
        self._root = self._weight_root("distance", start, X, y)
        return super()._solve(start, X, y, weights)

    def _row_objective(self, params: Array, X: Array, y: Array) -> Array:
        return -0.5 * ((self._evaluate(params, X, y) @ self._root.T) ** 2).sum(axis=1)

    def row_scores(self, params: Array, X: Array, y: Array) -> Array:
        """Each row's gradient of the objective, which falls with its weighted squared distances.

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
        weighted = self._evaluate(params, X, y) @ (self._root.T @ self._root)
        return -np.einsum("il,ilp->ip", weighted, self._slopes(params, X, y))
