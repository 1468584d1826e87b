"""The paper's draws for linear IV, which live in as many dimensions as there are instruments."""

import numpy as np

from ..._numerics import Array, Settings, Stream, antithetic, stream
from .reduced_form import RowForm


class IVDraws:
    """Draws of the score b_s'(a_s − b_s θ), over the Hessian b'b."""

    def __init__(self, form: RowForm, settings: Settings) -> None:
        k = form.n_instruments
        self._n_draws = settings.n_draws
        readouts = form.draw(settings.n_draws, stream(settings.seed, Stream.DRAWS))
        moves = [readout[:k] for readout in readouts]
        # The score's change is linear plus quadratic in a draw, and a pair shares the second.
        cross = np.array([form.coordinates.T @ move for move in moves])
        controls = np.stack([readout[k:] for readout in readouts], axis=1)
        self._linear = np.concatenate([(cross + cross.transpose(1, 0, 2))[1:], controls])
        self._quadratic = np.array(
            [[np.einsum("ks,ks->s", b, a) for a in moves] for b in moves[1:]]
        )
        self._mapping = form.error_map(form.gram[1:, 1:])

    def errors(self, theta: Array) -> Array:
        """Of the reported plug-in estimates if θ is `theta`, shape (n_draws, n_params)."""
        contrast = np.r_[1.0, -theta]
        linear = antithetic(self._mapping @ (contrast @ self._linear), self._n_draws)
        quadratic = self._mapping[:, : len(theta)] @ (contrast @ self._quadratic)
        return (linear + quadratic.repeat(2, axis=1)[:, : self._n_draws]).T
