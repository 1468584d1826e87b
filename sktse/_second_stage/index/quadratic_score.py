"""Least squares on columns that are lines in the draws, whose score needs no pass over the rows."""

from itertools import product

import numpy as np

from ..._glm import Likelihood
from ..._numerics import Array, Matrix
from ..._plug_ins import RowSlopes


def quadratic_changes(
    likelihood: Likelihood, params: Array, slopes: RowSlopes, draws: tuple[Matrix, Array]
) -> Array:
    """As `Problem.changes`, for a likelihood whose first columns are the varying ones."""
    basis, stacked = draws
    weights = likelihood.weights
    moves = np.split(stacked, len(slopes.offset))
    m = slopes.varying.shape[2]
    on_index = slopes.varying @ params[:m] + slopes.offset
    residuals = weights * (likelihood.y - likelihood.index(params))
    out = np.zeros((len(params), stacked.shape[1]))
    for move, index, columns in zip(moves, on_index, slopes.varying, strict=True):
        out -= likelihood.matrix.cross(basis, weights * index) @ move
        out[:m] += basis.tdot(columns * residuals[:, None]).T @ move
    for k, j, other in product(range(len(moves)), range(m), range(len(moves))):
        if (column := slopes.varying[k, :, j]).any():
            square = basis.cross(basis, weights * column * on_index[other])
            out[j] -= np.einsum("ks,ks->s", moves[k], square @ moves[other])
    return out
