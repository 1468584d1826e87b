"""Rows in time order, whose dependence fades with their distance."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft, special

from .._numerics import Array
from .._warnings import DataWarning, PersistenceWarning, warn
from .dependence import Dependence
from .freedom import Freedom, RowWeights
from .persistence import both_sides, share_seen
from .term import Term

_MAX_MISSED = 0.15


@dataclass(frozen=True, kw_only=True)
class TimeSeries(Dependence):
    kernel: str
    bandwidth: float | None
    fixed_b: bool = False  # a long bandwidth with t critical values, in place of the short default

    @property
    def counts_rows(self) -> bool:
        return False

    def describe(self, n_rows: int) -> str:
        if self.fixed_b:
            return f"HAC (quadratic spectral kernel on {len(_cosine_weights(n_rows))} cosines)"
        kernel = self.kernel.replace("_", " ")
        return f"HAC ({kernel} kernel, bandwidth {self._bandwidth(n_rows):g})"

    def textbook(self, weights: Array) -> "TimeSeries":
        return replace(self, fixed_b=False)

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

    def freedom(self, estimates: RowWeights) -> Freedom:
        return Freedom.of(np.full(len(estimates.readout), self.df(len(estimates.residuals))))

    def df(self, n_rows: int) -> float:
        weights = _cosine_weights(n_rows)
        return 1 / (weights @ weights) if self.fixed_b else np.inf

    def null_share(self, instruments: Callable[[], Array]) -> float:
        """Persistent instruments fit much of a persistent error."""
        return float(self.fixed_b)

    def check_persistence(self, parts: Sequence[tuple[Term, Array]]) -> None:
        factors = [(term.matrix.dot(readout.T), term.residual) for term, readout in parts]
        sums = sum(weights * errors[:, None] for weights, errors in factors)
        self.check_sums(np.asarray(sums), factors)

    def check_sums(self, sums: Array, factors: Sequence[tuple[Array, Array]]) -> None:
        """Warn if the kernel misses too much of the variance of any column of `sums`.

        They add up the `factors`: each a column of weights for every estimate, times errors.
        """
        n = len(sums)
        kernel = self._lag_weights(n)
        shares = (
            share_seen(kernel, scores, column, errors)
            for weights, errors in factors
            for scores, column in zip(sums.T, weights.T, strict=True)
            if column.any()
        )
        seen = min(shares, default=1.0)
        if self.fixed_b:
            cause = f"The series are so persistent that their {n:,} dates show"
            remedy = "Take differences, or model trends and seasonal lags, if you can"
        else:  # it also loses the mean's variance to centring, and its own noise is ignored
            seen -= both_sides(kernel) / n
            seen *= (special.ndtri(0.975) / special.stdtrit(n / both_sides(kernel**2), 0.975)) ** 2
            cause = f"With this kernel and bandwidth, {n:,} dates account for"
            remedy = "Leave hac_kernel and hac_bandwidth at their defaults"
        if seen < 1 - _MAX_MISSED:
            warn(
                f"{cause} only about {max(seen, 0):.0%} of an estimate's variance, so the interval "
                f"may not cover. {remedy}; or use a longer sample.",
                PersistenceWarning,
            )

    def check_order(self, directions: Callable[[], set[int] | None]) -> None:
        if directions() == set():
            warn(
                "cov_type='HAC' takes the rows to be in time order, but the dates in X's index run "
                "in neither direction. Sort X and y by date, or for a panel, name the dates "
                "as clusters.",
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

    def _lag_weights(self, n_rows: int) -> Array:
        """From lag zero. The cosines' weights vary with the date, and these are their average."""
        if self.fixed_b:
            return n_rows * fft.irfft(np.r_[0, _cosine_weights(n_rows)], 2 * n_rows)[:n_rows]
        lags = np.arange(n_rows)
        if self.kernel == "bartlett":
            return np.maximum(1 - lags / (self._bandwidth(n_rows) + 1), 0)
        x = 6 * np.pi / 5 * lags[1:] / self._bandwidth(n_rows)
        return np.r_[1.0, 3 * special.spherical_jn(1, x) / x]

    def _smooth(self, values: Array) -> Array:
        """Multiply by the Toeplitz matrix of kernel weights, in O(n log n)."""
        n = len(values)
        if self.fixed_b:
            weights = np.zeros(n)
            cosines = _cosine_weights(n)
            weights[1 : len(cosines) + 1] = n * cosines
            return fft.idct(
                fft.dct(values, axis=0, norm="ortho") * weights[:, None], axis=0, norm="ortho"
            )
        weights = self._lag_weights(n)
        size = fft.next_fast_len(2 * n, real=True)
        circle = np.r_[weights, np.zeros(size - 2 * n + 1), weights[:0:-1]]
        spectrum = fft.rfft(values, size, axis=0) * fft.rfft(circle).real[:, None]
        return fft.irfft(spectrum, size, axis=0)[:n]


def _cosine_weights(n_rows: int) -> Array:
    """The kernel's spectral window, worth the 0.4 n^⅔ degrees of freedom of Lazarus et al. (2018).

    It leaves out frequency zero, at which residuals say nothing.
    """
    reach = max(0.48 * n_rows ** (2 / 3), 1) + 1
    weights = 1 - (np.arange(1, int(reach)) / reach) ** 2
    return weights / weights.sum()
