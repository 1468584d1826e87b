"""Student's t distribution, in logs."""

import numpy as np
from scipy import special

from ..._numerics import Array

_N_NODES = 96


def log_density(x: Array, df: Array) -> Array:
    return -special.betaln(df / 2, 0.5) - np.log(df) / 2 - (df + 1) / 2 * np.log1p(x**2 / df)


def log_cdf(x: Array, df: Array) -> Array:
    tail = special.stdtr(df, -np.abs(x))
    with np.errstate(divide="ignore", invalid="ignore"):
        out = np.where(x > 0, np.log1p(-tail), np.log(tail))
        if (underflow := (tail < 1e-300) & (x < 0)).any():
            asymptote = log_density(x, df) + np.log((df + x**2) / (df * np.abs(x)))
            out = np.where(underflow, asymptote, out)
    return out


def log_cdf_columns(x: Array, df: Array) -> Array:
    """`log_cdf` for columns that each have their own `df`, to about seven digits.

    The exact function costs ten times a cubic through exact values and slopes, on a grid in
    asinh x that spans each column.
    """
    position = np.arcsinh(x)
    low = position.min(axis=0)
    step = (position.max(axis=0) - low) / (_N_NODES - 1) + 1e-12
    nodes = np.sinh(low + step * np.arange(_N_NODES + 1)[:, None])
    values = log_cdf(nodes, df)
    slopes = np.exp(log_density(nodes, df) - values) * np.hypot(1, nodes) * step
    rise = np.diff(values, axis=0)
    both = slopes[:-1] + slopes[1:]
    coefficients = both - 2 * rise, 3 * rise - both - slopes[:-1], slopes, values

    position -= low
    position /= step
    cell = position.astype(np.intp)
    position -= cell
    cell *= x.shape[1]
    cell += np.arange(x.shape[1])
    out = np.take(coefficients[0], cell, mode="clip")  # a column with NaN stays NaN
    for coefficient in coefficients[1:]:
        out *= position
        out += np.take(coefficient, cell, mode="clip")
    return out
