"""From X and the estimator's parameters to labelled data."""

from dataclasses import replace
from typing import Any, cast

import numpy as np

from .._checks import listing
from .._columns import Roles, Table, cluster_codes, has_weight, name_of, read_weights, weight_column
from .._dependence import Dependence, read_dependence
from .._first_stage import StageInput
from .._glm import Family, IndexModel
from .._numerics import Array, Settings
from .._warnings import DataWarning, warn
from .formula import Formula
from .guesses import Label
from .labelled_data import LabelledData, Paired
from .request import Request, assign_roles, read_sources

MIN_LABELS = 4


def read_data(
    table: Table,
    y: Any,
    sample_weight: Any,
    *,
    request: Request,
    model: IndexModel | None,
    settings: Settings,
) -> LabelledData:
    formula = None if request.formula is None else Formula.parse(request.formula, table.names)
    sources, y_source = read_sources(request, formula, y)
    table, roles = assign_roles(
        table, request, formula, sources, y_source=y_source, weight=sample_weight, y=y
    )
    outcome, weight = None if formula else table.beside(y, "y"), weight_column(table, sample_weight)
    targets = [table.select([j]) for j in roles["predictions"]]
    targets += [outcome] if outcome and y_source is not None else []
    holes = _holes(table, roles, formula)
    holes |= {"y": outcome.gaps()} if outcome and y_source is None else {}
    if formula:
        formula, table = formula.on_all_rows(table, [table.names[j] for j in roles["predictions"]])
    kept = _complete_rows(table, holes, weight, request.missing)
    weights, table = read_weights(weight, kept)[kept], table.take(kept)
    targets, outcome = [target.take(kept) for target in targets], outcome and outcome.take(kept)
    if formula:  # its terms may deal with gaps that a learner could not
        roles["observed"] = [j for j in roles["observed"] if _is_whole(table, j)]
    table.check_finite(roles["observed"])
    labelled = _labelled_rows(targets)
    clusters = cluster_codes(table, roles["clusters"])
    dependence = read_dependence(request.cov_type, "bartlett", None, *clusters)
    dependence.take(labelled).check_size()

    inputs = _learner_inputs(table, roles, labelled, dependence, settings=settings)
    family, columns, labels = model.family if model else None, iter(roles["guesses"]), []
    for target, source in zip(targets, [*sources.values(), y_source], strict=False):
        label = _read_label(target, labelled, family if target is outcome else None)
        if hasattr(source, "get_params"):
            labels.append(label.from_learner(source, inputs))
        else:
            labels.append(label.from_column(table.select([next(columns)])))

    none = Paired.joined([], table.n_rows)
    data = LabelledData(
        table=table, observed=roles["observed"], absorb=roles["absorb"], regressors=none,
        outcome=none, has_intercept=bool(model and model.fit_intercept), labelled=labelled,
        weights=weights, chances=read_chances(table, roles["labelling_probability"], labelled),
        dependence=dependence,
        outcome_name=formula.parsed.outcome_name if formula else name_of(y),
        absorbed_names=[table.names[j] for j in roles["absorb"]],
        label_names=[table.names[j] for j in roles["predictions"]],
        chance_names=[table.names[j] for j in roles["labelling_probability"]],
        cluster_names=[table.names[j] for j in roles["clusters"]], missing=request.missing,
    )  # fmt: skip
    if formula:
        return checked(_with_formula(data, formula, labels), model)
    if y_source is None:
        labels.append(_read_label(cast(Table, outcome), np.ones(table.n_rows, dtype=bool), family))
    *regressors, label = labels
    levels = [] if label.levels is None else label.levels.tolist()
    is_binary = len(levels) == 2
    data = replace(
        data, regressors=Paired.joined([one.paired() for one in regressors], table.n_rows),
        outcome=label.paired(int(is_binary)),
        note=f"1 is {levels[1]!r}, and 0 is {levels[0]!r}" if is_binary else "",
    )  # fmt: skip
    return checked(data, model)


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


def _holes(table: Table, roles: dict[str, list[int]], formula: Formula | None) -> dict[str, Array]:
    """Where each thing that every row needs is missing."""
    needed = roles["absorb"] + roles["clusters"] + ([] if formula else roles["observed"])
    holes = {table.names[j]: mask for j, mask in table.missing(needed).items()}
    labels = [table.names[j] for j in roles["predictions"]]
    return holes | (formula.gaps(table, labels) if formula else {})


def _is_whole(table: Table, column: int) -> bool:
    if table.kind(column) == "number":
        return bool(np.isfinite(table.values(column)).all())
    return table.kind(column) != "date" and not table.missing([column])


def _complete_rows(
    table: Table, holes: dict[str, Array], weight: Table | None, missing: str
) -> Array:
    holes = holes | ({weight.names[0]: weight.gaps()} if weight else {})
    kept = has_weight(weight, table.n_rows)
    holes = {name: mask & kept for name, mask in holes.items() if (mask & kept).any()}
    if holes and missing == "raise":
        raise ValueError(
            f"Missing values (NaN) in {listing(list(holes))}, first in "
            f"{table.where(next(iter(holes.values())))}. If that is a label, say what predicts it, "
            "in predictions or y_prediction; if it is made from one, write it in formula. "
            "Otherwise pass missing='drop' to leave those rows out."
        )
    for mask in holes.values():
        kept = kept & ~mask
    return kept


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
    own = Roles([], features, [j for j in roles["observed"] if j not in features])
    inputs = StageInput.without_y(table, own, {"label": 0.0 * labelled}, settings=settings)
    return replace(inputs, first=labelled, dependence=dependence)


def _read_label(column: Table, rows: Array, family: Family | None) -> Label:
    """`family` is given for y. A binary model's may be coded as any two values."""
    known = column.take(rows)
    is_coded = known.kind(0) == "number" and np.isin(known.values(0), (0, 1)).all()
    return Label.read(column, rows, bool(family and family.is_binary and not is_coded))


def read_chances(table: Table, column: list[int], labelled: Array) -> Array:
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
    outcome, has_regressors = (
        data.outcome,
        bool(data.observed or data.regressors.names or data.absorb),
    )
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
    table, y = data.table.take(data.labelled), data.outcome.true[data.labelled, 0]
    for j in data.observed:
        if table.kind(j) == "number" and np.array_equal(table.values(j), y):
            raise ValueError(
                f"The regressor {table.names[j]!r} is y itself. Every column of X with no other "
                "role is a regressor, so leave it out of X, or use formula."
            )
