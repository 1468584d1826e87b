"""Compares a user's `influence` with what leaving rows out does to the predictions.

Predictions are compared, and not parameters, whose meaning may hang on scalings that `fit` learns.
A sound stage costs one refit, as the first that agrees ends the check.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np

from ..._dependence import Term
from ..._numerics import Array
from ..._warnings import FirstStageWarning, warn
from ..functions import FunctionModel
from ..stage_input import StageInput
from .copies import Refitter, unnoticed

_N_REFITS = 6
# Factors between the refits' moves and the claimed ones: past the first it warns, and past the
# second it refuses. Curvature and corrections for leverage stay within the first.
_DOUBTFUL = 1.6
_WRONG = 4.0
_CERTAIN = 6.0  # a t statistic over the refits, which a stage's own randomness does not reach
_CONVENTION = (
    "Its rows must sum to about params_ less the truth, as (X'X)⁻¹ x_i e_i do in least squares."
)


def check_influence(stage: Any, model: FunctionModel, influence: Array, inputs: StageInput) -> None:
    """Refuse or warn if every refit denies it alike. A stage that cannot be refitted passes."""
    units, _ = inputs.dependence.take(inputs.first).units(len(influence))
    units = np.unique(units, return_inverse=True)[1]
    n_units = units.max() + 1
    # A refit moves further than its first order says, by the leverage of what is left out.
    leverage = (len(model.params) / model.n_generated + _n_left_out(n_units)) / n_units
    inflation = 1 / max(1 - leverage, 0.1)
    ratios = []
    sizes = []
    is_denied = False
    with suppress(Exception), unnoticed():
        refitter = Refitter(stage, model.encoder, inputs)
        for left_out in islice(_rows_to_leave_out(influence, units), _N_REFITS):
            real = _real_move(refitter, model, ~left_out)
            shift = -influence[left_out].sum(axis=0)
            ratio = _move_over_claim(real, model, refitter.X[~left_out], shift)
            if np.isnan(ratio) or 1 / _DOUBTFUL < ratio < _DOUBTFUL * inflation:
                break
            ratios.append(ratio)
            sizes.append(np.linalg.norm(real))
        else:  # unless a refit to the same rows moves nearly as far, as a random one may
            by_chance = _real_move(refitter, model, np.ones(len(units), dtype=bool))
            is_denied = bool(np.linalg.norm(by_chance) < np.median(sizes) / 2)
    if not is_denied:
        return
    message = _describe(stage, float(np.median(ratios)), len(influence))
    if _are_outside(ratios, 1 / _WRONG, _WRONG * inflation):
        raise ValueError(message)
    if _are_outside(ratios, 1 / _DOUBTFUL, _DOUBTFUL * inflation):
        warn(message, FirstStageWarning)


def _n_left_out(n_units: int) -> int:
    """Enough to move the estimate by about two standard errors, but at most a tenth."""
    return max(min(int(3 * np.sqrt(n_units)), n_units // 10), 1)


def _rows_to_leave_out(influence: Array, units: Array) -> Iterator[Array]:
    """Masks of whole units that pull one way, and then of some that pull the opposite way."""
    rng = np.random.default_rng(0)  # so that no seed decides whether a stage is refused
    sums = Term.of(influence).group_sums(units, units.max() + 1)
    sizes = np.linalg.norm(sums, axis=0)
    while True:
        pulls = sums @ (rng.standard_normal(len(sizes)) / np.where(sizes > 0, sizes, 1))
        for side in (pulls > 0, pulls < 0):
            chosen = rng.permutation(np.flatnonzero(side))[: _n_left_out(len(sums))]
            yield np.isin(units, chosen)


def _scales(prediction: Array) -> Array:
    return prediction.std(axis=0) + 1e-6 * np.abs(prediction).max(axis=0)


def _real_move(refitter: Refitter, model: FunctionModel, rows: Array) -> Array:
    """Of these rows' predictions, in a refit to them alone, and in units of their spread."""
    copy = refitter.fit(rows, refitter.y)
    refitted = replace(model, function=copy.predict_draws, params=np.asarray(copy.params_, float))
    prediction = model.at_estimate(refitter.X[rows])
    return (refitted.at_estimate(refitter.X[rows]) - prediction) / _scales(prediction)


def _move_over_claim(real: Array, model: FunctionModel, X: Array, shift: Array) -> float:
    """The slope of the real moves on those of a `shift` in the parameters. NaN if either is 0."""
    if not np.abs(real).max() > 1e-9:  # its parameters do not come from the rows it is given
        return np.nan
    scales = _scales(model.at_estimate(X))

    def claimed_at(step: float) -> Array:
        ends = model.params[:, None] + np.outer(shift, [step, -step])
        up, down = np.transpose(model.at_draws(X, slice(None), ends))
        return (up - down) / (2 * step) / scales

    # A claim of any scale is followed for a tenth of the real move, which rounding cannot hide.
    rough = np.linalg.norm(claimed_at(1 / len(X)))
    step = 0.1 * np.linalg.norm(real) / rough if rough > 0 else 0.1
    claimed = claimed_at(step)
    return float(np.sum(real * claimed) / np.sum(claimed**2))


def _are_outside(ratios: list[float], low: float, high: float) -> bool:
    """Whether all are to one side of the range, by far more than they scatter."""
    values = np.arcsinh(ratios)  # a log that takes any sign
    error = values.std(ddof=1) / np.sqrt(len(values))
    sides = (np.arcsinh(low) - values, values - np.arcsinh(high))
    return any(gaps.min() > 0 and gaps.mean() > _CERTAIN * error for gaps in sides)


def _describe(stage: Any, ratio: float, n_rows: int) -> str:
    fixes = ["flip its sign"] if ratio < 0 else []
    if 0.5 < abs(ratio) * n_rows < 2:
        fixes.append("divide it by the number of rows, unlike the textbook's influence function")
    elif 0.5 < abs(ratio) / n_rows < 2:
        fixes.append("multiply it by the number of rows")
    elif not fixes or not 0.5 < abs(ratio) < 2:
        fixes.append("check its scale")
    return (
        f"{type(stage).__name__}.influence is not that of its fit: refitted without some rows, the "
        f"stage moves {ratio:.3g} times as far as influence says. {_CONVENTION} To mend it, "
        f"{' and '.join(fixes)}."
    )
