"""Predictions of a fitted two-stage model."""

from dataclasses import dataclass

import numpy as np

from .._columns import Roles, Table, refuse_missing
from .._first_stage import FirstStage
from .._numerics import Array
from .._plug_ins import Layout
from .._second_stage import SecondStage
from .._storage import record


@record("predictor")
@dataclass(frozen=True)
class Predictor:
    roles: Roles
    first_stage: FirstStage
    layout: Layout
    second_stage: SecondStage
    plug_in: Array
    debiased: Array
    missing: str

    def first_stage_values(self, table: Table) -> Array:
        """The first stage's predictions, with NaN in incomplete rows."""
        rows = self._complete(table, self.first_stage._complete_columns(self.roles, self.missing))
        out = np.full((table.n_rows, len(self.layout.generated.names)), np.nan)
        if rows.any():
            own = table.take(rows).select(self.roles.first_stage)
            out[rows] = self.first_stage._stage_model.predict(own)
        return out

    def through_both_stages(self, table: Table) -> Array:
        roles, layout, prediction = self.roles, self.layout, self.first_stage_values(table)
        generated = roles.generated if layout.plug_in.uses_generated else []
        rows = self._complete(table, roles.second_stage_only + roles.plug_in + generated)
        # The first stage has refused new categories. These are ones that only it has seen.
        rows &= ~np.isnan(prediction[:, 0]) & layout.exogenous.knows(
            table, roles.controls + roles.absorb
        )
        observed = layout.generated.dense(table.take(rows)) if generated else prediction[rows]
        return self._mean(table, rows, self.plug_in, (prediction[rows], observed))

    def structural(self, table: Table, debiased: bool = True) -> Array:
        """As if the first stage made no error; under selection, as if every row were selected."""
        roles, selects = self.roles, self.layout.plug_in._selects
        generated = [] if selects else roles.generated
        rows = self._complete(table, roles.exogenous + roles.absorb + roles.plug_in + generated)
        true = (
            np.ones((rows.sum(), 1)) if selects else self.layout.generated.dense(table.take(rows))
        )
        return self._mean(table, rows, self.debiased if debiased else self.plug_in, (true, true))

    def scored_rows(self, table: Table, y: Array, predicted: Array) -> Array:
        wanted = self.layout.plug_in._selected(self.layout.generated, table)
        if self.missing == "raise":
            refuse_missing({"y": np.isnan(y) & wanted})
        return wanted & ~np.isnan(y) & ~np.isnan(predicted)

    def _mean(self, table: Table, rows: Array, params: Array, values: tuple[Array, Array]) -> Array:
        """`values` are the generated columns in `rows`: predicted, then observed."""
        out, layout, table = np.full(table.n_rows, np.nan), self.layout, table.take(rows)
        if rows.any():
            regressors = layout.regressors(table, values[0], layout.observed(table, values[1]))
            out[rows] = self.second_stage._stage_mean(layout, params, regressors)
        return out

    def _complete(self, table: Table, columns: list[int]) -> Array:
        gaps = table.missing(columns)
        if self.missing == "raise":
            refuse_missing({table.names[j]: mask for j, mask in gaps.items()})
        return ~np.any([np.zeros(table.n_rows, dtype=bool), *gaps.values()], axis=0)
