"""From X and the estimator's parameters to labelled data."""

from dataclasses import replace
from typing import Any, cast

import numpy as np

from .._checks import listing
from .._columns import (
    Roles,
    Table,
    check_clusters,
    cluster_codes,
    column_gaps,
    is_zero_one,
    name_of,
    use_rows,
    weight_column,
)
from .._dependence import Dependence, read_dependence
from .._first_stage import StageInput
from .._glm import Family, IndexModel
from .._numerics import Array, Settings
from .._partitions import Partitions
from .._warnings import DataWarning, warn
from .formula import Formula
from .guesses import Label, never_predicted, warn_of_unpredicted
from .labelled_data import LabelledData, Paired
from .request import Request, assign_roles, read_sources

MIN_LABELS = 4
_ADVICE = (
    "If that is a label, say what predicts it, in predictions or y_prediction; if it is made from "
    "one, write it in formula. Otherwise pass missing='drop' to leave those rows out."
)


def read_data(
    table: Table,
    y: Any,
    sample_weight: Any,
    *,
    request: Request,
    model: IndexModel | None,
    settings: Settings,
) -> LabelledData:
    """The rows in use, with each label's true and predicted values."""
    formula = None if request.formula is None else Formula.parse(request.formula, table.names)
    sources, y_source = read_sources(request, formula, y)
    table, roles = assign_roles(
        table, request, formula, sources, y_source=y_source, weight=sample_weight, y=y
    )
    outcome = None if formula else table.beside(y, "y")
    weights = weight_column(table, sample_weight)
    label_names = [table.names[j] for j in roles["predictions"]]
    gaps = column_gaps(table, roles["absorb"] + roles["clusters"])
    if formula:
        formula, table, formula_gaps = formula.on_all_rows(table, label_names)
        gaps += formula_gaps
    elif outcome and y_source is None:
        gaps += column_gaps(outcome, [0])
    used = use_rows(
        table,
        weights,
        columns=[] if formula else roles["observed"],
        missing=request.missing,
        gaps=gaps,
        advice=_ADVICE,
    )
    table = used.table
    outcome = outcome and outcome.take(used.mask)
    _check_groups(table, roles)
    if formula:  # its terms may deal with gaps that a learner could not
        roles["observed"] = [j for j in roles["observed"] if _is_whole(table, j)]

    targets = [table.select([j]) for j in roles["predictions"]]
    targets += [outcome] if outcome and y_source is not None else []
    labelled = _labelled_rows(targets)
    clusters = cluster_codes(table, roles["clusters"])
    dependence = read_dependence(request.cov_type, "bartlett", None, *clusters)
    dependence.take(labelled).check_size()

    inputs = _learner_inputs(table, roles, labelled, dependence, settings=settings)
    family = model.family if model else None
    guesses = iter(roles["guesses"])
    labels = []
    for target, source in zip(targets, [*sources.values(), y_source], strict=False):
        label = _read_label(target, labelled, family if target is outcome else None)
        if hasattr(source, "get_params"):
            labels.append(label.from_learner(source, inputs))
        else:
            labels.append(label.from_column(table.select([next(guesses)])))

    empty = Paired.joined([], table.n_rows)
    data = LabelledData(
        table=table,
        observed=roles["observed"],
        absorb=roles["absorb"],
        regressors=empty,
        outcome=empty,
        has_intercept=bool(model and model.fit_intercept),
        labelled=labelled,
        weights=used.weights,
        chances=read_chances(table, roles["labelling_probability"], labelled),
        dependence=dependence,
        outcome_name=formula.parsed.outcome_name if formula else name_of(y),
        absorbed_names=[table.names[j] for j in roles["absorb"]],
        label_names=label_names,
        chance_names=[table.names[j] for j in roles["labelling_probability"]],
        cluster_names=[table.names[j] for j in roles["clusters"]],
        missing=request.missing,
    )
    if formula:
        return checked(_with_formula(data, formula, labels), model)
    if y_source is None:
        labels.append(_read_label(cast(Table, outcome), np.ones(table.n_rows, dtype=bool), family))
    return checked(_with_labels(data, labels[:-1], labels[-1]), model)


def read_partitions(
    X: Any,
    y: Any,
    sample_weight: Any,
    *,
    names: list[str],
    roles: dict[str, list[int]],
    missing: str,
) -> Partitions:
    """The rows in use of a Dask data frame. As in memory, a missing prediction gets the mean."""
    y_is_predicted = len(roles["guesses"]) > len(roles["predictions"])
    data = Partitions.of(
        X,
        y,
        sample_weight,
        names=names,
        columns={
            "complete": roles["observed"],
            "clusters": roles["clusters"],
            "others": roles["predictions"] + roles["guesses"] + roles["labelling_probability"],
        },
        missing=missing,
        needs_y=not y_is_predicted,
        averaged=roles["guesses"],
        advice=_ADVICE,
    )
    fills = {}
    labels = [*(names[j] for j in roles["predictions"]), "y"]
    for j, label in zip(roles["guesses"], labels, strict=False):
        mean, gaps = data.averages[j]
        if np.isnan(mean):
            raise never_predicted(names[j])
        if gaps.first is not None:
            warn_of_unpredicted(names[j], label, gaps.n_missing[names[j]], gaps.first)
            fills[names[j]] = mean
    return data.filled(fills)


def _check_groups(table: Table, roles: dict[str, list[int]]) -> None:
    """Check the labels of the clusters and the absorbed effects."""
    try:
        table.check_finite(roles["absorb"] + roles["clusters"])
    except ValueError as error:  # released programs have used infinity as one more label here
        warn(f"{error} For now they are taken as one group.", DataWarning)
    check_clusters(table, roles["clusters"])


def _with_labels(data: LabelledData, regressors: list[Label], outcome: Label) -> LabelledData:
    levels = [] if outcome.levels is None else outcome.levels.tolist()
    is_binary = len(levels) == 2
    return replace(
        data,
        regressors=Paired.joined([label.paired() for label in regressors], data.table.n_rows),
        outcome=outcome.paired(int(is_binary)),
        note=f"1 is {levels[1]!r}, and 0 is {levels[0]!r}" if is_binary else "",
    )


def _with_formula(data: LabelledData, formula: Formula, labels: list[Label]) -> LabelledData:
    by_name = {label.name: label for label in labels}
    built = formula.build(data.table, by_name, data.labelled, list(data.absorbed_names))
    y = built.outcome
    note = ""
    if len(y.names) == 2:  # the classes of a binary outcome
        note = f"1 is {y.names[1]}"
        y = Paired(y.names[1:], y.true[:, 1:], y.predicted[:, 1:], y.is_predicted)
    place = built.table.names.index
    return replace(
        data,
        table=built.table,
        observed=list(map(place, built.observed)),
        absorb=list(map(place, data.absorbed_names)),
        offset=list(map(place, built.offsets)),
        has_intercept=data.has_intercept and formula.parsed.has_intercept,
        regressors=built.regressors,
        outcome=y,
        note=note,
        formula=built.formula,
        table_names=built.table_names,
    )


def _is_whole(table: Table, column: int) -> bool:
    """Whether every row has a value that a learner can read."""
    if table.kind(column) == "number":
        return bool(np.isfinite(table.values(column)).all())
    return table.kind(column) != "date" and not table.missing([column])


def too_few_labels(count: int, names: list[str]) -> ValueError:
    return ValueError(
        f"Only {count} row(s) have a label for {listing(names)}. Label a random sample of rows: 50 "
        "at the least, and better 200."
    )


def _labelled_rows(targets: list[Table]) -> Array:
    known = np.array([~target.gaps() for target in targets])
    labelled: Array = np.asarray(known.all(axis=0))
    names = listing([target.names[0] for target in targets])
    if labelled.sum() < MIN_LABELS:
        raise too_few_labels(labelled.sum(), [target.names[0] for target in targets])
    if count := (known.any(axis=0) & ~labelled).sum():
        warn(f"{count:,} row(s) have only some of {names}, and count as unlabelled.", DataWarning)
    return labelled


def _learner_inputs(
    table: Table,
    roles: dict[str, list[int]],
    labelled: Array,
    dependence: Dependence,
    *,
    settings: Settings,
) -> StageInput:
    """A learner sees the features, and the regressors that every row has."""
    features = sorted(roles["features"])
    learner_roles = Roles([], features, [j for j in roles["observed"] if j not in features])
    inputs = StageInput.without_y(
        table, learner_roles, {"label": 0.0 * labelled}, settings=settings
    )
    return replace(inputs, first=labelled, dependence=dependence)


def _read_label(column: Table, rows: Array, family: Family | None) -> Label:
    """`family` is given for y. A binary model's may be coded as any two values."""
    as_classes = bool(family and family.is_binary) and not is_zero_one(column.take(rows))
    return Label.read(column, rows, as_classes)


def read_chances(table: Table, column: list[int], labelled: Array) -> Array:
    """Each row's chance of being labelled, up to a factor."""
    chances = table.values(column[0]) if column else np.ones(table.n_rows)
    unknown = np.isnan(chances) & ~labelled
    if (wrong := ~((chances > 0) & (chances <= 1) | unknown)).any():
        raise ValueError(
            f"labelling_probability must be above 0 and at most 1, but is {chances[wrong][0]:g} in "
            f"{table.where(wrong)}. Rows that could not have been labelled must be left out."
        )
    inverse = 1 / chances[labelled]  # an unlabelled row's only sets the spread of a test
    return np.where(unknown, inverse.sum() / (inverse @ inverse), chances)


def checked(data: LabelledData, model: IndexModel | None) -> LabelledData:
    """Refuse a y that the model cannot take. A count model's predictions are made positive."""
    outcome = data.outcome
    has_regressors = bool(data.observed or data.regressors.names or data.absorb)
    if len(outcome.names) > 1 and (has_regressors or not (model and model.family.is_linear)):
        raise ValueError(
            f"y has {len(outcome.names)} classes ({listing(outcome.names)}). Their shares need no "
            "regressor and no second_stage. For a regression, fit one class against the rest."
        )
    if model and not (has_regressors or data.has_intercept):
        raise ValueError("There is no regressor and no intercept, so nothing to estimate.")
    if (
        model
        and model.family.is_binary
        and (outcome.predicted.min() < 0 or outcome.predicted.max() > 1)
    ):
        raise ValueError(
            f"A {model.family.name} model needs y_prediction to be a class or a probability, but "
            f"it runs from {outcome.predicted.min():g} to {outcome.predicted.max():g}. Rescale it."
        )
    _refuse_copies(data)
    if model and not (model.family.is_linear or model.family.is_binary):  # it cannot be negative
        least = min(outcome.true[data.labelled].min(), outcome.true[data.labelled].mean())
        predicted = np.where(outcome.predicted > 0, outcome.predicted, least)
        return replace(data, outcome=replace(outcome, predicted=predicted))
    return data


def _refuse_copies(data: LabelledData) -> None:
    table = data.table.take(data.labelled)
    y = data.outcome.true[data.labelled, 0]
    for j in data.observed:
        if table.kind(j) == "number" and np.array_equal(table.values(j), y):
            raise ValueError(
                f"The regressor {table.names[j]!r} is y itself. Every column of X with no other "
                "role is a regressor, so leave it out of X, or use formula."
            )
