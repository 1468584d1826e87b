"""One instrument from two: what a learner makes of the instruments, and a line in them."""

from typing import NamedTuple

import numpy as np

from ..._columns import Encoder
from ..._numerics import Array
from ..stage_input import StageInput

_MAX_LINES = 200
_PENALTIES = np.logspace(-4, 1, 11)  # a row, on standardised columns


class Stack(NamedTuple):
    instruments: Array
    on_signal: Array  # the mean square of the learner's weight
    n_fitted: Array  # the effective number of weights


def instrument_lines(inputs: StageInput) -> Array:
    """The instruments that are numbers or have few categories, with gaps filled by the mean."""
    table = inputs.table
    width = 0
    blocks: list[int] = []
    for j in inputs.roles.instruments:
        count = 1 if table.kind(j) == "number" else len(np.unique(table.categories(j)[0]))
        if table.kind(j) in ("number", "category") and count <= min(_MAX_LINES, table.n_rows / 10):
            blocks = [*blocks, j]
            width = width + count
    values = Encoder.learn(table, blocks * (width <= _MAX_LINES), every_level=True).dense(table)
    known = np.isfinite(values)
    means = np.where(known, values, 0).sum(axis=0) / np.maximum(known.sum(axis=0), 1)
    return np.where(known, values - means, 0)


def stacked(
    signal: Array, lines: Array, generated: Array, folds: Array, *, inputs: StageInput
) -> Stack:
    """A learner finds a line less well than a ridge does, so the other folds weigh the two.

    All three arrays are net of the controls. The learner's weight is never negative.
    """
    root = np.sqrt(inputs.weights / inputs.weights.mean())[:, None]
    out = np.empty(signal.shape)
    if not lines.shape[1]:
        return Stack(signal, np.ones(signal.shape[1]), np.zeros(signal.shape[1]))
    on_signal, fitted = np.zeros((2, signal.shape[1]))
    lines = lines / np.sqrt(np.mean((root * lines) ** 2, axis=0))
    for j in range(signal.shape[1]):
        columns = np.column_stack([generated[:, j], signal[:, j], lines])
        parts = [(root * columns)[inputs.first & (folds == k)] for k in range(folds.max() + 1)]
        total = sum(part.T @ part for part in parts)
        for k, part in enumerate(parts):
            mix, count = _weights(total - part.T @ part, int(inputs.first.sum()) - len(part))
            out[folds == k, j] = columns[folds == k, 1:] @ mix
            on_signal[j] += mix[0] ** 2 / len(parts)
            fitted[j] += count / len(parts)
    return Stack(out, on_signal, fitted)


def _weights(gram: Array, n_rows: int) -> tuple[Array, float]:
    """From the products of [target, signal, lines], with the penalty that GCV prefers."""
    if gram[1, 1] > 0:
        on_signal = gram[1] / gram[1, 1]
        slopes, count = _ridge(gram - np.outer(gram[1], on_signal), n_rows)
        if (own := on_signal[0] - on_signal[2:] @ slopes) > 0:
            return np.r_[own, slopes], count + 1
    slopes, count = _ridge(gram, n_rows)
    return np.r_[0.0, slopes], count


def _ridge(gram: Array, n_rows: int) -> tuple[Array, float]:
    values, vectors = np.linalg.eigh(gram[2:, 2:])
    sums = vectors.T @ gram[2:, 0]
    inverses = 1 / (values + n_rows * _PENALTIES[:, None])
    left = gram[0, 0] - (inverses * (2 - inverses * values)) @ sums**2
    errors = left / np.maximum(n_rows - 1 - inverses @ values, 1e-9) ** 2
    best = inverses[errors.argmin()]
    return vectors @ (best * sums), float(np.sum((best * values) ** 2))
