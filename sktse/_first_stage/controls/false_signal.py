"""A check on a flexible first stage whose controls enter the second stage only as lines."""

import numpy as np

from ..._columns import Sample
from ..._dependence import Term
from ..._numerics import Array, Matrix, Stream, stream
from ..._warnings import FirstStageWarning, warn
from ..regression.projector import Projector
from .finding import find_terms

_CHANCE = 6.0  # the χ² of a term that was chosen for nothing but noise
_LARGE_SHARE = 0.25
_CRITICAL = 3.3  # a two-sided test at 0.1%


def check_controls(sample: Sample, prediction: Array, seed: int, is_linear_iv: bool) -> None:
    """Warn if the controls' nonlinear terms carry much of the signal, or bias the estimate."""
    table = sample.table
    first = sample.first
    every = np.ones(table.n_rows, dtype=bool)
    terms = find_terms(sample, [(prediction, every)], stream(seed, Stream.CONTROLS))
    if not terms.products:
        return
    linear = Projector.on_controls(sample)
    flexible = linear.beside(terms.transform(table))
    signal = linear.residuals(prediction)
    false = signal - flexible.residuals(prediction)
    target = signal if not first.any() else np.nan_to_num(linear.residuals(sample.generated, first))
    whole, part = ((x * sample.weights[:, None]).T @ target for x in (signal, false))
    if np.linalg.matrix_rank(whole) < len(whole):
        return
    shares = np.diag(part) / np.diag(whole)
    doubts = (shares > _LARGE_SHARE) & (_statistics(sample, false, target) > _CRITICAL)
    if is_linear_iv:  # the two parts of the signal should give the same estimate
        y = linear.residuals(sample.y[:, None])
        errors = y - target @ np.linalg.solve(whole, signal.T @ (y * sample.weights[:, None]))
        contrast = false - signal @ np.linalg.solve(whole.T, part.T)
        doubts |= np.abs(_statistics(sample, contrast, errors)) > _CRITICAL
    # Chance alone lets some terms fit a little of any signal.
    fitted = sample.weights @ false**2 / _spreads(sample, false * (signal - false))
    doubts &= fitted**2 > _CHANCE * (len(terms.products) + 2)
    for j in np.flatnonzero(doubts):
        warn(
            f"Nonlinear functions of the controls give {np.clip(shares[j], 0, 1):.0%} of the first "
            f"stage's signal for {sample.generated_names[j]!r}, and count as instruments. The "
            "estimate is biased unless the second stage is linear in the controls. Add such terms "
            "as controls, or use CrossFit(controls='learned'), which takes them out before a "
            "linear model or GLM on the prediction or the residual.",
            FirstStageWarning,
        )


def _statistics(sample: Sample, left: Array, right: Array) -> Array:
    """The z statistic of the product of each pair of columns."""
    return sample.weights @ (left * right) / _spreads(sample, left * right)


def _spreads(sample: Sample, rows: Array) -> Array:
    term = Term(Matrix.of(rows), sample.weights)
    return np.sqrt(np.maximum(np.diag(sample.dependence.cross(term, term)), 1e-200))
