"""Linear IV by the root of the bias-corrected score, f(θ) = N − Dθ."""

from itertools import product

import numpy as np
from scipy import linalg, special

from ..._numerics import Array, generalised_eigenvectors, row_chunks
from ..intervals.inversion import ScoreInversion
from .reduced_form import ReducedForm


class CorrectedScore:
    """N = b'a − tr S_ba and D = b'b − tr S_bb, and what follows from them."""

    def __init__(self, form: ReducedForm) -> None:
        self.form, self.noise = form, form.noise()
        self.m = m = form.n_generated
        outcomes = range(m + 1)
        traces = np.array([[np.trace(self.noise[j, k]) for k in outcomes] for j in outcomes])
        self.corrected = form.gram - traces
        self.numerator, self.jacobian = self.corrected[1:, 0], self.corrected[1:, 1:]
        self.variance_blocks = self._variance_blocks()
        self.eigenvalues, self.directions = generalised_eigenvectors(
            self.jacobian, form.gram[1:, 1:]
        )

    def _variance_blocks(self) -> Array:
        """V[j, k], with Var (f, controls' noise) = Σ c_j c_k V[j, k] at c = (1, −θ)."""
        form, m, k = self.form, self.m, self.form.n_instruments
        extra = len(form.reported)
        mix = np.zeros((k + extra, m + extra))
        mix[:k, :m], mix[k:, m:] = form.coordinates[:, 1:], np.eye(extra)
        out = np.empty((m + 1, m + 1, m + extra, m + extra))
        for i, j in product(range(m + 1), repeat=2):
            out[i, j] = mix.T @ form.blocks.full(i, j) @ mix
        noise = [self.noise[u + 1, i] for i in range(m + 1) for u in range(m)]
        for rows in row_chunks(k, k):  # every pair's trace, as one product
            left = np.array([block[rows].ravel() for block in noise])
            right = np.array([block[:, rows].T.ravel() for block in noise])
            out[..., :m, :m] += (left @ right.T).reshape(m + 1, m, m + 1, m).swapaxes(1, 2)
        return out

    def _along(self, direction: Array) -> tuple[float, float]:
        """b'S_bb b and tr S_bb², for one combination of the generated columns."""
        spread = self.form.blocks.combine(np.r_[0.0, direction])
        signal = self.form.coordinates[:, 1:] @ direction
        return signal @ spread @ signal, _trace(spread, spread)

    def strength(self) -> float:
        """D over its standard error as θ grows, in the weakest direction."""
        blocks, out = self.variance_blocks[1:, 1:, : self.m, : self.m], np.inf
        for value, u in zip(self.eigenvalues, self.directions.T, strict=True):
            variance = u @ (blocks @ u @ u) @ u
            out = min(out, value / np.sqrt(max(variance, 1e-300)))
        return float(out)

    def estimate(self) -> Array:
        """The root, pulled towards 2SLS as D nears zero, because N / D has no finite mean."""
        coordinates = []
        for value, u in zip(self.eigenvalues, self.directions.T, strict=True):
            linear, quadratic = self._along(u)
            pull = max(4 * linear - 2 * quadratic, 2 * quadratic, 1e-300)
            signal, plug_in = max(value, 0), u @ self.form.gram[1:, 0]
            coordinates.append((u @ self.numerator * signal + pull * plug_in) / (signal**2 + pull))
        return self.directions @ coordinates

    def root(self) -> Array:
        return self.directions @ (self.directions.T @ self.numerator / self.eigenvalues)

    def inversion(self) -> ScoreInversion:
        form, mapping = self.form, self.form.error_map(self.jacobian)
        reported = [*range(self.m), *(self.m + j for j in form.reported)]
        centre = form.with_controls(self.root())[reported]
        return ScoreInversion(centre, mapping @ self.variance_blocks @ mapping.T)

    def overidentification(self) -> tuple[float, float, float]:
        """A χ² statistic, its degrees of freedom and its p-value.

        The statistic is the corrected e'e at the root, with e = a − bθ, scaled to match a χ²'s
        mean and variance. With few instruments and equal variances it is Sargan's.
        """
        form, m = self.form, self.m
        contrast = np.r_[1.0, -(self.root() if self.eigenvalues[0] > 0 else self.estimate())]
        spread = form.blocks.combine(contrast)
        gap = form.coordinates @ contrast
        unit = form.coordinates[:, 1:] @ self.directions  # orthonormal, and spans b
        mixed = spread @ unit
        inner = unit.T @ mixed
        mean = np.trace(spread) - np.trace(inner)
        square = _trace(spread, spread) - 2 * np.sum(mixed**2) + np.sum(inner**2)
        # Estimating θ lowers e'e by tr D⁻¹V. Capped, as it explodes when D is near zero.
        variance = np.einsum("i,j,ijuv->uv", contrast, contrast, self.variance_blocks[..., :m, :m])
        lost = np.diag(self.directions.T @ variance @ self.directions)
        restored = np.sum(lost / np.maximum(self.eigenvalues, 0.25)) - np.trace(inner)
        if not (mean > 0 and square > 0):
            return np.nan, np.nan, np.nan
        statistic, df = max(gap @ gap + restored, 0) * mean / square, mean**2 / square
        return float(statistic), float(df), float(special.chdtrc(df, statistic))


def robust_f(signal: Array, spread: Array) -> float:
    """b'S_bb⁻¹b / k, or NaN when there are too few clusters to invert S_bb."""
    try:
        factor = np.linalg.cholesky(spread)
    except np.linalg.LinAlgError:
        return np.nan
    if (np.diag(factor) ** 2 < 1e-9 * np.diag(spread)).any():
        return np.nan
    return float(np.mean(linalg.solve_triangular(factor, signal, lower=True) ** 2))


def _trace(left: Array, right: Array) -> float:
    return float(np.einsum("ij,ji", left, right))
