"""What the estimators built from a user's function share."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.utils import check_array

from ..._checks import check_integer, check_width
from ..._columns import Named, Table, all_weights, as_floats, fit_method
from ..._first_stage import columns_by_name, parameter_names, shared_order
from ..._numerics import Array, check_covariance, jacobian, natural_scales, whitener
from ..second_stage import SecondStage
from .frame import jacobian_along, natural_frame
from .optimise import INNER_STEP, Objective

RowFunction = Callable[[Any, Any, Any], Any]


class Extremum(SecondStage):
    """Maximises a weighted sum of `_row_objective`."""

    start: Any
    mean: Callable[[Any, Any], Any] | None
    max_iter: int
    _scales: Array
    _frame: Array | None = None
    _stored = ("_names", "_scales", "_combination", "_root", "_frame")

    @fit_method
    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Solve for `coef_`.

        Parameters
        ----------
        X : array-like of shape (n_rows, n_columns)
            What the function receives.
        y : ndarray of shape (n_rows,)
            The outcome.
        sample_weight : array-like of shape (n_rows,), default=None
            The rows' weights.

        Returns
        -------
        self
        """
        check_integer("max_iter", self.max_iter, 1)
        X = _as_named(X)
        y = np.asarray(y, dtype=float)
        if not len(X):
            raise ValueError("X has 0 samples, and a fit needs at least 1.")
        weights = np.array(all_weights(Table.of(np.zeros((len(X), 1))), sample_weight))
        if X.ndim == 2:
            self.n_features_in_ = X.shape[1]
        named = isinstance(self.start, Mapping) or hasattr(self.start, "iloc")
        start = np.array(list(dict(self.start).values()) if named else self.start, dtype=float)
        if start.ndim != 1 or not len(start) or not np.isfinite(start).all():
            raise ValueError("start must be a list of finite numbers, or a dict of them by name.")
        labels = dict(self.start) if named else (f"theta{j}" for j in range(len(start)))
        self._names = [str(label) for label in labels]
        check_width("second stage's start", self._names)
        with np.errstate(all="ignore"):
            if not np.isfinite(self._evaluate(start, X, y)).all():
                raise ValueError("The second stage's function is not finite at start. Move start.")
        self.coef_ = self._estimate_from(start, X, y, weights)
        self.coef_names_ = np.array(self._names, dtype=object)
        return self

    def predict_at(self, params: Array, X: Array) -> Array:
        """The mean of y, from the `mean` function.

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
        if self.mean is None:
            return super().predict_at(params, X)
        return np.asarray(self.mean(Named.of(params, self._names), _as_named(X)), dtype=float)

    def _evaluate(self, params: Array, X: Array, y: Array) -> Array:
        """The user's main function."""
        raise NotImplementedError

    def _row_objective(self, params: Array, X: Array, y: Array) -> Array:
        return self._evaluate(params, X, y)

    def _estimate_from(self, start: Array, X: Array, y: Array, weights: Array) -> Array:
        """Solve along the axes, and if that fails, along a frame.

        A frame copes with nearly collinear columns, but far from the optimum it can mislead.
        """
        self._frame = None
        self._rescale(start, X, y)
        try:
            estimate = self._solve(start, X, y, weights)
        except ValueError:
            self._frame = np.diag(self._scales)
            self._rescale(start, X, y)
            return self._solve(start, X, y, weights)
        self._frame = natural_frame(partial(self._evaluate, X=X, y=y), estimate, self._scales)
        return estimate

    def _solve(self, start: Array, X: Array, y: Array, weights: Array) -> Array:
        def value(params: Array) -> float:
            return float(weights @ self._row_objective(params, X, y))

        def gradient(params: Array) -> Array:
            return weights @ self.row_scores(params, X, y)

        def hessian(params: Array) -> Array:
            return self.negative_hessian(params, X, y, weights)

        objective = Objective(value, gradient, hessian, self.max_iter)
        first_frame = self._unit_moves
        point = objective.climb(start, first_frame)
        with np.errstate(all="ignore"):
            self._rescale(point, X, y)
            frame = self._unit_moves
            # Constants in the objective inflate its spread; the scores' spread has none.
            spread = (self.row_scores(point, X, y) @ frame).std(axis=0) * weights.sum()
            curvature = np.abs(np.diag(frame.T @ hessian(point) @ frame))
            shrinkage = np.sqrt(np.clip(np.nan_to_num(spread / curvature, nan=1), 1e-4, 1))
        if self._frame is None:
            self._scales = self._scales * shrinkage
        else:
            self._frame = self._frame * shrinkage
        return objective.polish(point, self._unit_moves, first_frame, self._names)

    def _rescale(self, params: Array, X: Array, y: Array) -> None:
        """Take the scales at this point, and the frame too if one is in use."""
        function = partial(self._evaluate, X=X, y=y)
        self._scales = natural_scales(function, params)
        if self._frame is not None:
            frame = natural_frame(function, params, self._scales)
            self._frame = np.diag(self._scales) if frame is None else frame

    @property
    def _unit_moves(self) -> Array:
        return np.diag(self._scales) if self._frame is None else self._frame

    def _parameter_scales(self, X: Array, y: Array) -> Array:
        return self._scales

    def _parameter_frame(self, X: Array, y: Array, scales: Array) -> Array | None:
        return self._frame

    def _call(
        self, name: str, params: Array, X: Array, y: Array, *, tail: tuple[int, ...] = ()
    ) -> Array:
        """Call the user's function `name`, which must return one entry a row, of shape `tail`."""
        returned = self._returned(name, params, X, y)
        out = np.asarray(returned, dtype=float)
        is_by_parameter = tail[-1:] == (len(params),) and isinstance(returned, pd.DataFrame)
        if is_by_parameter and (
            order := shared_order(name, parameter_names(returned), self._names)
        ):
            out = out[:, order]
        if out.ndim == 0 or len(out) != len(X) or (-1 not in tail and out[0].size != np.prod(tail)):
            wanted = ", ".join(["n_rows", *("k" if size < 0 else str(size) for size in tail)])
            raise ValueError(
                f"{name} returned shape {out.shape} for {len(X)} rows; it must return ({wanted}). "
                "Give each row's value, not their sum or mean."
            )
        return out.reshape(len(X), *tail)

    def _returned(self, name: str, params: Array, X: Array, y: Array) -> Any:
        return getattr(self, name)(Named.of(params, self._names), X, y)

    def _numerical_slopes(self, params: Array, X: Array, y: Array) -> Array:
        function = partial(self._evaluate, X=X, y=y)
        if self._frame is None:
            return jacobian(function, params, INNER_STEP * self._scales)
        return jacobian_along(function, params, self._frame, INNER_STEP)


class VectorExtremum(Extremum):
    """An estimator whose function returns a vector a row, measured with a weight matrix."""

    weight: Any
    jacobian: RowFunction | None

    def _slopes(self, params: Array, X: Array, y: Array) -> Array:
        if self.jacobian is None:
            return self._numerical_slopes(params, X, y)
        return self._call("jacobian", params, X, y, tail=(-1, len(params)))

    def _weight_root(self, name: str, params: Array, X: Array, y: Array) -> Array:
        """R with R'R the weight matrix, in the order of the columns of the function `name`."""
        size = self._evaluate(params, X, y).shape[1]
        if self.weight is None or isinstance(self.weight, str):
            return np.eye(size)
        weight = np.asarray(self.weight, dtype=float)
        if weight.shape != (size, size):
            raise ValueError(f"weight must have shape {(size, size)}; got {weight.shape}.")
        if isinstance(self.weight, pd.DataFrame):
            weight = _weight_by_name(self.weight, self._returned(name, params, X, y))
        return whitener(check_covariance("weight", weight))[0] @ weight


def _weight_by_name(weight: pd.DataFrame, returned: Any) -> Array:
    """An axis that has no names is in the order of the other."""
    labels = parameter_names(weight, weight.T)
    if labels is not None:
        names = parameter_names(returned) if isinstance(returned, pd.DataFrame) else None
        rows = parameter_names(weight.T, weight)
        weight = weight.set_axis(rows).set_axis(labels, axis=1)
        weight = columns_by_name("weight", weight, names or labels)
        weight = columns_by_name("weight", weight.T, names or labels).T
    return np.asarray(weight, dtype=float)


def _as_named(X: Any) -> Array:
    if hasattr(X, "iloc"):
        return Named.of(as_floats(X), [str(label) for label in X.columns])
    if isinstance(X, Named):
        return X
    # Its shape and any NaN are for the user's function to judge.
    return check_array(
        X,
        dtype=float,
        ensure_all_finite=False,
        ensure_2d=False,
        allow_nd=True,
        ensure_min_samples=0,
        ensure_min_features=0,
    )
