"""Heckman's correction for sample selection."""

from typing import Any

import numpy as np
from scipy import special

from .._checks import listing
from .._columns import Encoder, Table
from .._first_stage import FirstStage, GLMSandwich, as_first_stage
from .._numerics import Array
from .._storage import record
from .plug_in import PlugIn, Values


@record("mills")
class Mills(PlugIn):
    uses_generated = False
    _selects = True
    _undefined = "needs probabilities between 0 and 1. Use first_stage=GLMSandwich('probit')"

    def columns(self, predicted: Values, observed: Values) -> Values:
        (p,) = predicted.values()
        return {"inverse_mills": np.exp(-0.5 * special.ndtri(p) ** 2) / (np.sqrt(2 * np.pi) * p)}

    def _describe(self) -> str:
        return "inverse Mills ratio"

    def _first_stage(self, given: Any) -> FirstStage:
        stage = as_first_stage(GLMSandwich("probit") if given is None else given)
        if not stage._is_parametric:
            raise ValueError(
                "plug_in='mills' needs a parametric selection model, not a penalised or "
                "cross-fitted one. Use GLMSandwich('probit'), with a transformer for flexibility, "
                "or LogisticRegression(C=np.inf)."
            )
        return stage

    def _selected(self, generated: Encoder, table: Table) -> Array:
        values = generated.dense(table)
        if values.shape[1] > 1 or not np.isin(values[~np.isnan(values)], (0, 1)).all():
            raise ValueError(
                "With plug_in='mills', generated must be one column that is 1 in the selected "
                f"rows and 0 in the others; got {listing(generated.names)}."
            )
        return values[:, 0] == 1
