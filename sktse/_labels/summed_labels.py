"""Least squares on predicted labels, on a Dask data frame.

The fit on all rows comes from sums. The labelled rows meet in one worker, beside a few made-up
unlabelled rows that hold the other rows' scores, and there the usual code combines the fits.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np
import pandas as pd

from .._checks import listing
from .._columns import Encoder, Table
from .._dependence import Clusters, Dependence, Term
from .._inference import PartialFit
from .._numerics import Array, Matrix, whitener
from .._partitions import Partitions, Rows, Triangle, refuse_on_dask
from .._solvers import Solver, least_squares
from .._warnings import collect_warnings, warn
from .label_codes import check_codes
from .labelled_data import LabelledData, Paired, Totals
from .reading import MIN_LABELS, checked, read_chances, too_few_labels

MAX_LABELS = 1_000_000


@dataclass(frozen=True, kw_only=True)
class _Columns:
    """From a partition's rows to the fit's columns. y comes after X's in its table."""

    observed: Encoder
    beside_constant: Encoder
    labels: list[int]
    guesses: list[int]
    chance: list[int]
    y_is_predicted: bool

    def labelled(self, rows: Rows) -> Array:
        return ~np.any([np.isnan(rows.y), *rows.table.missing(self.labels).values()], axis=0)

    def predicted(self, rows: Rows) -> Array:
        """The regressors', then y's."""
        blocks = [*rows.table.numbers(self.guesses), *[rows.y[:, None]] * (not self.y_is_predicted)]
        return Matrix.of(*blocks).toarray()

    def design(self, rows: Rows) -> Matrix:
        return Matrix.of(self.observed.transform(rows.table), self.predicted(rows)[:, :-1])

    def tested(self, rows: Rows) -> Array:
        """What `check_sampling` compares."""
        return np.hstack([self.predicted(rows), self.beside_constant.dense(rows.table)])


def fit_on_dask(
    data: Partitions,
    roles: dict[str, list[int]],
    finish: Callable[..., Any],
    *,
    dependence: Dependence,
    has_intercept: bool,
) -> Any:
    """`finish(data, everywhere)` runs in a worker. Its result and its warnings come back."""
    marked = roles["predictions"] + roles["guesses"]
    table = data.made_up
    n_rows = data.n_rows
    names = [table.names[j] for j in marked if table.kind(j) != "number"]
    refuse_on_dask({f"reading {listing(names)} as classes, not as numbers such as 0 and 1,": names})
    columns = _Columns(
        observed=Encoder.learn(table, roles["observed"], intercept=has_intercept),
        beside_constant=Encoder.learn(table, roles["observed"], has_constant=True),
        labels=roles["predictions"],
        guesses=roles["guesses"],
        chance=roles["labelling_probability"],
        y_is_predicted=len(roles["guesses"]) > len(roles["predictions"]),
    )
    first = data.total(partial(_first_pass, columns))
    labels = [table.names[j] for j in columns.labels] + ["y"] * columns.y_is_predicted
    if first["labelled"] < MIN_LABELS:
        raise too_few_labels(first["labelled"], labels)
    refuse_on_dask({f"over {MAX_LABELS:,} labels": first["labelled"] > MAX_LABELS})

    rows = first["triangle"].rows
    solver = least_squares(Matrix.of(rows[:, :-1]), np.ones(len(rows)))
    fit = solver.coefficients(rows[:, -1:])[:, 0]
    means = first["tested"] / n_rows
    scale = (n_rows / first["inverse"][0], first["inverse"][0] / first["inverse"][1])
    second = partial(_second_pass, columns, solver, fit, means=means, scale=scale)
    sums = first | data.total(second, by_cluster=True) | {"rows": n_rows, "means": means}
    work = partial(
        _in_worker, columns, (solver, fit, sums), finish, dependence=dependence, reader=data.reader
    )
    result, raised = data.gathered(work, columns.labelled)
    for warning in raised:
        warn(str(warning), type(warning))
    return result


def _first_pass(columns: _Columns, rows: Rows) -> dict[str, Any]:
    labelled = columns.labelled(rows)
    table = rows.table
    table.check_finite(columns.labels)
    chances = table.values(columns.chance[0]) if columns.chance else np.ones(len(labelled))
    if labelled.any():
        read_chances(table, columns.chance, labelled)
    whole = Matrix.of(columns.design(rows), columns.predicted(rows)[:, -1:])
    return {
        "triangle": Triangle.of(whole, rows.weights),
        "labelled": int(labelled.sum()),
        "tested": columns.tested(rows).sum(axis=0),
        "inverse": np.array([np.sum(chances[labelled] ** -power) for power in (1.0, 2.0)]),
    }


def _scores(columns: _Columns, solver: Solver, fit: Array, rows: Rows) -> Term:
    matrix = solver.express(columns.design(rows))
    return Term(matrix, rows.weights * (columns.predicted(rows)[:, -1] - matrix.dot(fit)))


def _second_pass(
    columns: _Columns,
    solver: Solver,
    fit: Array,
    rows: Rows,
    *,
    means: Array,
    scale: tuple[float, float],
) -> dict[str, Any]:
    """The unlabelled rows' scores: by cluster if that has a label, and else as a covariance."""
    labelled = columns.labelled(rows)
    scores = _scores(columns, solver, fit, rows)
    chances = rows.table.values(columns.chance[0]) if columns.chance else np.ones(len(labelled))
    inverse = scale[0] / np.where(np.isnan(chances), scale[1], chances)
    out = {"spread": np.maximum(inverse - 1, 0) @ (columns.tested(rows) - means) ** 2}
    scores = Term(scores.matrix, scores.residual * ~labelled)
    if rows.clusters is None or rows.keys is None:
        return out | {"meat": Dependence().joint([scores])}
    sizes = np.bincount(rows.clusters)
    sums = scores.group_sums(rows.clusters, len(sizes))
    near = np.bincount(rows.clusters, labelled) > 0
    keys = pd.unique(rows.keys)
    return out | {
        "meat": sums[~near].T @ sums[~near],
        "clusters": len(sizes),
        "pairs": sizes @ (sizes - 1.0),
        "near": [(keys[near], sums[near])],
    }


def _in_worker(
    columns: _Columns,
    found: tuple[Solver, Array, dict[str, Any]],
    finish: Callable[..., Any],
    table: Table,
    *,
    dependence: Dependence,
    reader: Any,
) -> tuple[Any, list[Warning]]:
    solver, fit, sums = found
    rows = reader.rows(table)
    scores = _scores(columns, solver, fit, rows)
    root = whitener(sums["meat"])
    others = root[0][root[1]] @ sums["meat"]
    n_labels = len(rows.y)
    copies = np.zeros(max(len(others), 1), dtype=int)
    whole = dependence
    others = np.vstack([others, np.zeros((len(copies) - len(others), solver.rank))])
    if rows.clusters is not None:  # each labelled cluster gets a row for its unlabelled ones
        keys, near = (np.concatenate(parts) for parts in zip(*sums["near"], strict=True))
        firsts = np.unique(rows.clusters, return_index=True)[1]
        others = np.vstack([near[pd.Index(keys).get_indexer(rows.keys[firsts])], others])
        codes = np.r_[rows.clusters, np.arange(len(others))]
        copies = np.r_[firsts, copies]
        dependence = replace(cast(Clusters, dependence), codes=codes)
        whole = replace(dependence, codes=np.array([sums["clusters"] - 1]))
    order = np.r_[np.arange(n_labels), copies]
    labelled = np.arange(len(order)) < n_labels
    padded = reader.table(table.source.iloc[order].reset_index(drop=True))

    predicted = columns.predicted(rows)[order]
    names = [table.names[j] for j in columns.labels]
    true = np.column_stack([*table.numbers(columns.labels), rows.y])[order]
    true[n_labels:, : len(names) + columns.y_is_predicted] = np.nan
    data = LabelledData(
        table=padded,
        observed=columns.observed.columns,
        absorb=[],
        labelled=labelled,
        has_intercept=columns.observed.intercept,
        weights=rows.weights[order],
        regressors=Paired(names, true[:, :-1], predicted[:, :-1]),
        outcome=Paired(["y"], true[:, -1:], predicted[:, -1:], columns.y_is_predicted),
        chances=read_chances(padded, columns.chance, labelled),
        dependence=dependence,
        totals=Totals(sums["rows"], sums.get("pairs", 0), sums["means"], sums["spread"]),
    )
    all_names = [*columns.observed.names, *names]
    count = len(columns.observed.names)
    start = int(columns.observed.intercept)
    shown = [
        j
        for j in [*range(count, len(all_names)), *range(start, count), *range(start)]
        if solver.kept[j]
    ]
    estimate = solver.to_design(fit)[shown]
    factor = whole.without_leverage().count_factor(sums["rows"], solver.rank)
    everywhere = PartialFit(
        problem=cast(Any, None),
        names=[all_names[j] for j in shown],
        plug_in=estimate,
        estimate=estimate,
        rows=order >= 0,
        scores=Term.of(
            factor * np.vstack([scores.matrix.toarray() * scores.residual[:, None], others])
        ),
        readout=solver.to_design(solver.solve(np.eye(solver.rank)))[shown],
    )
    with collect_warnings() as raised:
        for j, name in enumerate(names + ["y"] * columns.y_is_predicted):
            check_codes(name, true[labelled, j], predicted[labelled, j], n_rows=sums["rows"])
        data.dependence.take(labelled).check_size()
        return finish(checked(data, None), everywhere), raised
