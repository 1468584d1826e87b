"""Gives each stage its rows, and only then reads the values, so that no unused one matters."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._checks import listing
from .._columns import (
    Encoder,
    Roles,
    Sample,
    Table,
    binary_levels,
    has_weight,
    read_outcome,
    read_weights,
    refuse_disguises,
    refuse_missing,
    time_directions,
    weight_column,
)
from .._first_stage import complete_rows, fill_values, filled
from .._numerics import Array, among
from .._second_stage import without_uninformative_levels
from .model import Model

_MAX_GENERATED = 50
_MIN_ROWS = 3
_MIN_COMPLETE = 20  # to learn the controls from


def settle_rows(
    table: Table, roles: Roles, y: Any, sample_weight: Any, *, model: Model, missing: str
) -> Sample:
    settle = partial(_settle, roles=roles, y=y, sample_weight=sample_weight, model=model)
    stage = model.first_stage
    if missing != "drop" and stage._takes_nan_in_controls() and table.missing(roles.controls):
        # Whether the controls are learned depends on the plug-in's columns, and so on the rows.
        sample = settle(table, missing=missing, passed_on=roles.controls)
        model.plug_in._adapt(sample)
        if model.learned_family(sample):
            fills = fill_values(sample.table, roles.controls)
            return replace(sample, table=filled(sample.table, fills))
    return settle(table, missing=missing, passed_on=[])


def _with_every_control(table: Table, controls: list[int], first: Array, second: Array) -> Array:
    """Those of the `second` stage's rows."""
    complete = complete_rows(table, controls)
    for rows in (first, second):
        if (count := (rows & complete).sum()) < min(_MIN_COMPLETE, rows.sum()):
            names = [table.names[j] for j in table.take(rows).missing(controls)]
            raise ValueError(
                f"Only {count} row(s) have a value in every control, and the estimate rests on "
                f"those. Values are missing in {listing(names)}. Leave such a column out, or fill "
                "it in where NaN is a value of its own."
            )
    return second & complete


def _settle(
    table: Table,
    *,
    roles: Roles,
    y: Any,
    sample_weight: Any,
    model: Model,
    missing: str,
    passed_on: list[int],
) -> Sample:
    """The controls that are `passed_on` may have gaps, in rows that only a learner will read."""
    outcome, weights = table.beside(y, "y"), weight_column(table, sample_weight)
    plug_in, needs_labels = model.plug_in, model.first_stage._needs_labels()
    shared = [j for j in model.first_stage._complete_columns(roles, missing) if j not in passed_on]
    shared += roles.clusters
    observed = roles.generated if plug_in.uses_generated or plug_in._selects else []
    required = roles.generated if needs_labels else observed
    own = roles.second_stage_only + roles.plug_in + roles.offset

    wanted = has_weight(weights, table.n_rows)
    no_weight = ~wanted if weights is None else weights.gaps()
    gaps, y_missing = table.missing(shared + roles.generated + own), outcome.gaps()

    def complete(columns: list[int]) -> Array:
        return wanted & ~np.any([no_weight, *(gaps[j] for j in columns if j in gaps)], axis=0)

    first = complete(shared + roles.generated)
    first_gaps = {j: gaps[j] for j in shared if j in gaps}
    for column in roles.generated if required and first_gaps else ():
        _refuse_emptied(table, column, first_gaps, complete([column]))
    selector = plug_in._selector(table.take(first), roles.generated, outcome.take(first))
    selected = plug_in._selected(selector, table, first)
    second = complete(shared + observed + own) & ~y_missing & selected
    holes = {table.names[j]: gaps[j] & selected for j in own if j in gaps}
    holes = {table.names[j]: gaps[j] for j in shared + required if j in gaps} | holes
    holes = {name: mask & wanted for name, mask in (holes | {"y": y_missing & selected}).items()}
    if missing == "raise":
        read_weights(weights, no_weight)
        refuse_missing(table, holes)
    if missing == "drop":
        second &= complete(required)
        first &= second | ~selected
    for stage, rows in (("first", first if required else second), ("second", second)):
        if rows.sum() < _MIN_ROWS:
            names = listing([name for name, mask in holes.items() if mask.any()])
            raise ValueError(
                f"The {stage} stage has {rows.sum()} sample(s) with complete data, and needs at "
                f"least {_MIN_ROWS}." + (f" Values are missing in {names}." if names else "")
            )

    used = first | second
    if passed_on:
        second = _with_every_control(table, passed_on, first, second)
    for columns, rows in (
        (roles.first_stage + roles.clusters, used),
        (roles.generated, first),
        (own, second),
    ):
        table.take(rows).check_finite(columns)
    parameters = model.first_stage._parameter_names()
    encoder = selector or plug_in._coded(table.take(first), roles.generated)
    encoder = encoder or _generated_encoder(table.take(first), roles, parameters)
    observed_values = np.nan if parameters else encoder.dense(table.take(first))
    generated = _spread(observed_values, first, len(encoder.names))
    index = model.second_stage._index_model
    levels = binary_levels(outcome.take(second)) if index and index.family.is_binary else None
    values = _spread(read_outcome(outcome.take(second), levels), second)
    for column in roles.offset if model.takes_offset_off_y else ():
        values -= table.values(column)
    sample = Sample(
        table=table, roles=roles, generated_encoder=encoder, generated=generated, y=values,
        weights=read_weights(weights, used), dependence=model.dependence, first=first,
        second=second, y_levels=levels,
    ).take(used)  # fmt: skip
    _check(sample, bool(required))
    effects = (sample.table.categories(j)[0] for j in roles.absorb)
    sample = replace(sample, dependence=sample.dependence.beside(effects))
    return without_uninformative_levels(sample, index)


def _refuse_emptied(table: Table, column: int, gaps: dict[int, Array], observed: Array) -> None:
    """Refuse `gaps` in other columns that leave the generated `column` with one value."""
    known = table.take(observed)
    is_number = known.kind(column) == "number"
    values = known.values(column) if is_number else known.categories(column)[0]
    gaps = {j: mask[observed] for j, mask in gaps.items()}
    kept = values[~np.any(list(gaps.values()), axis=0)]
    if not len(kept) or (kept != kept[0]).any() or not (lost := values != kept[0]).any():
        return
    always = [j for j, mask in gaps.items() if mask[lost].all()]
    culprits = always or [j for j, mask in gaps.items() if mask[lost].any()]
    levels = known.take(lost).levels(column).tolist()
    raise ValueError(
        f"Every row where {table.names[column]!r} is {listing(levels)} has a missing value in "
        f"{listing([table.names[j] for j in culprits])}, so the first stage has no such row to "
        "learn from. List a regressor that is seen only in the second stage's rows in "
        "second_stage_only."
    )


def _spread(values: Array | float, rows: Array, *width: int) -> Array:
    """With NaN in the other rows."""
    out = np.full((len(rows), *width), np.nan)
    out[slice(None) if rows.all() else rows] = values
    return out


def _generated_encoder(table: Table, roles: Roles, parameters: list[str]) -> Encoder:
    if twice := [name for name in parameters if name in table.names]:
        raise ValueError(f"The parameter {twice[0]!r} has the name of a column of X. Rename one.")
    if parameters:
        return Encoder(parameters)
    encoder = Encoder.learn(table, roles.generated, has_constant=True)
    if not encoder.names:
        raise _constant(table.names[roles.generated[0]])
    if len(encoder.names) > _MAX_GENERATED:
        raise ValueError(
            f"generated ({listing([table.names[j] for j in roles.generated])}) makes "
            f"{len(encoder.names)} regressors; the limit is {_MAX_GENERATED}. A categorical "
            "column makes one for each level after the first."
        )
    return encoder


def _constant(name: str) -> ValueError:
    return ValueError(
        f"The generated column {name!r} is constant, so the model is not identified. Check that "
        "generated names the right column."
    )


def _check(sample: Sample, has_labels: bool) -> None:
    if np.ptp(among(sample.y, sample.second)) == 0:
        raise ValueError("y is constant, so there is nothing to explain. Check the outcome column.")
    observed = among(sample.generated, sample.first)
    for name, column in zip(sample.generated_names, observed.T, strict=True):
        if has_labels and column.min() == column.max():
            raise _constant(name)
    refuse_disguises(sample)
    for column in sample.roles.clusters:
        sample.table.levels(column)
    for rows in (sample.first, sample.second) if has_labels else (sample.second,):
        sample.dependence.take(rows).check_size()
    sample.dependence.check_order(partial(time_directions, sample.table))
