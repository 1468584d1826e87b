"""What the instruments add to a prediction, and the columns that hold the controls' effects."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._glm import Family
from ..._numerics import Array, Matrix, Stream, stream, whitener
from ..._warnings import FirstStageWarning, warn
from ..learners.fold_model import FoldData
from ..learners.learner import Trainer
from ..regression.projector import Projector
from ..stage_input import StageInput
from .finding import find_terms
from .leftovers import learn_leftovers
from .shapes import NonlinearTerms
from .stacking import instrument_lines, stacked

_NEGLIGIBLE = 1e-10  # of a column's variance
_LOG_SHIFT = 0.5  # of y's mean


class Split(NamedTuple):
    """One split's folds, and its predictions as `signal` plus the controls' `rest`."""

    folds: Array
    signal: Array
    rest: Array


class Isolated(NamedTuple):
    instruments: list[Array]  # for each split
    noise: Array  # the share of their mean that is made of other rows' noise
    terms: NonlinearTerms
    controls: Array  # for both stages to take beside their own


def isolate(
    inputs: StageInput,
    family: Family,
    splits: list[Split],
    *,
    trainers: Callable[[Array], list[Trainer]],
    noise: Array,
) -> Isolated:
    """`noise` is the variance of the splits' signal over training samples."""
    table = inputs.table
    first = inputs.first
    second = inputs.second
    linear = Projector.on_controls(inputs)
    every = first | second
    signal = np.mean([s.signal for s in splits], axis=0)
    lines = instrument_lines(inputs)
    y = _on_index_scale(inputs.y[:, None], family, second)
    exogenous = np.hstack([signal, _along_lines(linear.residuals(lines, every), inputs)])
    targets = [(exogenous, every), (inputs.generated, first), (y, second)]
    same_rows = bool((first == second).all())
    together = [(np.hstack([values for values, _ in targets]), every)] if same_rows else targets
    rng = stream(inputs.settings.seed, Stream.CONTROLS)
    terms = find_terms(inputs, together, rng, exogenous.shape[1] * same_rows)
    if terms.is_cut:
        warn(
            "The controls' nonlinear effect on both the instruments and y is too intricate to "
            "learn from so few rows, so the interval may not cover. If you know its form, add it "
            "to the controls; otherwise use fewer or coarser controls.",
            FirstStageWarning,
        )
    shapes = terms.transform(table)
    flexible = linear.beside(shapes)

    generated = flexible.residuals(inputs.generated, first)
    outcome = flexible.residuals(y, second)

    def net(values: Array) -> Array:
        return flexible.residuals(values, every)

    lines = _free_part(net(lines), lines)
    stacks = [
        stacked(net(split.signal), lines, generated, split.folds, inputs=inputs) for split in splits
    ]
    instruments, on_signal, n_fitted = (np.mean(part, axis=0) for part in zip(*stacks, strict=True))
    noise = (
        on_signal * np.minimum(noise, signal.var(axis=0))
        + n_fitted * generated[first].var(axis=0) / first.sum()
    )
    left = [FoldData(instruments, every, inputs.weights)]
    left.append(FoldData(outcome, second, inputs.weights))
    folds = [split.folds for split in splits]
    fits = learn_leftovers(
        trainers(terms.columns(table)), flexible.matrix, left, folds, inputs=inputs
    )
    left.append(FoldData(generated, first, inputs.weights))
    fits.append(np.mean([split.rest for split in splits], axis=0))
    # Out of fold, a fit to noise leans against its own rows, and would carry their noise in.
    useful = [
        fit[:, (known * weights) @ np.nan_to_num(net(fit) * target) > 0]
        for fit, (target, known, weights) in zip(fits, left, strict=True)
    ]
    # Terms that hold few rows could separate a GLM, or lack labels; their sums cannot.
    if family.is_linear and same_rows:
        columns = shapes.toarray()
    else:
        fits = [flexible.fitted(values, rows) for values, rows in targets[:-1]]
        columns = np.hstack([*fits, _held_out_fit(linear, shapes, y, second, folds=folds[0])])
    columns = np.hstack([columns, *useful])
    columns = _free_part(linear.residuals(columns, second), columns)
    factor, free = whitener(columns[second].T @ columns[second] / second.sum())
    share = noise / np.maximum(np.maximum(instruments[every].var(axis=0), noise), 1e-300)
    return Isolated([s.instruments for s in stacks], share, terms, columns @ factor[free].T)


def _held_out_fit(
    linear: Projector, shapes: Matrix, y: Array, rows: Array, *, folds: Array
) -> Array:
    """y's fit on the terms. One that had seen a row's y would inflate a logit's coefficients."""
    out = np.zeros(y.shape)
    if shapes.shape[1]:
        terms = Projector(Matrix.of(linear.residuals(shapes.toarray(), rows)), linear.weights)
        net = linear.residuals(y, rows)
        for k in range(folds.max() + 1):
            out[folds == k] = terms.fitted(net, rows & (folds != k))[folds == k]
    return out


def _on_index_scale(y: Array, family: Family, rows: Array) -> Array:
    """Under a log link the controls' effects multiply, and the terms should add."""
    mean = np.abs(y[rows]).mean()
    is_log = not family.is_binary and family.link(mean) != mean
    return np.log(np.maximum(y, 0) + _LOG_SHIFT * mean) if is_log else y


def _along_lines(lines: Array, inputs: StageInput) -> Array:
    """The generated columns' linear fit on the instruments, which stands for them all."""
    if lines.shape[1] <= inputs.generated.shape[1]:
        return lines
    return Projector(Matrix.of(lines), inputs.weights).fitted(inputs.generated, inputs.first)


def _free_part(residuals: Array, values: Array) -> Array:
    """The columns of `residuals` that are more than the rounding error of their `values`."""
    spread = values.var(axis=0)
    return residuals[
        :,
        (residuals.var(axis=0) > _NEGLIGIBLE * spread)
        & (spread > 1e-24 * (values**2).mean(axis=0)),
    ]
