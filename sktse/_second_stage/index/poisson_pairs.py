"""A shortcut for a Poisson score after a linear first stage, at about half the cost.

A pair of draws moves the prediction by ±δ, and so the mean by the factors exp(±θδ). One product
and one exponential serve both, and the terms in y are linear.
"""

import numpy as np

from ..._first_stage import IndexPredictor, ParameterDraws, sum_over_rows
from ..._glm import Likelihood
from ..._numerics import Array, Matrix, Settings, antithetic


def poisson_pair_changes(
    likelihood: Likelihood, params: Array, pairs: tuple[Matrix, Array], settings: Settings
) -> Array:
    """Σ_i [g_i(θ; γ_s) − g_i(θ; γ̂)], where `pairs` is from `Draws.linear_pairs`."""
    first_stage, moves = pairs
    matrix = likelihood.matrix
    mean = likelihood.information(params)

    def sums(values: list[Array], rows: slice, counts: Array | None) -> Array:
        """Σ μ x at +δ, then at −δ."""
        (move,) = values
        weighted = (matrix.dense_rows(rows) * mean[rows, None]).T
        up = move * params[0]
        np.exp(up, out=up)
        down = np.reciprocal(up)
        out = np.concatenate([weighted @ up, weighted @ down])
        up *= move
        down *= move
        out[0] += mean[rows] @ up
        out[len(weighted)] -= mean[rows] @ down
        return out

    halves = ParameterDraws(IndexPredictor(first_stage), moves, [])
    both = sum_over_rows(sums, halves, matrix.shape, settings)
    out = matrix.tdot(mean)[:, None] - np.stack(np.split(both, 2), axis=2).reshape(len(params), -1)
    linear = first_stage.tdot(likelihood.weights * likelihood.y)[None] @ moves
    out[0] += antithetic(linear, out.shape[1])[0]
    return out
