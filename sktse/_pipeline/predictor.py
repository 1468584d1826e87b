"""Predictions of a fitted two-stage model."""

from dataclasses import dataclass, field, replace
from typing import Any, Self, cast

import numpy as np
import pandas as pd
from sklearn.metrics import r2_score

from .._columns import (
    Roles,
    Table,
    has_weight,
    read_outcome,
    read_weights,
    refuse_missing,
    weight_column,
)
from .._first_stage import FirstStage, LearnedControls, NonlinearTerms, complete_rows, filled
from .._formula import IVFormula, StoredFormula
from .._inference import Stages, learned_effect
from .._numerics import Array, Matrix
from .._plug_ins import Layout
from .._second_stage import SecondStage
from .._solvers import least_squares
from .._storage import record


@record("predictor")
@dataclass(frozen=True)
class Predictor:
    roles: Roles
    first_stage: FirstStage
    layout: Layout
    second_stage: SecondStage
    plug_in: Array  # after the swept effects' coefficients, if there are any
    debiased: Array
    missing: str
    index_levels: list[str] = field(default_factory=list)  # that have a role, then added columns
    y_levels: pd.Index | None = None
    blanks_are_missing: bool = False
    terms: NonlinearTerms | None = None  # of the controls, which `through_both_stages` adds
    term_coefficients: Array | None = None
    formula: IVFormula | StoredFormula | None = None  # with one, `index_levels` lists every column
    # Of the first stage in the debiased draws: shape (coefficients, draws) a generated column.
    first_errors: list[Array] | Array | None = None
    indicators: list[str] | None = None  # X's columns that held only 0 and 1
    unidentified: list[str] = field(default_factory=list)  # those that were absorbed or dropped

    def derive(self, table: Table, changed: str | None = None) -> Table:
        """With the columns that the formula and the plug-in make, and learned controls filled.

        If it has them already, the formula makes only those of a `changed` column again.
        """
        if self.formula is not None:
            table = self.formula.derive(table, changed).with_names(self.index_levels)
        return filled(self.layout.plug_in._derive(table), self.first_stage._control_fills())

    def for_new_rows(self, stages: Stages) -> Self:
        """Learned controls exist in the fitted rows alone, so their terms stand in for them."""
        sample = stages.sample
        first = stages.first
        layout = stages.layout
        learned = cast(LearnedControls, first.learned)
        rows = sample.second
        m = len(layout.varying)
        table = sample.table.take(rows)
        is_learned = layout.exogenous.is_learned
        gap = layout.sign * (first.prediction - learned.plain)[rows] @ self.plug_in[:m]
        gap += learned_effect(stages, self.plug_in)
        exogenous = layout.exogenous.without_learned()
        design = Matrix.of(exogenous.transform(table), learned.terms.transform(self._own(table)))
        solver = least_squares(design, sample.weights[rows])
        on_lines, on_terms = np.split(
            solver.to_design(solver.coefficients(gap[:, None]))[:, 0], [len(exogenous.names)]
        )
        plug_in, debiased = (
            np.delete(params, m + np.flatnonzero(is_learned))
            for params in (self.plug_in, self.debiased)
        )
        plug_in[m : m + len(on_lines)] += on_lines
        return replace(
            self,
            layout=replace(layout, exogenous=exogenous),
            plug_in=plug_in,
            debiased=debiased,
            terms=learned.terms,
            term_coefficients=on_terms,
        )

    def curve(self, table: Table) -> Array:
        terms = cast(NonlinearTerms, self.terms).transform(self._own(table))
        return terms.dot(cast(Array, self.term_coefficients))

    def _own(self, table: Table) -> Table:
        return table.select(self.roles.first_stage)

    def first_stage_values(self, table: Table) -> Array:
        """The first stage's predictions, with NaN in incomplete rows."""
        traits = self.first_stage._stage_traits()
        rows = self._complete(table, traits.complete_columns(self.roles, self.missing))
        out = np.full((table.n_rows, len(self.layout.generated.names)), np.nan)
        if rows.any():
            own = self._own(table.take(rows))
            own.check_finite(range(len(own.names)))
            out[rows] = self.first_stage._stage_model.predict(own)
        return out

    def through_both_stages(self, table: Table) -> Array:
        rows, *values = self._predictable(table)
        return self._mean(table, rows, self.plug_in, (values[0], values[1]), curved=True)

    def inputs(self, table: Table) -> tuple[Array, Array, Array]:
        """As `_predictable`, for an estimate, which may rest on no filled control."""
        rows, prediction, observed = self._predictable(table)
        complete = complete_rows(table, self.roles.controls)
        return rows & complete, prediction[complete[rows]], observed[complete[rows]]

    def _predictable(self, table: Table) -> tuple[Array, Array, Array]:
        """The rows that can be predicted, and their predicted and observed generated columns."""
        roles = self.roles
        layout = self.layout
        prediction = self.first_stage_values(table)
        generated = roles.generated if layout.plug_in.uses_generated else []
        own = roles.second_stage_only + roles.plug_in + roles.offset + generated
        rows = self._complete(table, own, ~np.isnan(prediction[:, 0]))
        # The first stage has refused new categories. These are ones that only it has seen.
        rows &= layout.exogenous.knows(table, roles.controls + roles.absorb)
        rows &= ~self._left_out(table)
        observed = layout.generated.dense(table.take(rows)) if generated else prediction[rows]
        return rows, prediction[rows], observed

    def structural(self, table: Table, debiased: bool = True) -> Array:
        """As if the first stage made no error; under selection, as if every row were selected."""
        roles = self.roles
        selects = self.layout.plug_in._declaration.selects
        generated = [] if selects else roles.generated
        own = roles.exogenous + roles.absorb + roles.plug_in + roles.offset
        rows = self._complete(table, own + generated)
        rows &= ~self._left_out(table)
        if selects:
            true = np.ones((rows.sum(), 1))
        elif generated:
            true = self.layout.generated.dense(table.take(rows))
        else:
            true = self.first_stage._stage_model.predict(table.take(rows))
        return self._mean(table, rows, self.debiased if debiased else self.plug_in, (true, true))

    def _left_out(self, table: Table) -> Array:
        """The rows in a level that the fit saw, but its second stage did not."""
        out = np.zeros(table.n_rows, dtype=bool)
        for column, levels in self.layout.left_out.items():
            out |= table.positions(column, levels) >= 0
        return out

    def _mean(
        self,
        table: Table,
        rows: Array,
        params: Array,
        values: tuple[Array, Array],
        *,
        curved: bool = False,
    ) -> Array:
        """`values` are the generated columns in `rows`: predicted, then observed."""
        out = np.full(table.n_rows, np.nan)
        layout = self.layout
        table = table.take(rows)
        if rows.any():
            regressors = layout.regressors(
                table, values[0], layout.observed(table, values[1]), False
            )
            if curved and self.terms is not None:
                offset = self.curve(table) + layout.known_offset(table)
                regressors = regressors._replace(offset=offset)
            out[rows] = self.second_stage._stage_mean(layout, params, regressors)
        return out

    def score(self, table: Table, y: Any, sample_weight: Any) -> float:
        outcome = table.beside(y, "y")
        weights = weight_column(table, sample_weight)
        layout = self.layout
        rows = has_weight(weights, table.n_rows)
        selects = layout.plug_in._declaration.selects
        known = self._complete(table, self.roles.generated if selects else [], rows)
        rows &= layout.plug_in._selected(layout.generated, table, known)
        if self.missing == "raise":
            refuse_missing(table, {"y": outcome.gaps() & rows})
        elif weights is not None:
            rows &= ~weights.gaps()
        rows &= ~outcome.gaps()
        predicted = self.through_both_stages(table.take(rows))
        rows[rows.copy()] = scored = ~np.isnan(predicted)
        values = read_outcome(outcome.take(rows), self.y_levels)
        row_weights = read_weights(weights, rows)
        return float(r2_score(values, predicted[scored], sample_weight=row_weights[rows]))

    def _complete(self, table: Table, columns: list[int], among: Array | None = None) -> Array:
        among = np.ones(table.n_rows, dtype=bool) if among is None else among
        gaps = {table.names[j]: mask & among for j, mask in table.missing(columns).items()}
        if self.missing == "raise":
            refuse_missing(table, gaps)
        rows = ~np.any([~among, *gaps.values()], axis=0)
        table.take(rows).check_finite(columns)
        return rows
