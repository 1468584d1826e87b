"""Average marginal effects, with the first stage's predictions held where they are.

An effect is taken as a line in both stages' coefficients, so that their joint draws give its own.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._checks import listing
from .._columns import Table, UnseenCategory, read_weights, weight_column
from .._inference import Combination, Estimates, Solution, Stages
from .._numerics import Array, Matrix, row_steps, slopes_along_axes
from .._plug_ins import Regressors
from .predictor import Predictor
from .variables import is_indicator, variables

_STEP = 0.01  # in standard errors


def first_errors(stages: Stages, solution: Solution) -> list[Array] | None:
    """What a fit must keep for them. In a line through the predictions, those drop out."""
    first = stages.first
    model = stages.second._index_model
    is_line = model and model.family.is_linear and (stages.layout.sign or not stages.layout.varying)
    if is_line or first.learned or solution.first_errors is None or not first.coefficient_errors:
        return None
    return first.coefficient_errors(solution.first_errors)


class _Point(NamedTuple):
    """The rows with one column changed."""

    table: Table
    prediction: Array
    observed: Array


@dataclass(frozen=True)
class Contrast:
    """The sum of `weights` times each row's change from one point to the other."""

    name: str
    high: _Point
    low: _Point
    weights: Array


class MarginalEffects:
    def __init__(
        self, predictor: Predictor, estimates: Estimates, table: Table, sample_weight: Any
    ) -> None:
        layout = predictor.layout
        model = predictor.second_stage._index_model
        if predictor.roles.absorb and not (model and model.family.is_linear):
            raise ValueError(
                "In a nonlinear model, marginal effects hang on the absorbed effects, whose errors "
                "are not kept. List those columns in controls, as categories."
            )
        self._predictor = predictor
        self._estimates = estimates
        self._table = table
        self._rows, prediction, observed = predictor.inputs(table)
        if not self._rows.any():
            raise ValueError("X has no complete row to average over.")
        weights = read_weights(weight_column(table, sample_weight), self._rows)[self._rows]
        self._weights = weights / weights.sum()
        self._base = _Point(table.take(self._rows), prediction, observed)
        self._reported = list(range(len(estimates.names)))
        if model:
            shown = {layout.names[j]: j for j in layout.shown}
            self._reported = [shown[name] for name in estimates.names[: estimates.n_coefficients]]
            self._reported += [len(layout.varying)] * estimates.has_intercept
        self._lead = len(predictor.plug_in) - len(layout.names) if model else 0  # swept effects
        self._params = [self._at(values) for values in (estimates.plug_in, estimates.debiased)]
        self._centre = self._params[0]  # at which the effects' slopes are taken
        self._level: Array | None = None
        if predictor.terms is not None:  # learned controls, which stay as they are
            fixed = self._regressors(self._base).fixed
            gap = (predictor.plug_in - self._params[0])[self._lead + len(layout.varying) :]
            self._level = predictor.curve(self._base.table) + fixed.dot(gap)
        self._discrete: list[str] = []

    def _at(self, reported: Array) -> Array:
        out = self._predictor.plug_in.copy()
        out[self._lead + np.array(self._reported)] = reported
        return out

    def solve(self, columns: list[str]) -> tuple[dict[str, Combination], dict[str, str]]:
        """The effects, and notes on them. `columns` are X's own."""
        predictor = self._predictor
        found: dict[str, Combination] = {}
        left_out = []
        curved = []
        with np.errstate(all="ignore"):
            for name, levels in variables(predictor, self._table.names).items():
                if name not in columns:
                    continue
                count = len(found)
                # As when a step in x leaves the levels of C(x // 10), or a cell is empty.
                with suppress(UnseenCategory):
                    is_lost = name in predictor.unidentified
                    for contrast in () if is_lost else self._contrasts(name, levels):
                        if self._moves_learned_curve(contrast):
                            curved.append(name)
                            break
                        if (effect := self._effect(contrast)).weights.any():
                            found[contrast.name] = effect
                if len(found) == count and not predictor.layout.is_offset and name not in curved:
                    left_out.append(name)
        if not found:
            raise ValueError("No column of X has a marginal effect in the second stage.")
        notes = {"Averaged over": self._rows_note()}
        if discrete := [name for name in self._discrete if name in found]:
            notes["Discrete changes"] = f"{listing(discrete)}, from 0 or the first level"
        if left_out:
            notes["Left out"] = f"{listing(left_out)}: absorbed, redundant, or with no derivative"
        if curved:
            notes["Learned controls"] = (
                f"{listing(curved)}: left out. Their effects follow a learned curve, whose error "
                "is not known, and their coefficients are only a line through it"
            )
        return found, notes

    def _moves_learned_curve(self, contrast: Contrast) -> bool:
        """If the fit found none, the controls act as lines, and so have their effects."""
        terms = self._predictor.terms
        if terms is None or not terms.products:
            return False
        controls = self._predictor.roles.controls
        high, low = (point.table.select(controls).raw() for point in (contrast.high, contrast.low))
        return not pd.DataFrame(high).equals(pd.DataFrame(low))

    def _rows_note(self) -> str:
        return f"{self._rows.sum():,} rows, which are taken as given"

    def _contrasts(self, name: str, levels: pd.Index | None) -> Iterator[Contrast]:
        table = self._table
        column = table.names.index(name)
        ones = np.ones(table.n_rows, dtype=int)
        if levels is not None:
            labels = table.with_formula_names() if self._predictor.formula else table
            points = (self._set(name, levels.array[j * ones]) for j in range(len(levels)))
            low = next(points)
            for label, high in zip(labels.level_names(column, levels, 1), points, strict=True):
                self._discrete.append(label)
                yield Contrast(label, high, low, self._weights)
            return
        if table.has(name) and table.kind(column) == "date":
            return
        values = table.values(column) if table.has(name) else np.full(table.n_rows, np.nan)
        seen = values[self._rows & ~np.isnan(values)]
        known = self._predictor.indicators  # older releases kept none
        if is_indicator(seen) if known is None else name in known:
            self._discrete.append(name)
            yield Contrast(name, self._set(name, ones), self._set(name, 0 * ones), self._weights)
            return
        if len(seen) < self._rows.sum():  # a generated column that only its prediction stands for
            values = np.nan_to_num(values, nan=np.median(seen) if len(seen) else 0.0)
        fine, coarse = (self._derivative(name, values, size) for size in (1, 2))
        changes = [self._changes(each, self._centre) for each in (fine, coarse)]
        # At a jump, a quotient of differences halves when its step doubles.
        if np.abs(changes[0] - changes[1]).sum() <= 0.1 * np.abs(changes[0]).sum():
            yield fine

    def _derivative(self, name: str, values: Array, size: int) -> Contrast:
        """It is one-sided at the column's ends, past which a spline is not defined."""
        used = values[self._rows]
        steps = size * row_steps(used)
        ends = []
        for moved in (used + steps, used - steps):
            ends.append(values.astype(float))
            ends[-1][self._rows] = np.clip(moved, used.min(), used.max()) if np.ptp(used) else moved
        high, low = (self._set(name, end, values) for end in ends)
        return Contrast(name, high, low, self._weights / (ends[0] - ends[1])[self._rows])

    def _set(self, name: str, values: Any, start: Array | None = None) -> _Point:
        """A generated column takes its prediction along, so that its residual stays as it is."""
        predictor = self._predictor
        base = self._base

        def at(column: Any) -> Table:
            return predictor.derive(self._table.with_columns({name: column}), name).take(self._rows)

        def generated(table: Table) -> Array:
            return np.nan_to_num(predictor.layout.generated.transform(table).toarray())

        table = at(values)
        names = self._table.names
        sources = [names[j] for j in predictor.layout.generated.sources]
        made = predictor.formula.endogenous_columns if predictor.formula else sources
        if name not in made:
            return base._replace(table=table)
        after = generated(table)
        uses = predictor.layout.plug_in.uses_generated
        if start is None and not uses and name in sources:
            prediction = np.where(np.equal(sources, name), after, base.prediction)
        else:
            prediction = (
                base.prediction + after - generated(base.table if start is None else at(start))
            )
        return _Point(table, prediction, after if uses else prediction)

    def _regressors(self, point: _Point) -> Regressors:
        layout = self._predictor.layout
        observed = layout.observed(point.table, point.observed)
        out = layout.regressors(point.table, point.prediction, observed, False)
        if self._level is None:
            return out
        return out._replace(offset=self._level + (0 if out.offset is None else out.offset))

    def _mean(self, point: _Point, params: Array) -> Array:
        predictor = self._predictor
        return predictor.second_stage._stage_mean(predictor.layout, params, self._regressors(point))

    def _changes(self, contrast: Contrast, params: Array) -> Array:
        high, low = (self._mean(point, params) for point in (contrast.high, contrast.low))
        return contrast.weights * (high - low)

    def _effect(self, contrast: Contrast) -> Combination:
        """Its value at each estimate, its slopes in θ, and its move in each first-stage draw."""
        predictor = self._predictor
        plug_in, debiased = (self._changes(contrast, point).sum() for point in self._params)
        moved = None
        if predictor.first_errors is not None:
            columns = enumerate(predictor.first_errors)
            each = [self._first_slopes[j].tdot(self._rises(contrast, j)) @ e for j, e in columns]
            moved = np.sum(each, axis=0)
        return Combination(self._slopes(contrast), plug_in, debiased, drawn_errors=moved)

    def _slopes(self, contrast: Contrast) -> Array:
        """The effect's, in the reported estimates."""
        predictor = self._predictor
        params = self._centre
        if predictor.second_stage._index_model is None:
            regressors = [self._regressors(point) for point in (contrast.high, contrast.low)]

            def effect(params: Array) -> Array:
                mean = partial(predictor.second_stage._stage_mean, predictor.layout, params)
                return contrast.weights @ np.subtract(*map(mean, regressors))

            return slopes_along_axes(effect, params, self._estimates.covariance_of(), _STEP)
        high, low = (
            predictor.second_stage._mean_slopes(predictor.layout, params, self._regressors(point))
            for point in (contrast.high, contrast.low)
        )
        slopes = high.tdot(contrast.weights) - low.tdot(contrast.weights)
        scale = np.sqrt(high.column_squares() * (contrast.weights @ contrast.weights))
        slopes[np.abs(slopes) < 1e-13 * scale] = 0
        return slopes[self._reported]

    def _rises(self, contrast: Contrast, column: int) -> Array:
        """Of each row's part, with its prediction of one generated column."""
        base = self._base.prediction
        steps = np.outer(10 * row_steps(base[:, column]), np.arange(base.shape[1]) == column)
        uses = self._predictor.layout.plug_in.uses_generated

        def at(shift: Array) -> Array:
            high, low = (
                p._replace(
                    prediction=p.prediction + shift, observed=p.observed + (not uses) * shift
                )
                for p in (contrast.high, contrast.low)
            )
            return self._changes(replace(contrast, high=high, low=low), self._centre)

        return np.nan_to_num((at(steps) - at(-steps)) / (2 * steps[:, column]))

    @cached_property
    def _first_slopes(self) -> list[Matrix]:
        table = self._base.table.select(self._predictor.roles.first_stage)
        return self._predictor.first_stage._stage_model.slopes(table)
