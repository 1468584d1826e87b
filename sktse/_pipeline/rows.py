"""Validates the data, and gives each stage its rows."""

from typing import Any

import numpy as np

from .._checks import listing
from .._columns import Encoder, Roles, Sample, Table, as_vector, read_weights, refuse_missing
from .._numerics import Array, Matrix
from .._second_stage import without_uninformative_levels
from .model import Model

_MAX_GENERATED = 50
_MIN_ROWS = 3


def settle_rows(
    table: Table, roles: Roles, y: Any, sample_weight: Any, *, model: Model, missing: str
) -> Sample:
    outcome = as_vector(y, "y", table.index, table.n_rows)
    weights = read_weights(sample_weight, table)
    encoder = _generated_encoder(table, roles)
    generated = encoder.dense(table)
    plug_in, needs_labels = model.plug_in, model.first_stage._needs_labels()

    shared = model.first_stage._complete_columns(roles, missing) + roles.clusters
    observed = roles.generated if plug_in.uses_generated or plug_in._selects else []
    required = roles.generated if needs_labels else observed
    own = roles.second_stage_only + roles.plug_in
    table.missing([j for j in roles.instruments if j not in shared])  # still refuses infinities
    selected = plug_in._selected(encoder, table)
    gaps = table.missing(shared) | table.missing(required)
    gaps = {j: mask & selected for j, mask in table.missing(own).items()} | gaps
    y_missing = np.isnan(outcome) & selected
    by_name = {table.names[j]: mask for j, mask in gaps.items()} | {"y": y_missing}
    if missing == "raise":
        refuse_missing(by_name)

    def complete(columns: list[int]) -> Array:
        return (weights > 0) & ~np.any([gaps[j] for j in columns if j in gaps], axis=0)

    first, second = complete(shared + required), complete(shared + observed + own) & ~y_missing
    if missing == "drop":
        first = second = first & second
    second = second & selected
    for stage, rows in (("first", first), ("second", second)):
        if rows.sum() < _MIN_ROWS:
            holes = listing([name for name, mask in by_name.items() if mask.any()])
            raise ValueError(
                f"The {stage} stage has {rows.sum()} sample(s) with complete data, and needs at "
                f"least {_MIN_ROWS}." + (f" Values are missing in {holes}." if holes else "")
            )
    first = first & ~np.isnan(generated).any(axis=1)

    sample = Sample(
        table=table, roles=roles, generated_encoder=encoder, generated=generated, y=outcome,
        weights=weights, dependence=model.dependence, first=first, second=second,
    ).take(first | second)  # fmt: skip
    if np.ptp(sample.y[sample.second]) == 0:
        raise ValueError("y is constant, so there is nothing to explain. Check the outcome column.")
    _check_outcome_is_not_a_column(sample)
    if required:
        _check_variation(sample)
    for rows in (sample.first, sample.second) if needs_labels else (sample.second,):
        sample.dependence.take(rows).check_size()
    return without_uninformative_levels(sample, model.second_stage._index_model)


def _generated_encoder(table: Table, roles: Roles) -> Encoder:
    encoder = Encoder.learn(table, roles.generated, has_constant=True)
    if not 1 <= len(encoder.names) <= _MAX_GENERATED:
        raise ValueError(
            f"generated ({listing([table.names[j] for j in roles.generated])}) makes "
            f"{len(encoder.names)} regressors; it must make 1 to {_MAX_GENERATED}. A categorical "
            "column makes one for each level after the first."
        )
    return encoder


def _check_variation(sample: Sample) -> None:
    observed = sample.generated[sample.first]
    for name, column in zip(sample.generated_names, observed.T, strict=True):
        if column.min() == column.max():
            raise ValueError(
                f"The generated column {name!r} is constant, so the model is not identified. "
                "Check that generated names the right column."
            )


def _check_outcome_is_not_a_column(sample: Sample) -> None:
    roles, table = sample.roles, sample.table
    columns = [j for j in sorted(roles.instruments + roles.exogenous) if table.kind(j) == "number"]
    for rows in (sample.second & (np.cumsum(sample.second) <= 30), sample.second):  # a glance first
        if columns:
            values = Matrix.of(*table.take(rows).numbers(columns)).toarray()
            equal: Any = np.isclose(values, sample.y[rows, None], rtol=1e-6, atol=0).all(axis=0)
            columns = [j for j, same in zip(columns, equal, strict=True) if same]
    if columns:
        raise ValueError(
            f"Column {table.names[columns[0]]!r} equals y, so it cannot be an instrument or a "
            "control. Drop it from X, or list both instruments and controls."
        )
