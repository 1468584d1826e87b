"""How much of a sum's variance a HAC kernel sees, from the persistence of what is summed."""

import numpy as np
from scipy import fft

from .._numerics import Array

_STANDS_OUT = 2.5  # standard errors; chance seldom does it at one lag in both factors


def share_seen(kernel: Array, scores: Array, weights: Array, errors: Array) -> float:
    """The lesser of two guesses at it, for `scores` that are `weights` times `errors`, plus noise.

    The first takes the scores for AR(1). They look calm just when their variance comes out too
    small, and noise hides a slow part from the first lag, so the second reads the factors' own
    autocovariances at every lag. `kernel` has the weight of each lag.
    """
    product = (_autocovariances(weights) + weights.mean() ** 2) * _autocovariances(errors)
    product /= product[0] + np.mean((scores - weights * errors) ** 2) + 1e-300
    # A product's own autocorrelation is noisier than that of its factors, and biased down.
    by_factors = product[0] * _autocorrelation(weights) * _autocorrelation(errors)
    rho = max(_autocorrelation(scores), by_factors)
    guesses = rho ** np.arange(len(scores)), np.r_[1.0, product[1:]]
    # A guess with no variance at all has none to miss.
    return min(
        both_sides(kernel * guess) / total if (total := both_sides(guess)) > 0 else np.inf
        for guess in guesses
    )


def both_sides(by_lag: Array) -> float:
    """The sum over negative lags too."""
    return float(2 * by_lag.sum() - by_lag[0])


def _autocorrelation(values: Array) -> float:
    """With Kendall's correction of its bias."""
    centred = values - values.mean()
    noise = 1e-20 * (values @ values) + 1e-300  # a constant has none
    rho = centred[1:] @ centred[:-1] / (centred @ centred + noise)
    return float(np.clip(rho + (1 + 3 * rho) / len(values), -0.999, 0.999))


def _autocovariances(values: Array) -> Array:
    """The first positive ones and any that stand out, as a season's do. The rest are noise."""
    n = len(values)
    size = fft.next_fast_len(2 * len(values), real=True)
    pairs = np.arange(n, 0, -1)
    least = 1e-20 * np.mean(values**2)  # a constant has none
    found = fft.irfft(np.abs(fft.rfft(values - values.mean(), size)) ** 2, size)[:n] / pairs
    first = np.logical_and.accumulate(found > least)
    stderr = np.sqrt(both_sides(first * found**2) / pairs)  # Bartlett's
    kept = (first | (np.abs(found) > _STANDS_OUT * stderr + least)) & (np.arange(n) < n / 3)
    centring = max(both_sides(kept * found), 0) / max(n - both_sides(1.0 * kept), 1)
    return kept * (found + centring)
