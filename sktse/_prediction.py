"""Predictions of a fitted two-stage model."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ._columns.encoding import Encoder
from ._columns.roles import Roles
from ._columns.sample import refuse_missing
from ._columns.table import Table
from ._first_stage.base import Adapter
from ._numerics.matrix import Array
from ._second_stage.choose import SecondStageSpec
from ._second_stage.layout import Layout


@dataclass(frozen=True)
class Predictor:
    roles: Roles
    generated: Encoder
    first_stage: Adapter
    spec: SecondStageSpec
    second_stage: Any
    layout: Layout
    plug_in: Array
    debiased: Array
    missing: str

    def first_stage_values(self, table: Table) -> Array:
        """The first stage's predictions, with NaN in incomplete rows."""
        roles = self.roles
        takes_nan = self.first_stage._takes_nan() and self.missing != "drop"
        passed_on = roles.instruments if takes_nan else []
        rows = self._complete(table, [j for j in roles.first_stage if j not in passed_on])
        out = np.full((table.n_rows, len(self.generated.names)), np.nan)
        if rows.any():
            out[rows] = self.first_stage._predict_stage(table.take(rows).select(roles.first_stage))
        return out

    def through_both_stages(self, table: Table) -> Array:
        prediction = self.first_stage_values(table)
        needs_observed = self.layout.plug_in == "residual"
        rows = self._complete(
            table, self.roles.second_stage_only + self.roles.generated * needs_observed
        )
        # The first stage has refused new categories. These are ones that only it has seen.
        shared = self.roles.controls + self.roles.absorb
        rows &= ~np.isnan(prediction[:, 0]) & self.layout.encoder.knows(table, shared)
        observed = self.generated.dense(table.take(rows)) if needs_observed else prediction[rows]
        varying = self.layout.varying(prediction[rows], observed)
        return self._mean(table, rows, self.plug_in, varying, observed)

    def structural(self, table: Table, debiased: bool = True) -> Array:
        roles, plug_in = self.roles, self.layout.plug_in
        generated = [] if plug_in == "mills" else roles.generated
        rows = self._complete(table, roles.exogenous + roles.absorb + generated)
        zeros = np.zeros((rows.sum(), self.layout.n_varying))
        observed = self.generated.dense(table.take(rows)) if generated else zeros
        varying = observed if plug_in == "prediction" else zeros
        return self._mean(
            table, rows, self.debiased if debiased else self.plug_in, varying, observed
        )

    def scored_rows(self, table: Table, y: Array, predicted: Array) -> Array:
        wanted = np.ones(len(y), dtype=bool)
        if self.layout.plug_in == "mills":
            wanted = self.generated.dense(table)[:, 0] == 1
        if self.missing == "raise":
            refuse_missing({"y": np.isnan(y) & wanted})
        return wanted & ~np.isnan(y) & ~np.isnan(predicted)

    def _mean(
        self, table: Table, rows: Array, params: Array, varying: Array, observed: Array
    ) -> Array:
        out = np.full(table.n_rows, np.nan)
        if rows.any():
            fixed = self.layout.fixed(table.take(rows), observed)
            out[rows] = self.spec.mean(self.second_stage, self.layout, params, varying, fixed)
        return out

    def _complete(self, table: Table, columns: list[int]) -> Array:
        gaps = table.missing(columns)
        if self.missing == "raise":
            refuse_missing({table.names[j]: mask for j, mask in gaps.items()})
        return ~np.any([np.zeros(table.n_rows, dtype=bool), *gaps.values()], axis=0)
