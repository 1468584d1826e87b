"""Which directions of the parameters are the coefficients of the columns that the draws move.

A column enters through coefficients if stretching it only relabels the parameters: some move of
theirs restores the model, and leaves each row's scores a fixed linear map of what they were. That
holds however the parameters are named, ordered or scaled, for powers and products of the column,
and for several indices. The other directions are the coefficients of the fixed columns.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from ..._numerics import Array
from .standard_scores import STEP, StandardScores

_STRETCH = 1e-3
# In standard scores, an exact relation misses by about 1e-5, and a real effect is about 1.
_TOLERANCE = 0.02
_PARALLEL = 1 - 1e-4  # a cosine
_ROUGH = 0.9  # the gap between the stage's own Hessian and a numerical one


class Stretch(NamedTuple):
    """What follows, to first order, as one column is stretched about an origin."""

    column: int
    lever: Array  # each row's value less the origin
    move: Array  # of the parameters, which restores the model
    on_scores: Array  # the change in each row's scores is this matrix times them
    on_params: Array  # the slopes of `move` in the parameters

    @property
    def rank(self) -> int:
        """The number of the column's coefficients."""
        return int(np.linalg.matrix_rank(self.on_scores, _TOLERANCE))


@dataclass(frozen=True)
class ColumnCoefficients:
    scores: StandardScores
    hessian: Array
    stretches: list[Stretch]

    @classmethod
    def of(cls, scores: StandardScores, varying: list[int]) -> Self | None:
        """None unless each of X's `varying` columns enters through coefficients."""
        if not varying:
            return None
        hessian = scores.hessian(scores.no_move)
        gap = hessian - np.eye(len(hessian))
        if not np.isfinite(gap).all() or np.linalg.norm(gap, 2) > _ROUGH:
            return None  # the scores are not smooth
        stretches = []
        for column in varying:
            # The mean is the more accurate origin, but it needs an intercept in the index.
            stretch = _stretch(scores, hessian, column, scores.X[:, column].mean())
            if stretch is None or stretch.rank > 1:
                about_zero = _stretch(scores, hessian, column, 0.0)
                candidates = [each for each in (stretch, about_zero) if each]
                stretch = min(candidates, key=lambda each: each.rank, default=None)
            if stretch is None:
                return None
            stretches.append(stretch)
        found = cls(scores, hessian, stretches)
        return found if found._fixed_scores.shape == found._fixed_moves.shape else None

    @cached_property
    def _fixed_scores(self) -> Array:
        """A basis, in columns, of the combinations of scores in which no varying column appears."""
        return _null_space(np.vstack([stretch.on_scores.T for stretch in self.stretches]))

    @cached_property
    def _fixed_moves(self) -> Array:
        """A basis, in columns, of the moves that leave the varying columns' coefficients alone."""
        return _null_space(np.vstack([stretch.on_params for stretch in self.stretches]))

    @property
    def n_fixed(self) -> int:
        """The number of parameters that are no coefficient of a varying column."""
        return self._fixed_moves.shape[1]

    def positions(self, to_user: Array) -> list[int] | None:
        """Each varying column's coefficient among the user's parameters, if each has just one."""
        to_params = to_user @ self.scores.to_params
        estimate = to_user @ self.scores.params
        stderr = np.linalg.norm(to_params, axis=1)
        positions = []
        for stretch in self.stretches:
            direction = np.linalg.svd(stretch.on_params)[2][0]
            cosines = np.abs(to_params @ direction) / stderr
            # A coefficient shrinks as fast as its column is stretched.
            misses = np.abs(to_params @ stretch.move + estimate)
            cosines[misses > _TOLERANCE * (np.abs(estimate) + stderr)] = 0
            if stretch.rank != 1 or cosines.max() < _PARALLEL:
                return None
            positions.append(int(cosines.argmax()))
        return positions

    def intercept(self, to_user: Array) -> int | None:
        """The user's parameter that alone undoes a shift of the first varying column, if any."""
        column = self.stretches[0].column
        shift = np.full(len(self.scores.y), self.scores.X[:, column].std())
        move = _restoring_move(self.scores, self.hessian, column, shift)
        axes = np.linalg.inv(to_user @ self.scores.to_params)
        with np.errstate(all="ignore"):
            cosines = np.abs(move @ axes) / np.linalg.norm(axes, axis=0) / np.linalg.norm(move)
        return int(cosines.argmax()) if cosines.max() > _PARALLEL else None

    @cached_property
    def residuals(self) -> Array:
        """Each row's score in the index that the first varying column enters, up to a factor."""
        stretch = self.stretches[0]
        combination = np.linalg.svd(stretch.on_scores)[2][0]
        return self.scores.at(self.scores.no_move) @ combination * _reciprocal(stretch.lever)

    def are_regressors(self, columns: Array) -> Array:
        """Whether each of these columns has a coefficient in that index. A mask."""
        # Both sides are multiplied by the lever, which cancels the division in `residuals`.
        lever = self.stretches[0].lever[:, None]
        fixed = lever * self.scores.at(self.scores.no_move) @ self._fixed_scores
        wanted = lever * self.residuals[:, None] * columns
        left = wanted - fixed @ np.linalg.lstsq(fixed, wanted, rcond=None)[0]
        return np.linalg.norm(left, axis=0) <= _TOLERANCE * np.linalg.norm(wanted, axis=0)

    @cached_property
    def loadings(self) -> list[tuple[int, Array, Array]]:
        """For each score that a varying column multiplies: the column's place among the varying
        ones, the score's direction, and the rows' weights, of shape (rows, n_fixed).

        The weights regress an error in the column on the fixed columns, by the rows' curvature.
        """
        parts = []
        for place, stretch in enumerate(self.stretches):
            left, sizes, right = np.linalg.svd(stretch.on_scores)
            for k in np.flatnonzero(sizes > _TOLERANCE):
                parts.append((place, left[:, k] * sizes[k], right[k]))
        combinations = np.array([combination for *_, combination in parts])
        curvatures = np.empty((len(parts), len(self.scores.y), self.n_fixed))
        for j, move in enumerate(STEP * self._fixed_moves.T):
            fall = self.scores.at(-move) - self.scores.at(move)
            curvatures[:, :, j] = combinations @ fall.T / (2 * STEP)
        inverse = np.linalg.inv(self._fixed_scores.T @ self.hessian @ self._fixed_moves)
        return [
            (
                place,
                self.scores.to_scores @ direction,
                _reciprocal(self.stretches[place].lever)[:, None] * curvature @ inverse,
            )
            for (place, direction, _), curvature in zip(parts, curvatures, strict=True)
        ]

    def of_fixed_columns(self, sums: Array) -> Array:
        """From sums of the problem's scores, the fixed columns' part, as `loadings` orders it."""
        return self._fixed_scores.T @ self.scores.from_scores @ sums


def _stretch(scores: StandardScores, hessian: Array, column: int, origin: float) -> Stretch | None:
    """None if no move of the parameters restores the model, or if no score holds the column."""
    lever = scores.X[:, column] - origin
    move = _restoring_move(scores, hessian, column, lever)
    up = (_STRETCH * move, _with_change(scores.X, column, _STRETCH * lever))
    down = (-_STRETCH * move, _with_change(scores.X, column, -_STRETCH * lever))
    at_estimate = scores.at(scores.no_move)
    change = (scores.at(*up) - scores.at(*down)) / (2 * _STRETCH)
    if not np.isfinite(change).all():
        return None
    on_scores = np.linalg.lstsq(at_estimate, change, rcond=1e-4)[0].T
    is_exact = np.linalg.norm(change - at_estimate @ on_scores.T) < _TOLERANCE
    if not is_exact or np.linalg.norm(on_scores, 2) < _TOLERANCE:
        return None
    # Each eigenvalue is a power of the column. Any other comes of a parameter that scales the mean.
    powers = np.linalg.eigvals(on_scores)
    if np.abs(powers - np.round(powers.real)).max() > _TOLERANCE:
        return None
    hessian_change = (scores.hessian(*up) - scores.hessian(*down)) / (2 * _STRETCH)
    on_params = np.linalg.solve(hessian, on_scores @ hessian - hessian_change)
    if not np.isfinite(on_params).all():
        return None
    return Stretch(column, lever, move, on_scores=on_scores, on_params=on_params)


def _restoring_move(scores: StandardScores, hessian: Array, column: int, change: Array) -> Array:
    """The estimate's slope, as a multiple of `change` is added to a column."""
    step = _STRETCH / 10
    up = scores.at(scores.no_move, _with_change(scores.X, column, step * change))
    down = scores.at(scores.no_move, _with_change(scores.X, column, -step * change))
    return np.linalg.solve(hessian, (up - down).sum(axis=0) / (2 * step))


def _with_change(X: Array, column: int, change: Array) -> Array:
    changed = np.array(X)
    changed[:, column] += change
    return changed


def _null_space(matrix: Array) -> Array:
    _, sizes, directions = np.linalg.svd(matrix, full_matrices=False)
    return directions[sizes < _TOLERANCE].T


def _reciprocal(lever: Array) -> Array:
    """1 / lever, faded to zero where it would only magnify rounding."""
    return lever / (lever**2 + 1e-8 * np.mean(lever**2))
