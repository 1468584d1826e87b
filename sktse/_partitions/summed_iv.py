"""Linear IV on a Dask data frame. A made-up table of its levels stands in for it, in the caller."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._checks import listing
from .._columns import Encoder, Roles, Sample, Table
from .._first_stage import Design, Sampler, StageFit, StageInput
from .._inference import (
    RouteResult,
    Stages,
    check_identified,
    reported_by,
    solve_linear_iv,
    with_reduced_form,
)
from .._numerics import Array, Matrix, Settings
from .._pipeline import Model
from .._plug_ins import Layout
from .._solvers import LEVERAGE_ONE, Solver, least_squares
from .partitioned import MAX_WIDTH, Partitions, Rows, Sums, refuse_on_dask
from .summed_rows import Fitted, SummedRows
from .triangle import Triangle

_EXACT = 1e-8  # of what the controls leave of a column's variance


def fit_linear_iv(
    data: Partitions, roles: Roles, model: Model, settings: Settings
) -> tuple[Stages, RouteResult]:
    stages, design = _made_up(data.made_up, roles, model, settings)
    sample = stages.sample
    names = design.names
    columns = partial(_columns, design, roles.first_stage, sample.generated_encoder)
    form, fitted, reported = _reduced_form(data, stages, design, columns)
    model.first_stage._take_fit(
        design,
        fitted.solver.to_design(fitted.solver.solve(fitted.sums[:, 1:])),
        sample.table.select(roles.first_stage),
    )
    found: dict[str, Any] = {"dropped_columns": design.redundant(fitted.solver.kept, names)}
    if count := form.count_exact_rows():
        data = data.only(partial(_is_inexact, columns, fitted.solver))
        found["n_leverage_one"] = count
        form, fitted, reported = _reduced_form(data, stages, design, columns)
        form.count_exact_rows()
    form.finish()
    stages = replace(stages, sample=replace(sample, dependence=form.dependence))
    debias = "root" if model.debias == "auto" else model.debias
    result = solve_linear_iv(stages, debias, form, reported)
    found |= dict.fromkeys(["n_rows_first_stage", "n_rows_second_stage"], form.n_rows)
    shown = design.shown(fitted.solver.kept, names)
    return stages, replace(
        result,
        route="linear IV",
        findings=result.findings | found,
        equations=with_reduced_form(form.equations(shown, ["", *sample.generated_names])),
    )


def _made_up(table: Table, roles: Roles, model: Model, settings: Settings) -> tuple[Stages, Design]:
    generated = Encoder.learn(table, roles.generated, has_constant=True)
    index = model.second_stage._index_model
    intercept = bool(index and index.fit_intercept)
    values = dict(zip(generated.names, np.zeros((len(generated.names), table.n_rows)), strict=True))
    if not values:
        raise ValueError(f"The generated column {table.names[roles.generated[0]]!r} is constant.")
    sample = Sample.without_y(
        table, roles, values, generated_encoder=generated, dependence=model.dependence
    )
    if intercept:
        model.first_stage._keep_intercept()
    layout = Layout.of(
        model.plug_in, Encoder.learn(table, roles.controls, intercept=intercept), sample
    )
    refuse_on_dask({f"a plug-in of the {model.plug_in._describe()}": not layout.is_prediction})
    design = model.first_stage._least_squares_design(StageInput.of(sample, settings, intercept))
    assert design is not None
    if len(design.names) > MAX_WIDTH:
        raise ValueError(
            f"The first stage has {len(design.names):,} columns, over the limit of {MAX_WIDTH:,} "
            "on Dask. Drop columns or merge categories."
        )
    refuse_on_dask(
        {
            "a second stage with an intercept that the first lacks": design.controls.names
            != layout.exogenous.names
        }
    )
    first = StageFit(sample.generated, Sampler())
    return Stages(
        sample=sample, first=first, layout=layout, second=model.second_stage, settings=settings
    ), design


def _reduced_form(
    data: Partitions, stages: Stages, design: Design, columns: Any
) -> tuple[SummedRows, Fitted, list[int]]:
    totals = data.total(partial(_triangle, columns))
    width = len(design.names)
    rows, outcomes = np.split(totals["triangle"].rows, [width], axis=1)
    solver = least_squares(Matrix.of(rows), np.ones(len(rows)))
    count = len(design.controls.names)
    p = int(solver.kept[:count].sum())
    left, net = (
        np.sum(fit.residuals(outcomes) ** 2, axis=0) for fit in (solver, solver.leading(p))
    )
    if (exact := left <= _EXACT * net + 1e-24 * np.sum(outcomes**2, axis=0)).any():
        names = np.array(["y", *stages.sample.generated_names])[exact].tolist()
        raise ValueError(
            f"{listing(names)} is constant, or a combination of the instruments and controls. "
            "Leave any copy of it out of X, or list both instruments and controls."
        )
    fitted = Fitted(columns=columns, solver=solver, n_controls=p, sums=solver.sums(outcomes))
    reported, controls = reported_by(stages.layout, solver.kept)
    form = SummedRows(
        data, fitted, controls, made_up=outcomes, dependence=stages.sample.dependence, totals=totals
    )
    form.on_controls = form.on_controls[:count]
    check_identified(form, stages.sample, np.sum(outcomes[:, 1:] ** 2, axis=0))
    return form, fitted, reported


def _columns(
    design: Design, first: list[int], generated: Encoder, rows: Rows
) -> tuple[Matrix, Array]:
    outcomes = np.column_stack([rows.y, generated.dense(rows.table)])
    return design.transform(rows.table.select(first)), outcomes


def _triangle(columns: Any, rows: Rows) -> Sums:
    triangle = Triangle.of(Matrix.of(*columns(rows)), rows.weights)
    return {"triangle": triangle, "rows": len(rows.y), "weight": rows.weights.sum()}


def _is_inexact(columns: Any, solver: Solver, rows: Rows) -> Array:
    return solver.on_rows(columns(rows)[0], rows.weights).leverage <= LEVERAGE_ONE
