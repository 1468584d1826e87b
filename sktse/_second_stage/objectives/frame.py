"""Directions in which to differentiate, where the parameters' own are nearly parallel.

With a calendar year among the columns, its coefficient and the intercept move a function almost
alike. What tells them apart would be lost in the error of a difference along each.
"""

from collections.abc import Callable

import numpy as np

from ..._numerics import Array, jacobian, natural_scales, partials, whitener

# Condition numbers. Below the first the axes serve. Past the second, as with a year and its
# square, a second look along the frame must prove it. Past the third a direction counts as
# flat, since a Hessian in the parameters themselves loses the square of it to rounding.
_ILL_CONDITIONED = 10
_DOUBTFUL = 1e5
_FLAT = 5e6
_PROVED = 1e3  # along the frame
_MAX_VALUES = 2**22
# A moment is redundant if the others leave less than this share of its norm.
_REDUNDANT = 1e-7


def natural_frame(function: Callable[[Array], Array], point: Array, scales: Array) -> Array | None:
    """Columns of moves that each change the function's rows by about their spread, and unalike.

    None if moves of `scales` along the axes do so, or if no moves can.
    """
    frame = np.diag(scales)
    condition, directions = _principal_moves(function, point, frame)
    if not _ILL_CONDITIONED < condition < _FLAT:
        return None
    frame = _rescaled(function, point, frame @ directions)
    if condition < _DOUBTFUL:
        return frame
    # A flat direction that was stretched still moves the function only as the others do.
    condition, directions = _principal_moves(function, point, frame)
    return _rescaled(function, point, frame @ directions) if condition < _PROVED else None


def _principal_moves(
    function: Callable[[Array], Array], point: Array, frame: Array
) -> tuple[float, Array]:
    """The condition number of the slopes along a frame, and their principal axes, in columns."""
    base = function(point)
    spread = np.std(base, axis=0)
    if not spread.any():  # as for many a likelihood at a start of zeros
        spread = np.ones(np.shape(spread))
    weights = np.divide(1, spread, out=np.zeros(np.shape(spread)), where=spread > 0)
    stride = base.size * len(point) // _MAX_VALUES + 1

    def along(move: Array) -> Array:
        return function(point + frame @ move)[::stride] * weights

    with np.errstate(all="ignore"):
        each = partials(along, 0 * point, np.full(len(point), 1e-5))
        slopes = np.column_stack([slope.ravel() for slope in each])
        if not np.isfinite(slopes).all() or len(slopes) < len(point):
            return np.inf, np.eye(len(point))
        _, sizes, directions = np.linalg.svd(slopes, full_matrices=False)
        return sizes[0] / sizes[-1], directions.T


def _rescaled(function: Callable[[Array], Array], point: Array, frame: Array) -> Array:
    return frame * natural_scales(lambda move: function(point + frame @ move), 0 * point)


def jacobian_along(
    function: Callable[[Array], Array], point: Array, frame: Array, step: float
) -> Array:
    """The derivatives in the parameters, along a new last axis, from steps along the frame."""
    steps = np.full(len(point), step)
    along = jacobian(lambda move: function(point + frame @ move), 0 * point, steps)
    return along @ np.linalg.inv(frame)


def row_whitener(rows: Array) -> Array:
    """R that makes `rows @ R.T` orthonormal, with a row of zeros for each redundant moment.

    Their Gram matrix cannot tell a year's square from a redundant moment, but the rows can.
    """
    root, kept = whitener(rows.T @ rows)
    if kept.all():
        return root
    beyond = np.eye(len(root))[~kept]
    for _ in range(2):  # the second pass takes out the rounding error of the first
        beyond -= (rows @ beyond.T).T @ (rows @ root.T) @ root
    sizes = np.linalg.norm(rows[:, ~kept], axis=0)
    is_needed = np.linalg.norm(rows @ beyond.T, axis=0) > _REDUNDANT * sizes
    root[~kept] = beyond * is_needed[:, None]
    nearly_white = rows @ root.T
    return whitener(nearly_white.T @ nearly_white)[0] @ root
