"""The second stage's columns, and how first-stage values become regressors."""

import numpy as np
from scipy import special

from .._columns.encoding import Encoder
from .._columns.sample import Sample
from .._columns.table import Table
from .._numerics.matrix import Array, Matrix

PLUG_INS = ("prediction", "residual", "mills")


def plugged_in(plug_in: str, values: list[Array], observed: Array) -> list[Array]:
    """The regressors that depend on the first stage, each of shape (rows, draws)."""
    if plug_in == "residual":
        return [observed[:, j, None] - column for j, column in enumerate(values)]
    if plug_in == "mills":
        (probability,) = values
        with np.errstate(all="ignore"):
            return [
                np.exp(-0.5 * special.ndtri(probability) ** 2) / (np.sqrt(2 * np.pi) * probability)
            ]
    return values


class Layout:
    """The full column order: [varying, intercept, absorbed, exogenous, observed generated].

    `shown` lists the positions that make up `coef_`, in its order.
    """

    def __init__(self, sample: Sample, plug_in: str, intercept: bool) -> None:
        roles, generated = sample.roles, sample.generated_names
        self.plug_in = plug_in
        self.encoder = Encoder(
            sample.table.take(sample.second),
            roles.exogenous,
            absorb=roles.absorb,
            intercept=intercept,
        )
        varying = {
            "prediction": generated,
            "residual": [f"{name}_residual" for name in generated],
            "mills": ["inverse_mills"],
        }[plug_in]
        observed = generated if plug_in == "residual" else []
        self.names = [*varying, *self.encoder.names, *observed]
        self.n_varying = m = len(varying)
        end = m + len(self.encoder.names)
        exogenous = list(range(m + self.encoder.n_leading, end))
        if plug_in == "prediction":
            self.shown = [*range(m), *exogenous]
        else:
            self.shown = [*range(end, len(self.names)), *exogenous, *range(m)]
        self.intercept = m if intercept else None
        self._absorbs = bool(roles.absorb)

    def reported(self, kept: Array) -> list[int]:
        """The positions that get inference: `coef_`, then an intercept that means something."""
        extra = [] if self.intercept is None or self._absorbs else [self.intercept]
        return [j for j in self.shown if kept[j]] + extra

    def varying(self, prediction: Array, observed: Array) -> Array:
        out = np.hstack(plugged_in(self.plug_in, list(prediction.T[:, :, None]), observed))
        if self.plug_in == "mills" and not np.isfinite(out).all():
            raise ValueError(
                "plug_in='mills' needs probabilities between 0 and 1 from the first stage. Use "
                "first_stage=GLMSandwich('probit')."
            )
        return out

    def fixed(self, table: Table, observed: Array) -> Matrix:
        exogenous = self.encoder.transform(table)
        return Matrix.of(exogenous, observed) if self.plug_in == "residual" else exogenous
