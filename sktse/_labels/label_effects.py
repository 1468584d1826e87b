"""Average marginal effects over all rows, though only some have their labels.

Each effect is averaged over every row with a typical label in place of its own. The labelled rows
then say what that changes, and the noise in that correction is counted.
"""

from dataclasses import dataclass, field, replace
from typing import Any, cast

import numpy as np
import pandas as pd
from scipy import sparse

from .._checks import listing
from .._columns import Encoder, Roles, Table, read_weights, weight_column
from .._formula import refuse_other_rows
from .._inference import Combination, Estimates
from .._numerics import Array
from .._pipeline import Contrast, MarginalEffects, Predictor, variables, with_variables
from .._plug_ins import Layout, Prediction
from .._second_stage import SecondStage
from .._storage import record
from .labelled_data import LabelledData
from .reading import MIN_LABELS, read_chances


@record("labels predictor")
@dataclass(frozen=True)
class LabelsPredictor(Predictor):
    """The regression on true labels. It has no first stage."""

    typical: dict[str, Any] = field(default_factory=dict)  # a value of each labelled regressor
    chances: list[str] = field(default_factory=list)  # the column of labelling probabilities
    clusters: list[str] = field(default_factory=list)

    @classmethod
    def of(
        cls, data: LabelledData, stage: SecondStage, n_parameters: int, dropped: list[str]
    ) -> Predictor:
        table = data.table
        known = table.take(data.labelled)
        terms = data.regressors.names if data.formula else data.label_names
        labelled = [table.names.index(name) for name in terms]
        labels = Encoder.learn(known, labelled, has_constant=True)
        has_intercept = data.has_intercept or bool(data.absorb)
        others = Encoder.learn(table, data.observed, intercept=has_intercept)
        lead = others.n_leading
        encoder = replace(
            others,
            names=[*others.names[:lead], *labels.names, *others.names[lead:]],
            columns=[*labels.columns, *others.columns],
            levels=labels.levels | others.levels,
        )
        params = np.zeros(len(encoder.names) if stage._index_model else n_parameters)
        predictor = cls(
            Roles([], controls=encoder.columns, absorb=data.absorb, offset=data.offset),
            first_stage=cast(Any, None),
            layout=Layout(
                Prediction(),
                Encoder([]),
                encoder,
                [],
                fixed=[],
                is_prediction=True,
                offset=data.offset,
            ),
            second_stage=stage,
            plug_in=params,
            debiased=params,
            missing=data.missing,
            index_levels=table.names,
            formula=data.formula,
            chances=list(data.chance_names),
            clusters=list(data.cluster_names),
        )
        regressors = variables(predictor, table.names)
        typical = {name: _typical(known, name) for name in data.label_names if name in regressors}
        return with_variables(replace(predictor, typical=typical), table, dropped)

    def derive(self, table: Table, changed: str | None = None) -> Table:
        if self.formula is None:
            return table
        return self.formula.derive(table, changed).with_names(self.index_levels)

    def inputs(self, table: Table) -> tuple[Array, Array, Array]:
        rows = self._complete(table, self.roles.controls + self.roles.offset)
        nothing = np.empty((rows.sum(), 0))
        return rows, nothing, nothing


class LabelEffects(MarginalEffects):
    """Its rows are all X's at the typical labels, then the labelled ones at theirs and at those."""

    def __init__(
        self, predictor: LabelsPredictor, estimates: Estimates, table: Table, sample_weight: Any
    ) -> None:
        frame = _regressors(predictor, table)
        is_labelled = frame[list(predictor.typical)].notna().all(axis=1).to_numpy()
        typical = frame if is_labelled.all() else frame.assign(**predictor.typical)
        complete = predictor.inputs(_derived(predictor, typical))[0]
        if not complete.any():
            raise ValueError("X has no complete row to average over.")
        weights = read_weights(weight_column(table, sample_weight), complete)
        rows = weights > 0
        labelled = rows & is_labelled & ~is_labelled.all()
        if not is_labelled.all() and labelled.sum() < MIN_LABELS:
            raise ValueError(
                f"Only {labelled.sum()} row(s) of X have {listing(list(predictor.typical))}. Pass "
                "the fit's rows, or give every row a value."
            )
        self._shares, self._units = _sampling(predictor, table.take(labelled), weights[labelled])
        self._n_rows = int(rows.sum())
        stacked = pd.concat([typical[rows], frame[labelled], typical[labelled]])
        super().__init__(predictor, estimates, _derived(predictor, stacked), None)
        self._weights = np.r_[weights[rows] / weights.sum(), self._shares, -self._shares]
        self._centre = self._params[1]  # the naive estimate is biased

    def _effect(self, contrast: Contrast) -> Combination:
        changes = self._changes(contrast, self._centre)[self._n_rows :]
        corrections = np.sum(np.split(changes, 2), axis=0)
        sums = np.bincount(self._units, corrections - self._shares * corrections.sum())
        unlabelled = 1 - len(corrections) / self._n_rows
        variance = unlabelled * sums @ sums * len(sums) / max(len(sums) - 1, 1)
        return replace(super()._effect(contrast), variance=variance)

    def _rows_note(self) -> str:
        note = f"{self._n_rows:,} rows, which are taken as given"
        count = len(self._shares)
        return f"{note}. The labels of {count:,} stand for all" if count else note


def _sampling(predictor: LabelsPredictor, labelled: Table, weights: Array) -> tuple[Array, Array]:
    """Each labelled row's share of all rows' weight, and its cluster."""
    units = np.arange(labelled.n_rows)
    if predictor.chances and labelled.n_rows:
        weights = weights / read_chances(labelled.with_names(predictor.chances), [0], units >= 0)
    if predictor.clusters and labelled.n_rows:
        codes = labelled.with_names(predictor.clusters).categories(0)[0]
        units = np.unique(codes, return_inverse=True)[1]
    return weights / weights.sum(), units


def _typical(labelled: Table, name: str) -> Any:
    """A label that some row has, so that every term is defined at it."""
    j = labelled.names.index(name)
    if labelled.kind(j) == "number":
        return float(np.quantile(labelled.values(j), 0.5, method="lower"))
    codes, levels = labelled.categories(j)
    return levels[np.bincount(codes).argmax()]


def _regressors(predictor: LabelsPredictor, table: Table) -> pd.DataFrame:
    """X's columns that the regression reads, with NaN for a missing label."""
    formula = predictor.formula
    names = [predictor.index_levels[j] for j in predictor.roles.controls]
    refuse_other_rows(formula.fixed_to_rows if formula else [])
    if not names:
        raise ValueError("The model has no regressor, and so no marginal effect.")
    columns = table.with_names(list(formula.regressors) if formula else names)
    raw = columns.raw()
    frame = pd.DataFrame(raw.toarray() if sparse.issparse(raw) else raw).set_axis(
        columns.names, axis=1
    )
    for name in predictor.typical:
        frame[name] = (
            frame[name].astype(object).mask(columns.gaps(columns.names.index(name))).infer_objects()
        )
    return frame


def _derived(predictor: Predictor, frame: pd.DataFrame) -> Table:
    return predictor.derive(Table.of(frame, True).with_names(predictor.index_levels))
