"""Heckman's correction for sample selection."""

from typing import Any, cast

import numpy as np
import pandas as pd
from scipy import special

from .._checks import listing
from .._columns import BLANKS, Encoder, Sample, Table
from .._first_stage import FirstStage, GLMSandwich, as_first_stage
from .._glm import no_logit_penalty
from .._numerics import Array
from .._storage import record
from .declaration import Declaration
from .plug_in import PlugIn, Values


@record("mills")
class Mills(PlugIn):
    uses_generated = False
    _declaration = Declaration(varying=("inverse_mills",), selects=True)
    _undefined = "needs probabilities between 0 and 1. Use first_stage=GLMSandwich('probit')"

    def columns(self, predicted: Values, observed: Values) -> Values:
        (p,) = predicted.values()
        return {"inverse_mills": np.exp(-0.5 * special.ndtri(p) ** 2) / (np.sqrt(2 * np.pi) * p)}

    def _declare(self, sample: Sample, wants_root: bool = False) -> Declaration:
        return self._declaration

    def _describe(self) -> str:
        return "inverse Mills ratio"

    def _first_stage(self, given: Any) -> FirstStage:
        stage = as_first_stage(GLMSandwich("probit") if given is None else given)
        traits = stage._stage_traits()
        if not traits.is_parametric or traits.parameter_names:
            raise ValueError(
                "plug_in='mills' needs a parametric selection model, not a penalised or "
                "cross-fitted one. Use GLMSandwich('probit'), with a transformer for flexibility, "
                f"or LogisticRegression({no_logit_penalty()})."
            )
        return stage

    def _selector(self, table: Table, generated: list[int], y: Table) -> Encoder:
        """The selected level is the one in which y is observed; if it is in both, 1."""
        column = generated[0]
        name = table.names[generated[0]]
        table.check_finite(generated)
        codes, every = table.categories(column)
        if len(generated) > 1 or len(levels := table.levels(column)) != 2:
            found = [table.names[j] for j in generated] if generated[1:] else list(levels)
            raise ValueError(
                "With plug_in='mills', generated must be one column with two levels, such as 1 in "
                f"the selected rows and 0 in the others; {name!r} gives {listing(found)}."
            )
        has_y = np.isfinite(y.values(0)) if y.kind(0) == "number" else ~y.gaps()
        has_y &= y.kind(0) == "number" or y.positions(0, pd.Index(BLANKS)) < 0
        seen = list(every[np.unique(codes[has_y])])
        if len(seen) != 1 and set(levels) != {0, 1}:
            raise ValueError(
                f"With plug_in='mills', y does not show which level of {name!r} is selected: "
                f"{levels[0]!r} or {levels[1]!r}. Set y to NaN in the other, or replace the column "
                f"by one that is True where selected, X[{name!r}] == that level."
            )
        chosen = seen[0] if len(seen) == 1 else 1
        if set(levels) == {0, 1} and chosen == 1 and table.kind(column) == "number":
            return Encoder([name], generated)
        order = levels if levels[1] == chosen else levels[::-1]
        return Encoder([f"{name}_{order[1]}"], generated, {column: (order, 1)})

    def _selected(self, selector: Encoder | None, table: Table, known: Array) -> Array:
        out = known.copy()
        out[known] = cast(Encoder, selector).dense(table.take(known))[:, 0] == 1
        return out
