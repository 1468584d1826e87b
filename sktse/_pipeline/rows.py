"""Gives each stage its rows, and only then reads the values, so that no unused one matters."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._checks import listing
from .._columns import (
    BY_STAGE_ADVICE,
    MIN_ROWS,
    Encoder,
    Gap,
    Roles,
    RowFilter,
    Sample,
    Table,
    binary_levels,
    check_clusters,
    column_gaps,
    read_outcome,
    read_weights,
    refuse_disguises,
    time_directions,
    weight_column,
)
from .._first_stage import complete_rows, fill_values, filled
from .._numerics import Array, among
from .._second_stage import without_uninformative_levels
from .model import Model

_MAX_GENERATED = 50
_MIN_COMPLETE = 20  # to learn the controls from


def settle_rows(
    table: Table, roles: Roles, y: Any, sample_weight: Any, *, model: Model, missing: str
) -> Sample:
    """The rows that each stage uses, with their y, weights and generated columns."""
    settle = partial(_settle, roles=roles, y=y, sample_weight=sample_weight, model=model)
    traits = model.first_stage._stage_traits()
    if missing != "drop" and traits.takes_nan_in_controls and table.missing(roles.controls):
        # Whether the controls are learned depends on the plug-in's columns, and so on the rows.
        sample = settle(table, missing=missing, passed_on=roles.controls)
        model.plug_in._adapt(sample)
        if model.learned_family(sample):
            fills = fill_values(sample.table, roles.controls)
            return replace(sample, table=filled(sample.table, fills))
    return settle(table, missing=missing, passed_on=[])


class _StageRows(NamedTuple):
    first: Array  # masks over the table's rows
    second: Array
    selector: Encoder | None  # of a plug-in that selects the second stage's rows
    has_labels: bool  # whether the first stage's rows need the generated columns


def _with_every_control(table: Table, controls: list[int], first: Array, second: Array) -> Array:
    """A mask of the `second` stage's rows that have a value in every control."""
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
    outcome = table.beside(y, "y")
    weights = weight_column(table, sample_weight)
    first, second, selector, has_labels = _stage_rows(
        table, roles, outcome, weights, model=model, missing=missing, passed_on=passed_on
    )
    used = first | second
    if passed_on:
        second = _with_every_control(table, passed_on, first, second)
    table.take(used).check_finite(roles.first_stage + roles.clusters)
    table.take(first).check_finite(roles.generated)
    table.take(second).check_finite(_second_stage_columns(roles))

    parameters = list(model.first_stage._stage_traits().parameter_names)
    encoder = selector or model.plug_in._coded(table.take(first), roles.generated)
    encoder = encoder or _generated_encoder(table.take(first), roles, parameters)
    generated = np.nan if parameters else encoder.dense(table.take(first))
    index = model.second_stage._index_model
    levels = binary_levels(outcome.take(second)) if index and index.family.is_binary else None
    values = _spread(read_outcome(outcome.take(second), levels), second)
    for column in roles.offset if model.takes_offset_off_y else ():
        values -= table.values(column)
    sample = Sample(
        table=table,
        roles=roles,
        generated_encoder=encoder,
        generated=_spread(generated, first, len(encoder.names)),
        y=values,
        weights=read_weights(weights, used),
        dependence=model.dependence,
        first=first,
        second=second,
        y_levels=levels,
    ).take(used)
    _check(sample, has_labels)
    effects = (sample.table.categories(j)[0] for j in roles.absorb)
    sample = replace(sample, dependence=sample.dependence.beside(effects))
    return without_uninformative_levels(sample, index)


def _second_stage_columns(roles: Roles) -> list[int]:
    """The columns that only the second stage reads."""
    return roles.second_stage_only + roles.plug_in + roles.offset


def _stage_rows(
    table: Table,
    roles: Roles,
    outcome: Table,
    weights: Table | None,
    *,
    model: Model,
    missing: str,
    passed_on: list[int],
) -> _StageRows:
    """Each stage's complete rows. Under `missing="drop"`, a row that one loses leaves both."""
    plug_in = model.plug_in
    traits = model.first_stage._stage_traits()
    reads_generated = plug_in.uses_generated or plug_in._declaration.selects
    needs_generated = reads_generated or traits.needs_labels
    has_labels = needs_generated and bool(roles.generated)
    shared = [j for j in traits.complete_columns(roles, missing) if j not in passed_on]
    shared_gaps = column_gaps(table, shared + roles.clusters)
    generated_gaps = column_gaps(table, roles.generated)
    required_gaps = shared_gaps + (generated_gaps if has_labels else [])
    row_filter = RowFilter(table, weights)

    first = row_filter.complete(shared_gaps + generated_gaps)
    for column in roles.generated if has_labels and shared_gaps else ():
        observed = row_filter.complete(column_gaps(table, [column]))
        _refuse_emptied(table, column, shared_gaps, observed)
    selector = plug_in._selector(table.take(first), roles.generated, outcome.take(first))
    selected = plug_in._selected(selector, table, first)
    # A row that is not selected needs neither y nor the second stage's columns.
    second_gaps = column_gaps(table, _second_stage_columns(roles)) + column_gaps(outcome, [0])
    second_gaps = [Gap(name, rows & selected) for name, rows in second_gaps]
    counts = row_filter.count(required_gaps + second_gaps)
    counts.check_policy(missing, BY_STAGE_ADVICE)

    inherited_gaps = required_gaps if reads_generated or missing == "drop" else shared_gaps
    second = row_filter.complete(inherited_gaps + second_gaps) & selected
    if missing == "drop":
        first &= second | ~selected
    if has_labels:
        counts.check_enough(int(np.count_nonzero(first)), "The first stage")
    counts.check_enough(int(np.count_nonzero(second)), "The second stage")
    return _StageRows(first, second, selector, has_labels)


def _refuse_emptied(table: Table, column: int, gaps: list[Gap], observed: Array) -> None:
    """Refuse `gaps` in other columns that leave the generated `column` with one value."""
    known = table.take(observed)
    is_number = known.kind(column) == "number"
    values = known.values(column) if is_number else known.categories(column)[0]
    gaps = [Gap(name, rows[observed]) for name, rows in gaps]
    kept = values[~np.any([gap.rows for gap in gaps], axis=0)]
    if len(kept) < MIN_ROWS or (kept != kept[0]).any():
        return
    lost = values != kept[0]
    if not lost.any():
        return
    always = [name for name, rows in gaps if rows[lost].all()]
    culprits = always or [name for name, rows in gaps if rows[lost].any()]
    levels = known.take(lost).levels(column).tolist()
    raise ValueError(
        f"Every row where {table.names[column]!r} is {listing(levels)} has a missing value in "
        f"{listing(culprits)}, so the first stage has no such row to learn from. List a regressor "
        "that is seen only in the second stage's rows in second_stage_only."
    )


def _spread(values: Array | float, rows: Array, *width: int) -> Array:
    """The `values` of the mask `rows`, with NaN in the other rows."""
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
    check_clusters(sample.table, sample.roles.clusters)
    for rows in (sample.first, sample.second) if has_labels else (sample.second,):
        sample.dependence.take(rows).check_size()
    sample.dependence.check_order(partial(time_directions, sample.table))
