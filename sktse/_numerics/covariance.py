"""Robust covariances of sums over rows: heteroskedastic, clustered or autocorrelated."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real

import numpy as np
from scipy import fft

from .._checks import check_choice
from .basis import LEVERAGE_ONE, Basis
from .matrix import Array, Matrix, dense_gram, group_indicator


@dataclass(frozen=True)
class Term:
    """Per-row vectors in factored form: row i is `matrix[i] * residual[i]`."""

    matrix: Matrix
    residual: Array

    @classmethod
    def of(cls, rows: Array) -> Term:
        return cls(Matrix.of(rows), np.ones(len(rows)))

    @property
    def width(self) -> int:
        return self.matrix.shape[1]

    def scatter(self, mask: Array) -> Term:
        """Place the rows in a larger sample, whose other rows contribute zero."""
        residual = np.zeros(len(mask))
        residual[mask] = self.residual
        return Term(self.matrix.scatter(mask), residual)

    def group_sums(self, codes: Array, n_groups: int, multipliers: Array | float = 1.0) -> Array:
        indicator = group_indicator(codes, n_groups, self.residual * multipliers)
        return self.matrix.left_product(indicator)


@dataclass(frozen=True)
class Covariance:
    """How rows may depend on each other, and how residuals are corrected for leverage."""

    kind: str = "HC2"
    clusters: Array | None = None  # codes from 0, none unused
    kernel: str = "quadratic_spectral"
    bandwidth: float | None = None

    @property
    def n_clusters(self) -> int:
        return 0 if self.clusters is None else int(self.clusters.max()) + 1

    @property
    def uses_leverage(self) -> bool:
        return self.kind not in ("HC0", "HC1")

    def describe(self, n_rows: int) -> str:
        if self.kind == "HAC":
            kernel = self.kernel.replace("_", " ")
            return f"HAC ({kernel} kernel, bandwidth {self._bandwidth(n_rows):g})"
        if self.clusters is None:
            return self.kind
        return f"CR{self.kind[-1]} ({self.n_clusters} clusters)"

    def take(self, mask: Array) -> Covariance:
        if self.clusters is None or mask.all():
            return self
        return replace(self, clusters=np.unique(self.clusters[mask], return_inverse=True)[1])

    def units(self, n_rows: int) -> tuple[Array, int]:
        """The independent unit of each row, and the number of units."""
        if self.clusters is None:
            return np.arange(n_rows), n_rows
        return self.clusters, self.n_clusters

    def inflation(self, leverage: Array) -> Array:
        """The factor that undoes a fit's shrinkage of residuals. Leverage one leaves none."""
        free = leverage < LEVERAGE_ONE
        return free / np.where(free, 1 - leverage, 1) ** (1.0 if self.kind == "HC3" else 0.5)

    def count_factor(self, n_rows: int, n_parameters: int) -> float:
        """The factor that stands in for leverage under HC0 and HC1."""
        if self.kind == "HC0":
            return 1.0
        units = self.n_clusters or n_rows
        return np.sqrt(units / (units - 1) * (n_rows - 1) / max(n_rows - n_parameters, 1))

    def adjust(self, residuals: Array, basis: Basis, leverage: Array | None = None) -> Array:
        """Correct the columns of residuals of a least-squares fit on `basis`."""
        if not self.uses_leverage:
            return residuals * self.count_factor(len(residuals), basis.rank)
        if self.clusters is not None:
            return basis.apply_to_clusters(self.clusters, self.inflation, residuals)
        leverage = basis.leverage() if leverage is None else leverage
        return residuals * self.inflation(leverage)[:, None]

    def cross(self, left: Term, right: Term) -> Array:
        """The covariance of the sums of two terms."""
        if self.clusters is not None:
            sums = [term.group_sums(self.clusters, self.n_clusters) for term in (left, right)]
            return sums[0].T @ sums[1]
        if self.kind != "HAC":
            return left.matrix.cross(right.matrix, left.residual * right.residual)
        out = np.empty((left.width, right.width))
        for start in range(0, right.width, 16):
            pick = np.eye(right.width, min(16, right.width - start), -start)
            smoothed = self._smooth(right.matrix.dot(pick) * right.residual[:, None])
            out[:, start : start + 16] = left.matrix.tdot(smoothed * left.residual[:, None])
        return out

    def joint(self, terms: Sequence[Term]) -> Array:
        """The covariance of the stacked sums of several terms."""
        if self.clusters is not None:
            sums = np.hstack([term.group_sums(self.clusters, self.n_clusters) for term in terms])
            return sums.T @ sums
        if self.kind != "HAC" and not any(term.matrix.is_sparse.any() for term in terms):
            return dense_gram([(term.matrix, term.residual) for term in terms])
        edges = np.cumsum([0, *(term.width for term in terms)])
        out = np.empty((edges[-1], edges[-1]))
        for i, left in enumerate(terms):
            for j, right in enumerate(terms[: i + 1]):
                block = self.cross(left, right)
                out[edges[i] : edges[i + 1], edges[j] : edges[j + 1]] = block
                out[edges[j] : edges[j + 1], edges[i] : edges[i + 1]] = block.T
        return out

    def degrees_of_freedom(self, matrix: Matrix, weights: Array, readout: Array) -> Array:
        """Effective degrees of freedom of each estimate `readout @ matrix' residuals`.

        Satterthwaite's count of the clusters that inform the estimate: G − 1 when they
        all weigh the same, and fewer when some dominate.
        """
        if self.clusters is None:
            return np.full(len(readout), np.inf)
        shares = np.zeros((self.n_clusters, len(readout)))
        columns = np.ascontiguousarray(readout.T)
        for rows in matrix.chunks(len(readout)):
            indicator = group_indicator(self.clusters[rows], self.n_clusters, weights[rows])
            shares += indicator @ matrix.dot(columns, rows) ** 2
        shares /= shares.sum(axis=0)
        return np.maximum((1 - 1 / self.n_clusters) / (shares**2).sum(axis=0), 1.0)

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


def read_covariance(
    cov_type: str, kernel: str, bandwidth: float | None, clustered: bool = False
) -> Covariance:
    """Check the estimator's covariance parameters."""
    check_choice("cov_type", cov_type, ("HC0", "HC1", "HC2", "HC3", "HAC"))
    check_choice("hac_kernel", kernel, ("quadratic_spectral", "bartlett"))
    if bandwidth is not None and not (isinstance(bandwidth, Real) and 0 < bandwidth < np.inf):
        raise ValueError(f"hac_bandwidth must be None or a positive number; got {bandwidth!r}.")
    if clustered and cov_type == "HAC":
        raise ValueError("cov_type='HAC' cannot be combined with clusters. Choose one.")
    return Covariance(cov_type, None, kernel, bandwidth)
