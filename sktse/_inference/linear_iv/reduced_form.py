"""Linear IV in k dimensions: the instruments' coordinates of y and the generated columns."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from ..._dependence import Dependence, Term
from ..._first_stage import Projection
from ..._numerics import Array, sandwich


@dataclass(frozen=True)
class Blocks:
    """Covariances between the readouts of each pair of outcomes, y first."""

    lower: dict[tuple[int, int], Array]
    n_instruments: int

    def full(self, j: int, k: int) -> Array:
        return self.lower[j, k] if j >= k else self.lower[k, j].T

    def __getitem__(self, pair: tuple[int, int]) -> Array:
        """The instruments' part: S_aa, S_ab or S_bb."""
        return self.full(*pair)[: self.n_instruments, : self.n_instruments]

    def combine(self, weights: Array) -> Array:
        """The instruments' part for a weighted sum of the outcomes."""
        out = np.zeros((self.n_instruments, self.n_instruments))
        for j, k in product(np.flatnonzero(weights).tolist(), repeat=2):
            out += weights[j] * weights[k] * self[j, k]
        return out


class ReducedForm:
    """The regressions of Y = [y, generated] on the instruments and controls.

    `coordinates` is [a, b] = Q'Y, with Q an orthonormal basis of the instruments net of the
    controls. `on_controls` holds Y's coefficients on the controls alone, so that the controls'
    coefficients at any θ are `on_controls @ (1, −θ)`. An outcome's *readout* stacks its
    coordinates and its coefficients on the `reported` controls.
    """

    def __init__(
        self, projection: Projection, outcomes: Array, dependence: Dependence, reported: list[int]
    ) -> None:
        solver, p = projection.solver, projection.n_controls
        self.projection, self.dependence, self.reported = projection, dependence, reported
        self.n_generated, self.n_instruments = outcomes.shape[1] - 1, solver.rank - p
        sums, controls = solver.sums(outcomes), solver.leading(p)
        self.readout = solver.readout(p, reported)
        self.coordinates = self.readout[: self.n_instruments] @ sums
        self.on_controls = solver.to_design(controls.solve(sums))[: len(projection.controls.names)]

        residual = outcomes[:, :1] - solver.matrix.dot(solver.solve(sums[:, :1]))
        adjusted = np.hstack([dependence.adjust(residual, solver), projection.residuals])
        self.terms = [Term(solver.matrix, solver.weights * column) for column in adjusted.T]
        self._joint = (
            dependence.joint(self.terms) if dependence.draws_by_factor(self.terms) else None
        )
        pairs = [(j, k) for j in range(len(self.terms)) for k in range(j + 1)]
        lower = {pair: sandwich(self.readout, self._meat(*pair)) for pair in pairs}
        self.blocks = Blocks(lower, self.n_instruments)

    def _meat(self, j: int, k: int) -> Array:
        if self._joint is None:
            return self.dependence.cross(self.terms[j], self.terms[k])
        size = self.projection.solver.rank
        return self._joint[j * size : (j + 1) * size, k * size : (k + 1) * size]

    @property
    def gram(self) -> Array:
        """[a, b]'[a, b]."""
        return self.coordinates.T @ self.coordinates

    def noise(self) -> Blocks:
        """The covariances that bias the score."""
        k, residuals = self.n_instruments, [term.residual for term in self.terms]
        found = self.dependence.feedback(
            self.projection.solver, self.readout[:k], residuals, self.gram
        )
        if found is None:
            return self.blocks
        return Blocks({(0, 0): self.blocks[0, 0], (1, 0): found[0], (1, 1): found[1]}, k)

    def with_controls(self, theta: Array) -> Array:
        """θ followed by every control's coefficient."""
        return np.r_[theta, self.on_controls @ np.r_[1.0, -theta]]

    def error_map(self, jacobian: Array) -> Array:
        """From the score and the reported controls' own noise to the estimates' errors."""
        m, loadings = self.n_generated, self.on_controls[self.reported, 1:]
        root = np.sqrt(np.diag(self.gram)[1:])
        inverse = np.linalg.inv(jacobian / root / root[:, None]) / root / root[:, None]
        out = np.eye(m + len(loadings))
        out[:m, :m], out[m:, :m] = inverse, -loadings @ inverse
        return out

    def draw(self, n_draws: int, rng: np.random.Generator) -> list[Array]:
        """Draws of each outcome's error in its readout: the first of each antithetic pair."""
        sums = self.dependence.draw_half(self.terms, n_draws, rng, self._joint)
        return [self.readout @ total for total in sums]

    def degrees_of_freedom(self) -> Array:
        solver, k = self.projection.solver, self.n_instruments
        scores = np.vstack([self.coordinates[:, 1:].T @ self.readout[:k], self.readout[k:]])
        readout = self.error_map(self.gram[1:, 1:]) @ scores
        return self.dependence.degrees_of_freedom(solver.matrix, solver.weights, readout)
