"""From error draws to a bias estimate, and how far it can be trusted."""

from dataclasses import dataclass

import numpy as np

from .._numerics import Array
from .._warnings import SimulationWarning, warn
from .intervals.estimates import Estimates

# The standard error of a 2.5% quantile of κ normal draws is this many sd over √κ.
_QUANTILE_ERROR = 2.67
_DOMINANT_SHARE = 0.25
_FEW_DRAWS = 40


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


@dataclass(frozen=True, kw_only=True)
class BiasDraws:
    """The draws whose location was subtracted as the bias."""

    shifts: Array  # shape (draws, parameters)
    debias: str
    is_paired: bool = True
    n_failed: int = 0
    n_draws: int = 0  # with those that failed
    spread: Array | None = None  # of the estimates, if not that of their simulated errors

    def check(self, estimates: Estimates) -> None:
        if self.n_failed:
            warn(
                f"{self.n_failed} of {self.n_draws} draws overflowed or left the parameter space, "
                "and are left out. If they are more than a few, the interval is too narrow: "
                "simplify the first stage, or draw its parameters on an unconstrained scale.",
                SimulationWarning,
            )
        if self.debias != "median" and self._is_dominated(estimates):
            warn(
                "A few extreme draws dominate the mean that corrects the bias, so the estimate "
                "may hang on the seed. Try debias='median'.",
                SimulationWarning,
            )

    def _is_dominated(self, estimates: Estimates) -> bool:
        """Whether the most extreme 2% of draws move the mean by a real part of the spread."""
        if not (cut := len(self.shifts) // 100):
            return False
        trimmed = np.sort(self.shifts, axis=0)[cut:-cut].mean(axis=0)
        spread = self.spread
        if spread is None:
            low, high = np.quantile(estimates.errors, [0.16, 0.84], axis=0)
            spread = (high - low) / 2
        return bool((np.abs(self.shifts.mean(axis=0) - trimmed) > _DOMINANT_SHARE * spread).any())

    def monte_carlo_error(self) -> Array:
        """The standard error of their location, shape (n_params,)."""
        shifts = self.shifts
        if self.is_paired and len(shifts) >= 4:
            shifts = (shifts[:-1:2] + shifts[1::2]) / 2
        efficiency = np.sqrt(np.pi / 2) if self.debias == "median" else 1.0
        return efficiency * shifts.std(axis=0) / np.sqrt(len(shifts))


def monte_carlo_errors(estimates: Estimates, draws: BiasDraws | None) -> dict[str, Array]:
    """How far the estimates and their intervals' ends move with the seed."""
    count = estimates.n_coefficients
    centre = np.zeros(count) if draws is None else draws.monte_carlo_error()[:count]
    ends = centre
    if not estimates.is_closed_form:
        errors = estimates.debiased_errors[:, :count]
        ends = _QUANTILE_ERROR * errors.std(axis=0) / np.sqrt(len(errors))
    return {"monte_carlo_error": centre, "interval_monte_carlo_error": ends}


def check_draw_count(n_draws: int) -> None:
    """For an interval from the quantiles of so many draws."""
    if n_draws < _FEW_DRAWS:
        warn(
            f"The interval rests on {n_draws} draws, too few to reach its tails, so it hangs on "
            "the seed. Use 1,000 or more.",
            SimulationWarning,
        )
