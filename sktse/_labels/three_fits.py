"""The second stage on the labels, and on the predictions in the labelled rows and in all."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from .._checks import check_reported, listing
from .._columns import Encoder, Roles, Sample
from .._glm import Family
from .._inference import PartialFit, ThreeFits
from .._memory import COPIES
from .._numerics import Array, Matrix
from .._plug_ins import Layout, Prediction
from .._second_stage import SecondStage, StageData, without_uninformative_levels
from .._solvers import least_squares
from .._warnings import LabelWarning, collect_warnings, warn
from .labelled_data import LabelledData, Paired


def without_unlabelled_columns(data: LabelledData) -> LabelledData:
    """A rare indicator can miss the labelled rows. It then says little of the other regressors."""
    table = data.table
    known = table.take(data.labelled)
    numbers = [j for j in data.observed if table.kind(j) == "number"]
    if not (
        lacking := [j for j in numbers if not np.ptp(known.values(j)) and np.ptp(table.values(j))]
    ):
        return data
    warn(
        f"No labelled row tells the effect of {listing([table.names[j] for j in lacking])}, so it "
        "is left out of the model. If it matters, label rows in which it varies.",
        LabelWarning,
    )
    return replace(data, observed=[j for j in data.observed if j not in lacking])


def fit_three(
    data: LabelledData, stage: SecondStage, everywhere: PartialFit | None = None
) -> ThreeFits:
    """`everywhere` is the fit on all rows, if it has been made."""
    _check_room(data)
    model = stage._index_model
    is_linear = bool(model and model.family.is_linear)
    if data.absorb and is_linear and not data.regressors.names:
        data = _within(data)
    every = np.ones(len(data.labelled), dtype=bool)
    quick = data.dependence.without_leverage()
    rows, weights = _labelled_weights(data, is_linear)
    reason = ""
    try:
        everywhere = everywhere or _fit(
            replace(data, dependence=quick), stage, every, data.weights, predicted=True
        )
    except ValueError as error:
        reason = str(error)
    try:
        _check_levels(data, rows)
        true = _fit(data, stage, rows, weights, predicted=False)
        if lacking := [n for n in (everywhere or true).names if n not in true.names]:
            raise ValueError(f"They cannot estimate {listing(lacking)}.")
    except ValueError as error:
        raise ValueError(
            f"On the {data.labelled.sum():,} labelled rows: {error} Label more rows, or use a "
            "smaller model."
        ) from error
    if everywhere is None or everywhere.names != true.names:
        warn(
            f"The predictions give no estimate, so the labels are used alone. {reason}",
            LabelWarning,
        )
        return ThreeFits(true, None, None)
    with suppress(ValueError), collect_warnings():
        if (predicted := _fit(data, stage, rows, weights, predicted=True)).names == true.names:
            return ThreeFits(true, predicted, everywhere)
    return ThreeFits(true, None, everywhere)


def _check_room(data: LabelledData) -> None:
    """Each labelled row's influence on each coefficient is held, and its cluster's."""
    names = [*data.regressors.names, *Encoder.learn(data.table, data.observed).names]
    is_whole = data.dependence.n_clusters or (data.absorb and not data.regressors.names)
    n_rows = len(data.labelled) if is_whole else int(data.labelled.sum())
    check_reported(names, len(names), COPIES.labels * n_rows * len(names))


def _check_levels(data: LabelledData, rows: Array) -> None:
    for j in (j for j in data.observed if data.table.kind(j) == "category"):
        codes, levels = data.table.categories(j)
        if len(absent := np.setdiff1d(codes, codes[rows])):
            raise ValueError(
                f"None has {data.table.names[j]!r} equal to {listing(list(levels[absent]))}."
            )


def _fit(
    data: LabelledData, stage: SecondStage, rows: Array, weights: Array, *, predicted: bool
) -> PartialFit:
    values, y = (
        part.predicted if predicted else part.true for part in (data.regressors, data.outcome)
    )
    names = data.regressors.names
    roles = Roles([], controls=data.observed, absorb=data.absorb)
    sample = Sample(
        table=data.table,
        roles=roles,
        generated_encoder=Encoder(names),
        generated=values,
        y=y[:, 0],
        weights=weights,
        dependence=data.dependence,
        first=rows,
        second=rows,
        y_is_predicted=predicted and data.outcome.is_predicted,
    ).take(rows)
    sample = without_uninformative_levels(sample, stage._index_model)
    if not sample.second.all():
        sample = sample.take(sample.second)
        rows = np.isin(data.table.source_rows, sample.table.source_rows)
    exogenous = Encoder.learn(
        sample.table, data.observed, absorb=data.absorb, intercept=data.has_intercept
    )
    layout = Layout(
        Prediction(),
        sample.generated_encoder,
        exogenous,
        names,
        fixed=[],
        is_prediction=True,
        offset=data.offset,
    )
    try:
        problem = stage._stage_problem(StageData(sample, layout, sample.generated))
        corrected = problem.params - problem.curvature_bias()
    except ValueError:
        if (
            not (model := stage._index_model)
            or model.family.is_linear
            or data.labelled.sum() < len(sample.y)
        ):
            raise
        problem = stage._stage_problem(
            StageData(_firth(sample, exogenous, model.family), layout, sample.generated)
        )
        corrected = problem.params
        warn(
            "Among the labelled rows, a regressor separates y, as a rare indicator can. The fit is "
            "kept finite as by Firth's penalty, so that regressor's own interval is only rough.",
            LabelWarning,
        )
    return PartialFit.of(problem, rows, corrected)


def _firth(sample: Sample, exogenous: Encoder, family: Family) -> Sample:
    """Each row gets half an event times its leverage, which also takes out most of the bias."""
    family.check(np.ceil(sample.y) if sample.y_is_predicted else sample.y, "y")
    design = Matrix.of(sample.generated, exogenous.transform(sample.table))
    leverage = least_squares(design, sample.weights).leverage
    y = (sample.y + leverage / 2) / (1 + leverage * family.is_binary)
    return replace(sample, y=y, y_is_predicted=True)


def _within(data: LabelledData) -> LabelledData:
    """Where all rows have every regressor, they all take the effects out, labelled or not."""
    table = data.table
    outcome = data.outcome
    effects = Encoder.learn(table, [], absorb=data.absorb, intercept=True).transform(table)
    encoder = Encoder.learn(table, data.observed, has_constant=True)
    offset = sum(map(table.values, data.offset), np.zeros(table.n_rows))
    values = np.column_stack([outcome.predicted - offset[:, None], encoder.dense(table)])
    net = least_squares(effects, data.weights).residuals(values)
    net[:, np.ptp(net, axis=0) <= 1e-9 * np.ptp(values, axis=0)] = 0
    moved = net[:, :1] - outcome.predicted
    # One effect for all rows stands for the others, so that no intercept is reported.
    frame = pd.DataFrame(net[:, 1:], columns=encoder.names).assign(**{"| all": 0})
    return replace(
        data,
        table=table.rebuilt(frame),
        offset=[],
        observed=list(range(len(encoder.names))),
        absorb=[len(encoder.names)],
        outcome=Paired(outcome.names, outcome.true + moved, net[:, :1]),
    )


def _labelled_weights(data: LabelledData, is_linear: bool) -> tuple[Array, Array]:
    """The labelled rows that inform a fit, and the weights that let them stand for all rows."""
    rows = data.labelled
    weights = data.weights / data.chances
    if data.absorb:
        level = max((data.table.categories(j)[0] for j in data.absorb), key=np.ptp)
        rows = rows & (np.bincount(level, rows) > 1)[level]
        if is_linear:  # a level's pairs of labelled rows stand for all its pairs
            found, whole = (np.bincount(level, w)[level] for w in (weights * rows, data.weights))
            weights = weights * found / whole
    if not rows.any():
        raise ValueError(
            "No level of absorb has two labelled rows, and a predicted regressor needs some that "
            "do. Label several rows of a level together, or absorb a coarser effect."
        )
    # Without weights or chances they stay at one, as a second stage may take no others.
    return rows, weights if np.ptp(weights[rows] / data.weights[rows]) else data.weights
