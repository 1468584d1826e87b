"""Directions in which to differentiate, where the parameters' own are nearly parallel.

With a calendar year among the columns, its coefficient and the intercept move a function almost
alike. What tells them apart would be lost in the error of a difference along each.
"""

from collections.abc import Callable

import numpy as np

from ..._numerics import Array, jacobian, natural_scales, partials

# Condition numbers. Below the first the axes serve, and past the second a direction is flat.
_ILL_CONDITIONED = 10
_FLAT = 1e5
_MAX_VALUES = 2**22


def natural_frame(function: Callable[[Array], Array], point: Array, scales: Array) -> Array | None:
    """Columns of moves that each change the function's rows by about their spread, and unalike.

    None if moves of `scales` along the axes do so, or if no moves can.
    """
    base = function(point)
    spread = np.std(base, axis=0)
    weights = np.divide(1, spread, out=np.zeros(np.shape(spread)), where=spread > 0)
    stride = base.size * len(point) // _MAX_VALUES + 1
    with np.errstate(all="ignore"):
        each = partials(lambda at: function(at)[::stride] * weights, point, 1e-5 * scales)
        slopes = np.column_stack([slope.ravel() for slope in each]) * scales
    if not np.isfinite(slopes).all() or len(slopes) < len(point):
        return None
    _, sizes, directions = np.linalg.svd(slopes, full_matrices=False)
    if not _ILL_CONDITIONED * sizes[-1] < sizes[0] < _FLAT * sizes[-1]:
        return None
    frame = scales[:, None] * directions.T
    return frame * natural_scales(lambda move: function(point + frame @ move), 0 * point)


def jacobian_along(
    function: Callable[[Array], Array], point: Array, frame: Array, step: float
) -> Array:
    """The derivatives in the parameters, along a new last axis, from steps along the frame."""
    steps = np.full(len(point), step)
    along = jacobian(lambda move: function(point + frame @ move), 0 * point, steps)
    return along @ np.linalg.inv(frame)
