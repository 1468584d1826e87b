"""Central differences, with steps that suit each parameter's own units."""

from collections.abc import Callable, Iterator

import numpy as np

from .factor import unit_eigenvectors
from .matrix import Array


def partials(function: Callable[[Array], Array], point: Array, steps: Array) -> Iterator[Array]:
    """The derivative of `function` in each coordinate in turn."""
    for shift in np.diag(steps):
        yield (function(point + shift) - function(point - shift)) / (2 * shift.sum())


def jacobian(function: Callable[[Array], Array], point: Array, steps: Array) -> Array:
    """The derivatives of `function`, along a new last axis."""
    return np.stack(list(partials(function, point, steps)), axis=-1)


def row_steps(values: Array) -> Array:
    """A step for each of a column's values, which keeps it positive, or under 1, if all are."""
    scale = float(values.std()) or float(np.abs(values).max()) or 1.0
    room = values if values.min() >= 0 else np.full(len(values), np.inf)
    room = np.minimum(room, 1 - values) if values.min() >= 0 and values.max() <= 1 else room
    return np.clip(1e-4 * room, 1e-9 * scale, 1e-5 * scale) + 1e-11 * np.abs(values)


def natural_scales(function: Callable[[Array], Array], point: Array) -> Array:
    """For each parameter, a move that changes the function by about its own spread.

    A step tied to the parameter's value fails at zero, and a fixed one fails for the
    coefficient of a column in millions.
    """
    base = function(point)
    spread = np.std(base, axis=0) + 1e-3 * np.mean(np.abs(base), axis=0)
    spread = np.where(spread > 0, spread, 1.0)
    scales = np.maximum(np.abs(point), 1.0)
    for j in range(len(point)):
        step = 1e-4 * scales[j]
        for _ in range(12):
            moved = point.copy()
            moved[j] += step
            with np.errstate(all="ignore"):
                change = np.sqrt(np.mean(((function(moved) - base) / spread) ** 2))
            if 1e-5 < change < 1e-2:
                scales[j] = step / change
                break
            step *= np.clip(3e-4 / max(change, 1e-300), 1e-3, 1e3) if np.isfinite(change) else 1e-3
    return scales


def slopes_along_axes(
    function: Callable[[Array], Array], point: Array, covariance: Array, step: float
) -> Array:
    """`jacobian`, by steps of so many standard errors along the covariance's principal axes.

    Nearly collinear estimates move only together. A step in one alone would go far from any likely
    value, or else be lost in rounding.
    """
    scale, variances, axes = unit_eigenvectors(covariance)
    steps = step * np.sqrt(np.maximum(variances, np.finfo(float).eps))
    moves = scale[:, None] * axes
    along = jacobian(lambda sizes: function(point + moves @ sizes), np.zeros(len(point)), steps)
    return along @ (axes.T / scale)
