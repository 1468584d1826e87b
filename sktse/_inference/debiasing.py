"""From error draws to a bias estimate, and how far it can be trusted."""

import numpy as np

from .._numerics import Array
from .._warnings import SimulationWarning, warn
from .intervals.estimates import Estimates

# The standard error of a 2.5% quantile of κ normal draws is this many sd over √κ.
_QUANTILE_ERROR = 2.67
_DOMINANT_SHARE = 0.25


def locate(errors: Array, debias: str) -> Array:
    return np.median(errors, axis=0) if debias == "median" else errors.mean(axis=0)


def valid_draws(errors: Array, paired: bool) -> tuple[Array, int]:
    """A mask of the usable draws, which keeps pairs whole, and the count that failed."""
    valid = np.abs(errors).max(axis=1) < 1e100
    n_failed = int((~valid).sum())
    if paired:
        end = len(valid) // 2 * 2
        valid[:end] = np.repeat(valid[:end].reshape(-1, 2).all(axis=1), 2)
    if valid.sum() < max(2, len(valid) / 4):
        raise ValueError(
            f"{n_failed} of {len(valid)} draws overflowed or left the parameter space, so no "
            "interval can be given. If a term or a function of yours can be NaN at a draw, as a "
            "log can, mend that. Otherwise the first stage is too noisy: simplify it, or draw its "
            "parameters on an unconstrained scale."
        )
    return valid, n_failed


def report_invalid(n_failed: int, n_draws: int) -> None:
    if n_failed:
        warn(
            f"{n_failed} of {n_draws} draws overflowed or left the parameter space, and are left "
            "out. If they are more than a few, the interval is too narrow: simplify the first "
            "stage, or draw its parameters on an unconstrained scale.",
            SimulationWarning,
        )


def check_dominance(shifts: Array, errors: Array) -> None:
    """Warn when the most extreme 2% of draws move the mean by a real part of the spread."""
    cut = len(shifts) // 100
    if cut:
        trimmed = np.sort(shifts, axis=0)[cut:-cut].mean(axis=0)
        low, high = np.quantile(errors, [0.16, 0.84], axis=0)
        if (np.abs(shifts.mean(axis=0) - trimmed) > _DOMINANT_SHARE * (high - low) / 2).any():
            warn(
                "A few extreme draws dominate the mean that corrects the bias, so the estimate "
                "may hang on the seed. Try debias='median'.",
                SimulationWarning,
            )


def monte_carlo_errors(
    estimates: Estimates, shifts: Array | None, debias: str = "mean", paired: bool = True
) -> dict[str, Array]:
    """`shifts` are the draws whose location is the bias; None if no result rests on draws."""
    count = estimates.n_coefficients
    centre, ends = np.zeros(count), np.zeros(count)
    if shifts is not None:
        if paired and len(shifts) >= 4:
            shifts = (shifts[:-1:2] + shifts[1::2]) / 2
        efficiency = np.sqrt(np.pi / 2) if debias == "median" else 1.0
        centre = efficiency * shifts[:, :count].std(axis=0) / np.sqrt(len(shifts))
        errors = estimates.debiased_errors[:, :count]
        drawn = _QUANTILE_ERROR * errors.std(axis=0) / np.sqrt(len(errors))
        ends = centre if estimates.is_closed_form else drawn
    return {"monte_carlo_error": centre, "interval_monte_carlo_error": ends}
