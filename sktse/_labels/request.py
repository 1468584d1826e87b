"""Which column of X is a label, a prediction, a feature or a regressor."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from .._checks import MAX_COLUMNS, MAX_LEVELS_A_ROW, check_choice, listing
from .._columns import Columns, Table, column_gaps, find_columns, unassigned, without_gaps
from .._first_stage import text_columns
from .._numerics import Array
from .._warnings import DataWarning, warn
from .formula import Formula

_FEW_LEVELS_A_ROW = 0.5  # with no more, a column of text may be meant as a category
_MANY_LEVELS = 50
_FEW_UNLABELLED = 5  # levels; more labels would mend so few


@dataclass(frozen=True, kw_only=True)
class Request:
    """What the estimator's parameters say of the data."""

    predictions: Any
    y_prediction: Any
    formula: str | None
    columns: dict[str, Columns]  # by role
    cov_type: str
    missing: str


def read_sources(request: Request, formula: Formula | None, y: Any) -> tuple[dict[Any, Any], Any]:
    """What predicts each column of X, and what predicts y. A formula's outcome is a column."""
    check_choice("missing", request.missing, ("raise", "drop"))
    check_choice("cov_type", request.cov_type, ("HC0", "HC1", "HC2", "HC3"))
    if not isinstance(request.predictions, Mapping | None):
        raise ValueError(
            "predictions must map each labelled column to the column or learner that predicts it, "
            f"as in {{'polite': 'polite_gpt4o'}}; got {request.predictions!r}."
        )
    sources = dict(request.predictions or {})
    y_source = request.y_prediction
    if not sources and y_source is None:
        raise ValueError("Nothing is predicted. Pass predictions, y_prediction or both.")
    if isinstance(y, str):
        raise ValueError(f"y takes the outcome's values, as X[{y!r}]. To name it, use formula.")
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


def assign_roles(
    table: Table,
    request: Request,
    formula: Formula | None,
    sources: dict[Any, Any],
    *,
    y_source: Any,
    weight: Any,
    y: Any = None,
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
    width = len(table.names)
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
    if formula:
        spare = [j for j in roles["formula"] if j not in roles["predictions"]]
    else:
        spare = unassigned(table, width, roles)
    learners = [s for s in [*sources.values(), y_source] if hasattr(s, "get_params")]
    if learners and request.columns["features"] is None:
        taken = {j for role in roles if role != "formula" for j in roles[role]}
        free = [j for j in range(width) if j not in taken]
        gaps = column_gaps(table, roles["predictions"])
        if y is not None and y_source is not None:
            gaps += column_gaps(table.beside(y, "y"), [0])
        labelled = without_gaps(np.ones(table.n_rows, dtype=bool), gaps)
        roles["features"] = _text_features(
            table, learners, free, regressors=spare, labelled=labelled, by_formula=bool(formula)
        )
        spare = [j for j in spare if j not in roles["features"]]
    return table, roles | {"observed": sorted(spare)}


def _text_features(
    table: Table,
    learners: list[Any],
    free: list[int],
    *,
    regressors: list[int],
    labelled: Array,
    by_formula: bool,
) -> list[int]:
    """Without `features`: the columns that the learners read as text, among the `free`.

    A warning names those that the learners do not settle, and those that could be regressors.
    """
    read = text_columns(learners)
    settled = [j for j in free if table.names[j] in read]
    texts = [j for j in free if j not in settled and _is_text(table, j)]
    chosen = []
    if not read:
        asked_for = regressors if by_formula else []
        chosen = [j for j in texts if j not in asked_for and _cannot_regress(table, j, labelled)]
    elif None in read:
        texts = [j for j in texts if j not in regressors] or texts
        if len(texts) < 2:
            settled += texts
        else:
            chosen = [j for j in texts if _is_too_varied(table, j)]
            chosen = chosen or [max(texts, key=partial(_n_levels, table))]
    left_out = [] if by_formula else [j for j in settled if j in regressors]
    few = min(MAX_COLUMNS, _FEW_LEVELS_A_ROW * table.n_rows)
    if doubtful := [j for j in left_out if _n_levels(table, j) <= few] + chosen:
        warn(
            f"{listing([table.names[j] for j in doubtful])} is taken as text for the learner, and "
            "is no regressor. Name the learner's own columns in features, or pass features=[].",
            DataWarning,
        )
    return settled + chosen


def _n_levels(table: Table, column: int) -> int:
    return len(table.categories(column)[1])


def _is_too_varied(table: Table, column: int) -> bool:
    return _n_levels(table, column) > min(MAX_COLUMNS, MAX_LEVELS_A_ROW * table.n_rows)


def _cannot_regress(table: Table, column: int, labelled: Array) -> bool:
    """Each level of a regressor needs a labelled row."""
    codes = table.categories(column)[0]
    n_unlabelled = len(np.setdiff1d(codes, codes[labelled]))
    lacks_labels = _n_levels(table, column) > _MANY_LEVELS and n_unlabelled > _FEW_UNLABELLED
    return lacks_labels or _is_too_varied(table, column)


def _is_text(table: Table, column: int) -> bool:
    is_category = table.kind(column) == "category"
    return is_category and table.categories(column)[1].inferred_type == "string"
