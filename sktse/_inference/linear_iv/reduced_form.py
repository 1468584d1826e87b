"""Linear IV in k dimensions: the instruments' coordinates of y and the generated columns."""

from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np

from ..._dependence import Dependence, Freedom
from ..._numerics import Array, generalised_eigenvectors, is_large_and_symmetric, row_chunks, solve
from ..linearisation import Influence


@dataclass(frozen=True)
class Blocks:
    """Covariances between the readouts of each pair of outcomes, y first."""

    lower: dict[tuple[int, int], Array]
    n_instruments: int

    def full(self, j: int, k: int) -> Array:
        return self.lower[j, k] if j >= k else self._upper[j, k]

    @cached_property
    def _upper(self) -> dict[tuple[int, int], Array]:
        return {(k, j): _transposed(block) for (j, k), block in self.lower.items() if j > k}

    def __getitem__(self, pair: tuple[int, int]) -> Array:
        """The instruments' part: S_aa, S_ab or S_bb."""
        return self.full(*pair)[: self.n_instruments, : self.n_instruments]

    @cached_property
    def traces(self) -> Array:
        outcomes = range(max(self.lower)[0] + 1)
        return np.array([[np.trace(self[j, k]) for k in outcomes] for j in outcomes])

    def combine(self, left: Array, right: Array | None = None) -> Array:
        """The instruments' part for one weighted sum of the outcomes, or between two."""
        count = self.n_instruments
        right = left if right is None else right
        parts: dict[int, tuple[Array, float]] = {}  # a symmetric block is its own mirror image
        for j, k in product(np.flatnonzero(left).tolist(), np.flatnonzero(right).tolist()):
            key = id(self.full(j, k))
            parts[key] = self[j, k], left[j] * right[k] + (parts[key][1] if key in parts else 0)
        (first, weight), *others = parts.values() or [(self[0, 0], 0.0)]
        if weight == 1 and not others:
            return first
        out = np.empty((count, count))
        for rows in row_chunks(count, 4 * count, 16):
            chunk = np.multiply(first[rows], weight, out=out[rows])
            for block, factor in others:
                chunk += factor * block[rows]
        return out

    def along(self, direction: Array) -> tuple[Array, float]:
        """`combine` for the generated columns, as a block and its factor, to save a copy."""
        size = direction[np.abs(direction).argmax()] or 1.0
        return self.combine(np.r_[0.0, direction / size]), size**2


class ReducedForm:
    """The regressions of Y = [y, generated] on the instruments and controls.

    `coordinates` is [a, b] = Q'Y, with Q an orthonormal basis of the instruments net of the
    controls. `on_controls` holds Y's coefficients on the controls alone, so that the controls'
    coefficients at any θ are `on_controls @ (1, −θ)`. An outcome's *readout* stacks its
    coordinates and its coefficients on the `reported` controls.
    """

    coordinates: Array
    on_controls: Array
    reported: list[int]
    blocks: Blocks

    @property
    def n_generated(self) -> int:
        return self.coordinates.shape[1] - 1

    @property
    def n_instruments(self) -> int:
        return len(self.coordinates)

    @property
    def gram(self) -> Array:
        """[a, b]'[a, b]."""
        return self.coordinates.T @ self.coordinates

    @property
    def surplus(self) -> float:
        """κ, the share of the noise that biases the score: none with one instrument a column."""
        return 1 - self.n_generated / self.n_instruments

    @property
    def noise(self) -> Blocks:
        """The covariances that bias the score."""
        return self.blocks

    @property
    def null_blocks(self) -> Blocks:
        """The covariances if the instruments are valid, for tests."""
        return self.blocks

    @property
    def traces(self) -> Array:
        """The noise in `gram`."""
        return self.noise.traces

    @property
    def bias(self) -> Array:
        """What to take out of `gram`."""
        return self.surplus * self.traces

    def signal_variance(self, direction: Array) -> float:
        """Of the corrected b'b, for one combination of the generated columns."""
        spread, factor = self.blocks.along(direction)
        b = self.coordinates[:, 1:] @ direction
        linear = factor * b @ spread @ b
        quadratic = factor**2 * trace_of_product(spread, spread)
        return float(max(4 * linear - 2 * quadratic, 2 * quadratic))

    def variances(self) -> Array:
        """V[j, k], such that Σ c_j c_k V[j, k] at c = (1, −θ) is the covariance of b'e and the
        reported controls' own noise, if b were fixed."""
        m = self.n_generated
        k = self.n_instruments
        extra = len(self.reported)
        mix = np.zeros((k + extra, m + extra))
        mix[:k, :m] = self.coordinates[:, 1:]
        mix[k:, m:] = np.eye(extra)
        outcomes = range(m + 1)
        return np.array(
            [[mix.T @ self.blocks.full(i, j) @ mix for j in outcomes] for i in outcomes]
        )

    def squared_noise(self) -> Array:
        """The same for what the noise in b adds to the variance: tr(S_ui S_vj)."""
        m = self.n_generated
        k = self.n_instruments
        noise = self.noise
        blocks = [noise[u + 1, i] for i in range(m + 1) for u in range(m)]
        out = 0
        turned = list(map(_transposed, blocks))
        for rows in row_chunks(k, k):  # every pair's trace, as one product
            left = np.array([block[rows].ravel() for block in blocks])
            out += left @ np.array([block[rows].ravel() for block in turned]).T
        return self.surplus * np.reshape(out, (m + 1, m, m + 1, m)).swapaxes(1, 2)

    @property
    def noise_share(self) -> float:
        """Of the generated columns' fitted variation, in their noisiest combination."""
        return float(generalised_eigenvectors(self.traces[1:, 1:], self.gram[1:, 1:])[0][-1])

    @property
    def plug_in(self) -> Array:
        return solve(self.gram[1:, 1:], self.gram[1:, 0])

    def with_controls(self, theta: Array) -> Array:
        """θ followed by every control's coefficient."""
        return np.r_[theta, self.on_controls @ np.r_[1.0, -theta]]

    def reported_at(self, theta: Array) -> Array:
        return np.r_[theta, self.on_controls[self.reported] @ np.r_[1.0, -theta]]

    def error_map(self, jacobian: Array, size: int | None = None) -> Array:
        """From the score and the reported controls' own noise to the estimates' errors."""
        m = self.n_generated
        loadings = self.on_controls[self.reported, 1:]
        root = np.sqrt(np.diag(self.gram)[1:])
        inverse = np.linalg.inv(jacobian / root / root[:, None]) / root / root[:, None]
        out = np.eye(size or m + len(loadings))
        out[:m, :m] = inverse
        out[m : m + len(loadings), :m] = -loadings @ inverse
        return out

    def root_influence(self, contrast: Array, jacobian: Array) -> Influence:
        """On the root and the reported controls, where the error is [y, generated] @ `contrast`."""
        raise NotImplementedError


class RowForm(ReducedForm):
    """One in which y and the generated columns are seen in the same rows."""

    dependence: Dependence
    readout: Array
    n_rows: int
    n_parameters: int  # of the second stage

    @property
    def on_rows(self) -> Array:
        """The readout of each reported plug-in estimate's error, from the sums of the errors."""
        k = self.n_instruments
        scores = np.vstack([self.coordinates[:, 1:].T @ self.readout[:k], self.readout[k:]])
        return self.error_map(self.gram[1:, 1:]) @ scores

    def freedom(self, inverted: bool) -> Freedom:
        """An inverted test whose residuals allow for influential rows needs no t for them."""
        found = self._freedom()
        if not (inverted and self.dependence.counts_rows):
            return found
        is_control = np.arange(len(found.df)) >= self.n_generated
        overlap = None if found.overlap is None else found.overlap * is_control
        return found._replace(df=np.where(is_control, found.df, np.inf), overlap=overlap)

    def _freedom(self) -> Freedom:
        raise NotImplementedError

    def raw_influence(self) -> Influence:
        """That of 2SLS's sandwich."""
        raise NotImplementedError

    def draw(self, n_draws: int, rng: np.random.Generator) -> list[Array]:
        """Draws of each outcome's error in its readout: the first of each antithetic pair."""
        raise NotImplementedError

    def endogeneity(self, df: float) -> dict[str, float]:
        """Durbin, Wu and Hausman's test, that the predictions add nothing to least squares."""
        raise NotImplementedError


def trace_of_product(left: Array, right: Array) -> float:
    return float(np.einsum("ij,ij", left, _transposed(right)))


def _transposed(square: Array) -> Array:
    return square if is_large_and_symmetric(square) else square.T
