"""A shortcut for a Poisson score after a linear first stage, at about half the cost.

A pair of draws moves the prediction by ±δ, and so the mean by the factors exp(±θδ). One product
and one exponential serve both, and the terms in y are linear.
"""

from dataclasses import dataclass

import numpy as np

from .._first_stage.base import Draws, Settings
from .._first_stage.samplers import IndexPredictor, ParameterDraws
from .._numerics.families import Tweedie
from .._numerics.gaussian import antithetic
from .._numerics.matrix import Array, Matrix
from .._second_stage.index import IndexProblem
from .._second_stage.problem import Problem
from .blocks import sum_over_rows


def poisson_pair_changes(
    problem: Problem, params: Array, draws: Draws, model_implied: bool, settings: Settings
) -> Array | None:
    """Σ_i [g_i(θ; γ_s) − g_i(θ; γ̂)] for paired draws, or None where this does not apply."""
    if not (isinstance(problem, IndexProblem) and isinstance(draws, ParameterDraws)):
        return None
    family, data, predictor = problem.family, problem.data, draws.predictor
    if not (
        isinstance(family, Tweedie)
        and (family.power, family.log_link) == (1, True)
        and (data.layout.plug_in, data.layout.n_varying) == ("prediction", 1)
        and isinstance(predictor, IndexPredictor)
        and predictor.family.is_linear
        and predictor.offset is None
        and not problem.matrix.is_sparse.any()
        and draws.n_draws % 2 == 0
    ):
        return None
    moves = (draws.params[:, ::2] - draws.params[:, 1::2]) / 2
    mean = problem.information(params)
    sums = _PairSums(problem.matrix, mean, params[0])
    both = sum_over_rows(
        sums, ParameterDraws(predictor, moves, []), len(mean), len(params), settings
    )
    out = np.stack(np.split(both, 2), axis=2).reshape(len(params), -1)
    out = problem.matrix.tdot(mean)[:, None] - out
    observed = mean if model_implied else data.weights * data.y
    out[0] += antithetic(predictor.matrix.tdot(observed)[None] @ moves, draws.n_draws)[0]
    return out


@dataclass(frozen=True)
class _PairSums:
    """Σ μ x at +δ, then at −δ."""

    matrix: Matrix
    mean: Array
    slope: float

    def __call__(self, values: list[Array], rows: slice, counts: Array | None) -> Array:
        (move,), mean = values, self.mean[rows]
        weighted = (self.matrix.dense_rows(rows) * mean[:, None]).T
        up = move * self.slope
        np.exp(up, out=up)
        down = np.reciprocal(up)
        out = np.concatenate([weighted @ up, weighted @ down])
        up *= move
        down *= move
        out[0] += mean @ up
        out[len(weighted)] -= mean @ down
        return out
