"""Likelihoods with no maximum, because some rows can be predicted perfectly."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import optimize, sparse

from .._checks import listing
from .._numerics import Array, Matrix
from .._solvers import least_squares
from .newton import Likelihood

# A row may be separated if its fit is this close, as a share of y's mean or of one.
_CLOSE = 1e-3
# An index at which every link has reached its limit in float64.
_LIMIT = 800.0


class Escaped(ValueError):
    def __init__(self, params: Array, step: Array) -> None:
        self.params = params
        self.step = step


def culprits(design: Matrix, names: list[str], direction: Array) -> str:
    """The columns of `design` along which a fit ran away."""
    pull = np.abs(direction) * np.sqrt(np.diag(design.cross(design, np.ones(design.shape[0]))))
    pull[[name == "intercept" for name in names]] = 0
    return listing([names[j] for j in np.argsort(-pull) if pull[j] >= 0.1 * pull.max()])


def separation_error(stage: str, design: Matrix, names: list[str], direction: Array) -> ValueError:
    return ValueError(
        f"The {stage} did not converge: the likelihood keeps rising along "
        f"{culprits(design, names, direction)}. This is separation: those columns predict the "
        "outcome perfectly in some rows. Drop the columns or those rows, or merge rare categories."
    )


class LimitFit(NamedTuple):
    """The maximum in the rows that are not separated, and the way to the others' limits."""

    likelihood: Likelihood  # of the `kept` columns, with no weight on the separated rows
    kept: Array
    params: Array
    beyond: Array  # to add to the coefficients of all the columns


def fit_to_limit(whole: Likelihood) -> LimitFit:
    """It raises `Escaped` if the fit fails for another reason than separation."""
    matrix = whole.matrix
    everything = np.ones(whole.matrix.shape[1], dtype=bool)
    try:
        return LimitFit(whole, everything, whole.maximise(Escaped), 0.0 * everything)
    except Escaped as escape:
        direction = _direction(whole, escape.params)
        if not (separated := np.abs(matrix.dot(direction)) > 0.5).any():
            raise
    weights = whole.weights * ~separated
    kept = least_squares(matrix, weights).kept
    rest = replace(whole, matrix=matrix.select(kept), weights=weights)
    params = rest.maximise(lambda *_: Escaped(direction, direction)) if kept.any() else np.zeros(0)
    return LimitFit(rest, kept, params, direction * (_LIMIT + np.abs(rest.index(params)).max()))


def _direction(likelihood: Likelihood, params: Array) -> Array:
    """Coefficients that move each separated row's index toward its y by 1 or more, and no other."""
    family = likelihood.family
    matrix = likelihood.matrix
    y = likelihood.y
    side = np.where(y == 0, -1.0, 1.0 * family.is_binary)
    with np.errstate(all="ignore"):
        gap = np.abs(y - family.mean(likelihood.index(params)))
    close = (side != 0) & (gap < _CLOSE * max(y.mean(), 1))
    # Only what the other rows leave free can move: their dropped columns, less their own fit.
    others = least_squares(matrix, likelihood.weights * ~close)
    free = np.eye(matrix.shape[1])[:, ~others.kept]
    free -= others.to_design(others.coefficients(matrix.dot(free)))
    moves = matrix.dot(free, close) * side[close, None]
    scale = np.maximum(np.abs(moves).max(axis=0, initial=0), 1e-300)
    moves = np.unique((moves / scale).round(10), axis=0)
    if not moves.size:
        return 0 * params
    # Each row has a slack between 0 and 1 below its move, and their sum is maximised.
    n, k = moves.shape
    result = optimize.linprog(
        np.r_[np.zeros(k), -np.ones(n)],
        sparse.hstack([-moves, sparse.eye_array(n)]),
        np.zeros(n),
        bounds=[(None, None)] * k + [(0, 1)] * n,
    )
    return free @ (result.x[:k] / scale) if result.success else 0 * params
