"""Rows in time order, whose dependence fades with their distance."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft

from .._numerics import Array
from .._warnings import DataWarning, warn
from .dependence import Dependence
from .term import Term


@dataclass(frozen=True, kw_only=True)
class TimeSeries(Dependence):
    kernel: str
    bandwidth: float | None

    def describe(self, n_rows: int) -> str:
        kernel = self.kernel.replace("_", " ")
        return f"HAC ({kernel} kernel, bandwidth {self._bandwidth(n_rows):g})"

    def folds(self, n_folds: int, strata: Array, rng: np.random.Generator) -> Array:
        """Neighbours in time share noise, so they share a fold."""
        return np.arange(len(strata)) * n_folds // len(strata)

    def cross(self, left: Term, right: Term) -> Array:
        out = np.empty((left.width, right.width))
        for start in range(0, right.width, 16):
            pick = np.eye(right.width, min(16, right.width - start), -start)
            smoothed = self._smooth(right.matrix.dot(pick) * right.residual[:, None])
            out[:, start : start + 16] = left.matrix.tdot(smoothed * left.residual[:, None])
        return out

    def joint(self, terms: Sequence[Term]) -> Array:
        return self._joint_by_blocks(terms)

    def draws_by_factor(self, terms: Sequence[Term]) -> bool:
        return True

    def check_order(self, directions: Callable[[], set[int] | None]) -> None:
        if directions() == set():
            warn(
                "cov_type='HAC' takes the rows to be in time order, but the dates in X's index run "
                "in neither direction. Sort X and y by date, or use clusters for a panel.",
                DataWarning,
            )

    def check_resampling(self) -> None:
        raise ValueError(
            "Bootstrap resamples independent rows, so it cannot follow cov_type='HAC'. Use "
            "CrossFit as first_stage."
        )

    def _bandwidth(self, n_rows: int) -> float:
        if self.bandwidth is not None:
            return self.bandwidth
        return float(np.ceil(0.75 * n_rows ** (1 / 3) - 1e-9))

    def _smooth(self, values: Array) -> Array:
        """Multiply by the Toeplitz matrix of kernel weights, in O(n log n)."""
        n = len(values)
        lags = np.arange(1, n)
        if self.kernel == "bartlett":
            weights = np.maximum(1 - lags / (self._bandwidth(n) + 1), 0)
        else:
            x = 6 * np.pi / 5 * lags / self._bandwidth(n)
            weights = 3 / x**2 * (np.sin(x) / x - np.cos(x))
        size = fft.next_fast_len(2 * n, real=True)
        circle = np.r_[1.0, weights, np.zeros(size - 2 * n + 1), weights[::-1]]
        spectrum = fft.rfft(values, size, axis=0) * fft.rfft(circle).real[:, None]
        return fft.irfft(spectrum, size, axis=0)[:n]
