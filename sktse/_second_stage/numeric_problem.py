"""A second stage known only through its per-row scores."""

from functools import partial

import numpy as np

from .._dependence import Term
from .._first_stage import TileSums
from .._numerics import Array, jacobian, partials
from .general.estimating_equations import check_orientation, check_root, combination_of, is_gradient
from .objectives.optimise import OUTER_STEP
from .problem import Problem


class NumericProblem(Problem):
    """A root of summed scores, which are differentiated numerically.

    A subclass gives the scores as the user wrote them. If they are moments rather than a gradient,
    they are combined here, so that the Hessian is positive definite as in any other problem.
    """

    def __init__(
        self, estimate: Array, names: list[str], scales: Array, frame: Array | None = None
    ) -> None:
        """With a `frame`, its columns are the units of this problem's coordinates."""
        self.names = names
        self.reported = list(range(len(estimate)))
        self._frame = frame
        self.params = estimate if frame is None else np.linalg.solve(frame, estimate)
        units = scales if frame is None else np.ones(len(estimate))
        self._steps = OUTER_STEP * units
        self._combination = None if frame is None else frame.T
        hessian = self.hessian(self.params)
        if frame is not None and not is_gradient(hessian):
            # The frame suits a gradient, and would only blur other moments together.
            self._combination = None
            hessian = self.hessian(self.params)
        scores = self._scores(self.params)
        combination = combination_of(scores, hessian, units, names, frame=frame)
        if combination is not None:
            numerical = self._numerical_hessian(estimate, OUTER_STEP * scales)
            check_orientation(self._given_hessian(estimate), numerical, scales)
            self._combination = combination
            hessian = combination @ hessian
            scores = scores @ combination.T
        check_root(scores, hessian, self._steps)

    def _given_scores(self, params: Array) -> Array:
        """Weighted, of shape (rows, parameters). Here `params` are the user's."""
        raise NotImplementedError

    def _given_hessian(self, params: Array) -> Array:
        """Minus the Jacobian of their sum."""
        raise NotImplementedError

    def _given_sums(self, params: Array) -> TileSums:
        """Their sums at other values of the first stage."""
        raise NotImplementedError

    def _numerical_hessian(self, params: Array, steps: Array) -> Array:
        return -jacobian(lambda point: self._given_scores(point).sum(axis=0), params, steps)

    def to_user(self, params: Array) -> Array:
        return params if self._frame is None else self._frame @ params

    def _combined(self, given: Array) -> Array:
        """From the user's scores to this problem's, along the first axis."""
        return given if self._combination is None else self._combination @ given

    def _scores(self, params: Array) -> Array:
        return self._combined(self._given_scores(self.to_user(params)).T).T

    def hessian(self, params: Array) -> Array:
        hessian = self._combined(self._given_hessian(self.to_user(params)))
        return hessian if self._frame is None else hessian @ self._frame

    def score_sums(self, params: Array) -> TileSums:
        sums = self._given_sums(self.to_user(params))
        return lambda values, rows, counts: self._combined(sums(values, rows, counts))

    def score_term(self, params: Array) -> Term:
        slopes = partials(self._scores, params, self._steps)
        hessian = partial(self.hessian, params)
        return Term.of(self.dependence.adjust_scores(self._scores(params), hessian, slopes))

    def raw_scores(self) -> Term:
        return Term.of(self._scores(self.params))
