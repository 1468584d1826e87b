"""From X and the estimator's parameters to labelled data."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._checks import check_choice, listing
from .._columns import Columns, Roles, Table, find_columns, has_weight, read_weights, weight_column
from .._dependence import Dependence, read_dependence
from .._first_stage import StageInput
from .._glm import IndexModel
from .._numerics import Array, Settings
from .._warnings import DataWarning, warn
from .formula import Formula
from .guesses import Label
from .labelled_data import LabelledData, Paired

_MIN_LABELS = 4


@dataclass(frozen=True, kw_only=True)
class Request:
    """What the estimator's parameters say of the data."""

    predictions: Any
    y_prediction: Any
    formula: str | None
    columns: dict[str, Columns]  # by role
    cov_type: str
    missing: str


def read_data(
    table: Table,
    y: Any,
    sample_weight: Any,
    *,
    request: Request,
    model: IndexModel | None,
    settings: Settings,
) -> LabelledData:
    formula = None if request.formula is None else Formula.parse(request.formula)
    sources, y_source = _sources(request, formula, y)
    table, roles = _roles(table, request, formula, sources, y_source=y_source, weight=sample_weight)
    outcome, weight = None if formula else table.beside(y, "y"), weight_column(table, sample_weight)
    targets = [table.select([j]) for j in roles["predictions"]]
    targets += [outcome] if outcome and y_source is not None else []
    kept = _complete_rows(
        table, roles, None if y_source is not None else outcome, weight, missing=request.missing
    )
    weights, table = read_weights(weight, kept)[kept], table.take(kept)
    targets, outcome = [target.take(kept) for target in targets], outcome and outcome.take(kept)
    table.check_finite(roles["observed"])
    labelled = _labelled_rows(targets)
    clusters = [(f"clusters={table.names[j]!r}", table.categories(j)[0]) for j in roles["clusters"]]
    dependence = read_dependence(request.cov_type, "bartlett", None, *clusters)
    dependence.take(labelled).check_size()

    is_binary = model is not None and model.family.is_binary
    inputs = _learner_inputs(table, roles, labelled, dependence, settings=settings)
    columns, labels = iter(roles["guesses"]), []
    for target, source in zip(targets, [*sources.values(), y_source], strict=False):
        label = Label.read(
            target, labelled, is_binary and target is outcome and _needs_classes(target)
        )
        is_learner = hasattr(source, "get_params")
        if is_learner and not inputs.features:
            raise ValueError(
                f"The learner of {label.name!r} has no column to learn from. Name some in features."
            )
        labels.append(
            label.from_learner(source, inputs)
            if is_learner
            else label.from_column(table.select([next(columns)]))
        )

    chances, has_intercept = (
        _chances(table, roles["labelling_probability"]),
        bool(model and model.fit_intercept),
    )
    observed, absorb, note = roles["observed"], roles["absorb"], ""
    if formula:
        paired, regressors, fixed = formula.build(
            table, {label.name: label for label in labels}, labelled
        )
        effects = {f"| {table.names[j]}": pd.Categorical(table.categories(j)[0]) for j in absorb}
        table, has_intercept = (
            Table.of(fixed.assign(**effects)),
            has_intercept and formula.has_intercept,
        )
        observed, absorb = (
            list(range(fixed.shape[1])),
            list(range(fixed.shape[1], len(table.names))),
        )
        if len(paired.names) == 2:  # the classes of a binary outcome
            note = f"1 is {paired.names[1]}"
            paired = Paired(
                paired.names[1:], paired.true[:, 1:], paired.predicted[:, 1:], paired.is_predicted
            )
    else:
        assert outcome is not None
        every = np.ones(table.n_rows, dtype=bool)
        label = (
            labels.pop()
            if y_source is not None
            else Label.read(outcome, every, is_binary and _needs_classes(outcome))
        )
        paired = label.paired(int(label.true.shape[1] == 2))
        regressors = Paired.joined([one.paired() for one in labels], table.n_rows)
        if label.levels is not None and len(label.levels) == 2:
            note = "1 is {1!r}, and 0 is {0!r}".format(*label.levels.tolist())
    data = LabelledData(
        table=table, observed=observed, absorb=absorb, has_intercept=has_intercept,
        regressors=regressors, outcome=paired, labelled=labelled, weights=weights, chances=chances,
        dependence=dependence, note=note,
    )  # fmt: skip
    _check_outcome(data, model)
    return data


def _sources(request: Request, formula: Formula | None, y: Any) -> tuple[dict[Any, Any], Any]:
    """What predicts each column of X, and what predicts y. A formula's outcome is a column."""
    check_choice("missing", request.missing, ("raise", "drop"))
    check_choice("cov_type", request.cov_type, ("HC0", "HC1", "HC2", "HC3"))
    if not isinstance(request.predictions, Mapping | None):
        raise ValueError(
            "predictions must map each labelled column to the column or learner that predicts it, "
            f"as in {{'polite': 'polite_gpt4o'}}; got {request.predictions!r}."
        )
    sources, y_source = dict(request.predictions or {}), request.y_prediction
    if not sources and y_source is None:
        raise ValueError("Nothing is predicted. Pass predictions, y_prediction or both.")
    if formula is None:
        return sources, y_source
    if y is not None:
        raise ValueError("The formula names the outcome, so call fit(X) without y.")
    if y_source is not None:
        if len(formula.outcome_columns) != 1:
            raise ValueError(
                "The formula's outcome holds several columns. Name them in predictions."
            )
        sources[formula.outcome_columns[0]] = y_source
    return sources, None


def _roles(
    table: Table,
    request: Request,
    formula: Formula | None,
    sources: dict[Any, Any],
    *,
    y_source: Any,
    weight: Any,
) -> tuple[Table, dict[str, list[int]]]:
    """Positions by role. `guesses` are the columns that predict, and `observed` those left over."""
    guesses = [
        s for s in [*sources.values(), y_source] if not (s is None or hasattr(s, "get_params"))
    ]
    if any(np.ndim(guess) for guess in guesses):
        raise ValueError("A prediction is a learner, or one column's name. Put its values in X.")
    requested: dict[str, Any] = request.columns | {"predictions": list(sources), "guesses": guesses}
    requested["sample_weight"] = weight if isinstance(weight, str) else None
    requested |= {"formula": formula.columns, "effects": formula.absorb} if formula else {}
    table, roles = find_columns(
        table, requested, aliases={"guesses": "predictions", "effects": "formula"}
    )
    roles["absorb"] += roles.pop("effects", [])
    for role in ("clusters", "labelling_probability"):
        if len(roles[role]) > 1:
            raise ValueError(f"{role} must name one column of X.")
    if twice := set(roles["predictions"]) & {
        *roles["guesses"],
        *roles["features"],
        *roles["absorb"],
    }:
        raise ValueError(
            f"{listing([table.names[j] for j in twice])} is labelled in only some rows, so it "
            "cannot be a prediction, a feature or an absorbed effect too."
        )
    if formula and (unused := set(roles["predictions"]) - set(roles["formula"])):
        raise ValueError(f"The formula does not use {listing([table.names[j] for j in unused])}.")
    named = {j for role in (["predictions"] if formula else roles) for j in roles[role]}
    spare = [j for j in roles.get("formula", range(len(table.names))) if j not in named]
    if len(guesses) < len(sources) + (y_source is not None) and request.columns["features"] is None:
        roles["features"] = [j for j in range(len(table.names)) if _is_free_text(table, j)]
        spare = [j for j in spare if j not in roles["features"]]
    return table, roles | {"observed": sorted(spare)}


def _is_free_text(table: Table, column: int) -> bool:
    return (
        table.kind(column) == "category"
        and any(" " in str(level).strip() for level in table.categories(column)[1][:20])
        and len(table.categories(column)[1]) > 50
    )


def _complete_rows(
    table: Table,
    roles: dict[str, list[int]],
    outcome: Table | None,
    weight: Table | None,
    *,
    missing: str,
) -> Array:
    needed = [
        j
        for role in ("observed", "absorb", "clusters", "labelling_probability")
        for j in roles[role]
    ]
    holes = {table.names[j]: mask for j, mask in table.missing(needed).items()}
    holes |= {column.names[0]: column.gaps() for column in (outcome, weight) if column}
    kept: Any = has_weight(weight, table.n_rows)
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


def _labelled_rows(targets: list[Table]) -> Array:
    known = np.array([~target.gaps() for target in targets])
    labelled, names = known.all(axis=0), listing([target.names[0] for target in targets])
    if labelled.sum() < _MIN_LABELS:
        raise ValueError(
            f"Only {labelled.sum()} row(s) have a label for {names}. Label a random sample of "
            "rows: 50 at the least, and better 200."
        )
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


def _needs_classes(column: Table) -> bool:
    """Whether a binary outcome is coded as something other than 0 and 1."""
    known = column.take(~column.gaps())
    return known.kind(0) != "number" or not np.isin(known.values(0), (0, 1)).all()


def _chances(table: Table, column: list[int]) -> Array:
    chances = table.values(column[0]) if column else np.ones(table.n_rows)
    if (wrong := ~((chances > 0) & (chances <= 1))).any():
        raise ValueError(
            f"labelling_probability must be above 0 and at most 1, but is {chances[wrong][0]:g} in "
            f"{table.where(wrong)}. Rows that could not have been labelled must be left out."
        )
    return chances


def _check_outcome(data: LabelledData, model: IndexModel | None) -> None:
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
