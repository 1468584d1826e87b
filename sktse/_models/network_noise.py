"""The bias of the IV score when outcomes feed back through a network."""

from typing import Any

import numpy as np

from .._inference.reduced_form import Blocks, ReducedForm
from .._numerics.matrix import Array
from .network import MAX_EFFECT, propagate


def network_noise(network: Any, rows: Array, form: ReducedForm) -> Blocks:
    """Model-implied S_ba and S_bb, for `CorrectedScore`.

    The friends' mean outcome has the error Bε, with B = G(I − θG)⁻¹, so a person's ε moves other
    rows' regressor too. With Σ = diag Var ε, the score's noise has covariance S(θ) = Q'BΣQ, of
    which own-row leverage sees only the part from B's diagonal. This returns the tangent
    S_ba − θ S_bb to S(θ) at the root of b'(a − bθ) = tr S(θ).
    """
    basis, k = form.projection.basis, form.n_instruments
    q = np.zeros((network.shape[0], k))
    q[rows] = basis.matrix.dot(np.ascontiguousarray(form.readout[:k].T))
    residuals = np.zeros((len(q), 2))
    residuals[rows] = np.column_stack([term.residual for term in form.terms])
    transposed = network.T.tocsr()

    def tangent(effect: float) -> tuple[Array, Array]:
        once = propagate(transposed, effect, transposed @ q, 1e-6)  # B'Q
        twice = propagate(transposed, effect, transposed @ once, 1e-6)  # its derivative in θ
        errors = (residuals @ [1, -effect])[:, None]
        spread = q * errors**2
        slope = once.T @ (q * (2 * errors * residuals[:, 1:])) - twice.T @ spread
        return once.T @ spread + effect * slope, slope

    # Newton's method, kept inside a bracket because tr S(θ) is steep near one.
    low, high = -MAX_EFFECT, MAX_EFFECT
    effect = float(np.clip(form.gram[1, 0] / form.gram[1, 1], -0.5, 0.5))
    for _ in range(12):
        level, slope = tangent(effect)
        numerator, jacobian = form.gram[1, 0] - np.trace(level), form.gram[1, 1] - np.trace(slope)
        if jacobian <= 0 or abs(numerator / jacobian - effect) < 2e-3:
            break
        low, high = (effect, high) if numerator > jacobian * effect else (low, effect)
        if high - low < 0.05 and MAX_EFFECT in (high, -low):
            break
        effect = numerator / jacobian if low < numerator / jacobian < high else (low + high) / 2
    return Blocks({(0, 0): form.blocks[0, 0], (1, 0): level, (1, 1): slope}, k)
