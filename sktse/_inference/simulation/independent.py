"""What draws that know nothing of the second stage's rows would get wrong."""

from collections.abc import Callable

import numpy as np

from ..._first_stage import TILE_VALUES, Draws
from ..._numerics import Array, Stream, stream
from ..._second_stage import Problem

_MAX_DRAWS = 500


def between_units(
    problem: Problem, params: Array, draws: Draws, shifts: Array, *, seed: int
) -> Array:
    """Of each estimate's spread over the draws, the part that the scores do not already hold.

    A row's score is taken at the estimated first stage, so it holds that row's error. Only the
    covariance between rows is new. Flipping units' signs at random leaves the rest.
    """
    sums = problem.score_sums(params)
    rng = stream(seed, Stream.SIGNS)
    units, n_units = problem.dependence.units(problem.n_rows)
    rows = slice(0, len(problem.prediction))
    count = min(draws.n_draws, _MAX_DRAWS)
    step = TILE_VALUES // problem.n_rows + 1
    flipped = []
    with np.errstate(all="ignore"):
        for start in range(0, count, step):
            values = draws.block(slice(start, min(start + step, count)))(rows)
            signs = (2.0 * rng.integers(2, size=(n_units, values[0].shape[1])) - 1)[units]
            fixed = [np.broadcast_to(c[:, None], values[0].shape) for c in problem.prediction.T]
            flipped.append(sums(values, rows, signs) - sums(fixed, rows, signs))
        errors = problem.readout(params) @ np.hstack(flipped)
    counted = np.mean(errors[:, (np.abs(errors) < 1e100).all(axis=0)] ** 2, axis=1)
    return np.sqrt(np.maximum(1 - counted / np.maximum(shifts.var(axis=0), 1e-300), 0))


def correction_slopes(bias: Callable[[Array], Array], params: Array, steps: Array) -> Array:
    """How the `bias` moves with the leading parameters, one for each step."""
    moves = np.eye(len(steps), len(params)) * steps[:, None]
    centre = bias(params)
    slopes = [
        (bias(params + move) - centre) / step for move, step in zip(moves, steps, strict=True)
    ]
    return np.reshape(slopes, moves.shape).T


def through_correction(slopes: Array, errors: Array, to_root: bool) -> Array:
    """A correction that stretches the estimate stretches its `errors` too."""
    leading = errors[: (count := slopes.shape[1])]
    if to_root:
        leading = np.linalg.solve(np.eye(count) + slopes[:count], leading)
    return errors - slopes @ leading
