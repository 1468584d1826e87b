"""Independent errors, which reach other rows' regressor through a network."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import sparse

from .._numerics import Array
from .._solvers import Solver
from .dependence import Dependence

# The model needs |θ| < 1, and the series for (I − θG)⁻¹ slows without bound as θ nears it.
MAX_EFFECT = 0.98


@dataclass(frozen=True, kw_only=True)
class NetworkFeedback(Dependence):
    network: sparse.csr_array
    rows: Array  # of the network, that are in use

    @property
    def leaves_rows_out(self) -> bool:
        return False

    def take(self, mask: Array) -> Self:
        return replace(self, rows=self.rows[mask])

    def feedback(
        self, solver: Solver, readout: Array, residuals: list[Array], gram: Array
    ) -> tuple[Array, Array]:
        """The tangent S_ba − θ S_bb to S(θ) = Q'BΣQ, at the root of b'(a − bθ) = tr S(θ).

        The friends' mean outcome has the error Bε, with B = G(I − θG)⁻¹ and Σ = diag Var ε.
        Own-row leverage sees only the part of S(θ) from B's diagonal.
        """
        transposed = self.network.T.tocsr()
        q, shocks = self._everyone(solver, readout, residuals)

        def tangent(effect: float) -> tuple[Array, Array]:
            once = propagate(transposed, effect, transposed @ q, 1e-6)  # B'Q
            twice = propagate(transposed, effect, transposed @ once, 1e-6)  # its derivative in θ
            errors = (shocks @ [1, -effect])[:, None]
            spread = q * errors**2
            slope = once.T @ (q * (2 * errors * shocks[:, 1:])) - twice.T @ spread
            return once.T @ spread + effect * slope, slope

        # Newton's method, kept inside a bracket because tr S(θ) is steep near one.
        low = -MAX_EFFECT
        high = MAX_EFFECT
        effect = float(np.clip(gram[1, 0] / gram[1, 1], -0.5, 0.5))
        for _ in range(12):
            level, slope = tangent(effect)
            numerator = gram[1, 0] - np.trace(level)
            jacobian = gram[1, 1] - np.trace(slope)
            if jacobian <= 0 or abs(numerator / jacobian - effect) < 2e-3:
                break
            low, high = (effect, high) if numerator > jacobian * effect else (low, effect)
            if high - low < 0.05 and MAX_EFFECT in (high, -low):
                break
            effect = numerator / jacobian if low < numerator / jacobian < high else (low + high) / 2
        return level, slope

    def feedback_at(
        self, solver: Solver, readout: Array, residuals: list[Array], effects: Array
    ) -> Array:
        """tr S(θ) and tr S(θ)² at each of these effects, with no tangent."""
        transposed = self.network.T.tocsr()
        q, shocks = self._everyone(solver, readout, residuals)
        out = []
        moved = transposed @ q
        for effect in effects:
            noise = propagate(transposed, effect, moved, 1e-4).T @ (
                q * (shocks @ [1, -effect])[:, None] ** 2
            )
            out.append([np.trace(noise), max(np.sum(noise * noise.T), 0)])
        return np.array(out)

    def _everyone(
        self, solver: Solver, readout: Array, residuals: list[Array]
    ) -> tuple[Array, Array]:
        q, shocks = (np.zeros((self.network.shape[0], width)) for width in (len(readout), 2))
        q[self.rows] = solver.matrix.dot(np.ascontiguousarray(readout.T))
        shocks[self.rows] = np.column_stack(residuals)
        return q, shocks


def propagate(network: Any, effect: float, values: Array, tolerance: float = 1e-10) -> Array:
    """(I − θG)⁻¹ values, as a series, so that nothing n x n is dense."""
    total = values.copy()
    term = values
    for _ in range(int(np.log(tolerance) / np.log(max(abs(effect), 1e-3))) + 1):
        term = network @ term
        term *= effect
        total += term
    return total
