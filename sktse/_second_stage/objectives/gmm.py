"""A second stage from moment conditions."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import optimize

from ..._checks import check_choice
from ..._numerics import Array
from .extremum import RowFunction, VectorExtremum
from .frame import row_whitener
from .optimise import Objective


class GMM(VectorExtremum):
    """Minimise m̄' W m̄, where m̄ is the mean of moments(θ, x_i, y_i).

    Functions are called as in `MEstimator`. A column that the moments use as an instrument must
    be among the second stage's columns: list it in `controls` or `second_stage_only`.

    Parameters
    ----------
    moments : callable
        Shape (n_rows, n_moments), with at least as many moments as parameters.
    start : dict or sequence of float
        Starting values. A dict names the parameters.
    weight : {"two_step", "identity"} or array, default="two_step"
        W. "two_step" inverts the moments' covariance at a first estimate. That ignores the
        first stage's noise, which can cost precision but not coverage. A data frame is matched
        by name, if `moments` returns one.
    jacobian : callable, default=None
        The moments' derivatives, shape (n_rows, n_moments, n_params). Numerical by default.
    mean : callable, default=None
        `mean(theta, X)`, the mean of y. For `predict`, `score` and marginal effects.
    max_iter : int, default=500
        The limit on optimiser iterations.

    Attributes
    ----------
    coef_, coef_names_
        As in `MEstimator`.
    weight_ : ndarray of shape (n_moments, n_moments)
        The final W.

    See Also
    --------
    MEstimator : For an objective.
    MinimumDistance : For distances.

    References
    ----------
    Hansen (1982), *Large Sample Properties of Generalized Method of Moments Estimators*.
    """

    _root: Array | None = None  # older releases kept it as a factor of `_combination`

    def __init__(
        self,
        moments: RowFunction,
        start: Any,
        *,
        weight: Any = "two_step",
        jacobian: RowFunction | None = None,
        mean: Callable[[Any, Any], Any] | None = None,
        max_iter: int = 500,
    ) -> None:
        self.moments = moments
        self.start = start
        self.weight = weight
        self.jacobian = jacobian
        self.mean = mean
        self.max_iter = max_iter

    def _evaluate(self, params: Array, X: Array, y: Array) -> Array:
        return self._call("moments", params, X, y, tail=(-1,))

    def _solve(self, start: Array, X: Array, y: Array, weights: Array) -> Array:
        size = self._evaluate(start, X, y).shape[1]
        share = weights / weights.sum()
        if size < len(start):
            raise ValueError(
                f"The model is not identified: {size} moment(s) for {len(start)} parameters. "
                "Add moments, or remove parameters."
            )
        if isinstance(self.weight, str):
            check_choice("weight", self.weight, ("two_step", "identity"))
        if not (isinstance(self.weight, str) and self.weight == "two_step"):
            root = self._weight_root("moments", start, X, y)
            return self._minimise(root, start, X, y, share=share)
        # The first step is weighted too, at the start, so that the moments' units do not matter.
        for _ in range(2):
            rows = self._evaluate(start, X, y) * share[:, None]
            start = self._minimise(
                row_whitener(np.sqrt(len(rows)) * rows), start, X, y, share=share
            )
        return start

    def _minimise(self, root: Array, start: Array, X: Array, y: Array, share: Array) -> Array:
        def gaps(params: Array) -> Array:
            return root @ (share @ self._evaluate(params, X, y))

        def slopes(params: Array) -> Array:
            return root @ np.tensordot(share, self._slopes(params, X, y), axes=1)

        first_frame = self._unit_moves
        with np.errstate(all="ignore"):
            found = optimize.least_squares(
                lambda move: gaps(start + first_frame @ move),
                0 * start,
                lambda move: slopes(start + first_frame @ move) @ first_frame,
                x_scale=1.0,
                ftol=1e-14,
                xtol=1e-14,
                gtol=None,
                max_nfev=self.max_iter,
            )
            point = start + first_frame @ found.x
            self._rescale(point, X, y)
        objective = Objective(
            lambda params: -0.5 * float(np.sum(gaps(params) ** 2)),
            lambda params: -gaps(params) @ slopes(params),
            lambda params: slopes(params).T @ slopes(params),
            self.max_iter,
        )
        point = objective.polish(point, self._unit_moves, first_frame, self._names)
        self.weight_ = root.T @ root
        self._root = root
        self._combination = -slopes(point)
        return point

    def row_scores(self, params: Array, X: Array, y: Array) -> Array:
        """The combination −G'W m_i of the moments that the estimate sets to zero.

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
        moments = self._evaluate(params, X, y)
        # In two products, since one would lose nearly parallel moments to rounding.
        whitened = moments if self._root is None else moments @ self._root.T
        return whitened @ self._combination
