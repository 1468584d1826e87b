"""A GLM with swept effects, solved by reweighted least squares."""

from collections.abc import Callable

import numpy as np

from .._numerics import Array
from .._solvers import least_squares
from .newton import MAX_STEPS, STEP_TOLERANCE, Likelihood, ascend


def fit_index(likelihood: Likelihood, refuse: Callable[[Array], Exception]) -> Array:
    """The index at the maximum. With none, `refuse` gets the columns' last step."""
    family = likelihood.family
    design = likelihood.matrix
    y = likelihood.y
    weights = likelihood.weights
    level = family.link(np.average(y, weights=weights)) - likelihood.offset + 0 * y
    index = (
        likelihood.offset + level - least_squares(design, weights).residuals(level[:, None])[:, 0]
    )
    with np.errstate(all="ignore"):
        for _ in range(MAX_STEPS):
            curvature = curvatures(likelihood, index)
            working = family.score(index.copy(), y) / curvature
            move = least_squares(design, weights * curvature).on_design(working[:, None])[:, 0]
            if not np.isfinite(step := design.dot(move)).all():
                break
            if np.abs(step).max() <= STEP_TOLERANCE * max(np.abs(index).max(), 1):
                return np.asarray(index + step)
            index = ascend(lambda point: float(weights @ family.objective(point, y)), index, step)
    raise refuse(move[len(move) - design.shape[1] :])


def curvatures(likelihood: Likelihood, index: Array) -> Array:
    """Each row's, or its expected one if any row's is negative."""
    own = likelihood.family.curvature(index, likelihood.y)
    return np.maximum(own if own.min() >= 0 else likelihood.family.information(index), 1e-200)
