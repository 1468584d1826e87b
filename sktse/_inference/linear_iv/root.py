"""Linear IV by the root of the bias-corrected score, f(θ) = N − Dθ."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._numerics import Array, generalised_eigenvectors
from ..linearisation import Influence
from .reduced_form import ReducedForm, trace_of_product

# Effects are taken to differ only as far as the evidence exceeds this many standard errors.
_HETEROGENEITY_ERRORS = 2.0


class Root(NamedTuple):
    """An estimate of θ, and the score's root and covariance, as `ScoreInversion` takes them."""

    theta: Array
    values: Array  # the root, then the reported controls
    blocks: Array
    influence: Callable[[Array], Influence]  # on those, given (1, −θ)


class CorrectedScore:
    """N = b'a − κ tr S_ba and D = b'b − κ tr S_bb, and what follows from them."""

    def __init__(self, form: ReducedForm, variances: Array | None = None) -> None:
        self.form = form
        self.m = form.n_generated
        self.corrected = form.gram - form.bias
        self.numerator = self.corrected[1:, 0]
        self.jacobian = self.corrected[1:, 1:]
        self.variances = form.variances() if variances is None else variances
        self.variances[..., : self.m, : self.m] += form.squared_noise()
        self.eigenvalues, self.directions = generalised_eigenvectors(
            self.jacobian, form.gram[1:, 1:]
        )

    @cached_property
    def strengths(self) -> Array:
        """D over its standard error as θ grows, in each of the `directions`."""
        blocks = self.variances[1:, 1:, : self.m, : self.m]
        spreads = [u @ (blocks @ u @ u) @ u for u in self.directions.T]
        return self.eigenvalues / np.sqrt(np.maximum(spreads, 1e-300))

    @cached_property
    def estimate(self) -> Array:
        """The root, pulled towards 2SLS as D nears zero, because N / D has no finite mean."""
        coordinates = []
        form = self.form
        for value, u in zip(self.eigenvalues, self.directions.T, strict=True):
            pull = max(form.signal_variance(u), 1e-300)
            signal = max(value, 0)
            plug_in = u @ form.gram[1:, 0]
            coordinates.append((u @ self.numerator * signal + pull * plug_in) / (signal**2 + pull))
        return self.directions @ coordinates

    def root(self) -> Array:
        return self.directions @ (self.directions.T @ self.numerator / self.eigenvalues)

    def solve(self) -> Root:
        form = self.form
        variances = self.variances.copy()
        variances[0, 0, : self.m, : self.m] += self._heterogeneity()
        mapping = form.error_map(self.jacobian, len(variances[0, 0]))
        return Root(
            theta=self.estimate,
            values=form.reported_at(self.root()),
            blocks=mapping @ variances @ mapping.T,
            influence=lambda contrast: form.root_influence(contrast, self.jacobian),
        )

    def _heterogeneity(self) -> Array:
        """What is added to Var f if effects differ, so that e = a − bθ has a mean of its own."""
        form = self.form
        out = np.zeros(self.m)
        contrast = np.r_[1.0, -self.estimate]
        if not form.surplus:
            return np.diag(out)
        e = form.coordinates @ contrast
        s_ee = form.blocks.combine(contrast)
        for j, u in enumerate(self.directions.T):
            b = form.coordinates[:, 1:] @ u
            along = np.r_[0.0, u]
            s_bb, factor = form.blocks.along(u)
            s_eb = form.blocks.combine(contrast, along)
            usual = factor * trace_of_product(s_bb, s_ee)
            excess = factor * e @ s_bb @ e - usual
            excess += 2 * (b @ s_eb @ e - trace_of_product(s_eb, s_eb))
            share = trace_of_product(s_ee, s_ee) / max(np.trace(s_ee) ** 2, 1e-300)
            noise = 2 * share * usual**2
            if excess > 0:
                out[j] = max(excess - _HETEROGENEITY_ERRORS**2 * noise / excess, 0)
        back = np.linalg.inv(self.directions)
        return back.T @ np.diag(out) @ back
