"""A stage's scores in coordinates where units and near collinearity do not matter."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from ..._numerics import Array, jacobian, whitener

# (parameters, X, y) -> weighted scores, shape (rows, parameters)
RowScores = Callable[[Array, Array, Array], Array]

STEP = 0.01  # for first derivatives, in standard errors


@dataclass(frozen=True)
class StandardScores:
    """Scores whose Hessian is the identity, as a function of a move in standard errors."""

    function: RowScores
    params: Array
    X: Array
    y: Array
    to_params: Array  # from a move to the parameters' change
    from_scores: Array  # from the problem's scores to these
    to_scores: Array  # and back

    @classmethod
    def of(
        cls, function: RowScores, params: Array, hessian: Array, data: tuple[Array, Array]
    ) -> Self:
        symmetric = (hessian + hessian.T) / 2
        root, _ = whitener(symmetric)
        scores = function(params, *data) @ root.T
        spread = float(np.linalg.norm(scores) / np.sqrt(len(params))) or 1.0
        return cls(
            function,
            params,
            *data,
            to_params=root.T * spread,
            from_scores=root / spread,
            to_scores=symmetric @ root.T * spread,
        )

    @property
    def no_move(self) -> Array:
        return np.zeros(len(self.params))

    def at(self, move: Array, X: Array | None = None, y: Array | None = None) -> Array:
        """Shape (rows, parameters). NaN where the user's function cannot take these values."""
        X = self.X if X is None else X
        y = self.y if y is None else y
        try:
            with np.errstate(all="ignore"):
                return self.function(self.params + self.to_params @ move, X, y) @ self.from_scores.T
        except (ValueError, ArithmeticError, LookupError, AssertionError):
            return np.full((len(y), len(move)), np.nan)

    def hessian(self, move: Array, X: Array | None = None) -> Array:
        """Minus the Jacobian of their sum."""
        steps = np.full(len(move), STEP)
        return -jacobian(lambda point: self.at(point, X).sum(axis=0), move, steps)
