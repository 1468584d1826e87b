"""A formula in place of the roles and y."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.linear_model import LinearRegression

from .._checks import as_list, describe
from .._columns import Columns, RowFilter, Table, column_gaps, find_columns, has_weight
from .._first_stage import FirstStage
from .._formula import Parsed, Reading, parse, read_formula
from .._memory import COPIES
from .._warnings import DataWarning, warn

_SET_BY_FORMULA = {"generated": 0, "instruments": None, "controls": None}  # with their defaults


def apply_formula(
    text: Any,
    table: Table,
    requested: Mapping[str, Columns],
    first_stage: FirstStage,
    *,
    weights: Table | None,
    drops_gaps: bool,
) -> tuple[Reading, dict[str, Columns]]:
    """The formula's columns, and every role by name.

    `second_stage_only` picks from its controls, and `absorb` adds to its effects. If the fit
    `drops_gaps`, a row with any missing value leaves both stages.
    """
    _check_unset(requested)
    levels = [name for name in getattr(table.index, "names", ()) if isinstance(name, str)]
    parsed = parse(text, [*table.names, *levels])
    has_parameters = bool(first_stage._stage_traits().parameter_names)
    _check_first_stage(text, parsed, has_parameters)
    given = _by_name(
        table, {role: v for role, v in requested.items() if role not in _SET_BY_FORMULA}
    )
    named = [
        name for role in ("absorb", "clusters", "sample_weight") for name in as_list(given[role])
    ]
    if drops_gaps:
        labels, found = find_columns(table, {role: given[role] for role in ("absorb", "clusters")})
        gaps = column_gaps(labels, found["absorb"] + found["clusters"])
        rows = RowFilter(table, weights).complete(gaps)
    else:
        rows = has_weight(weights, table.n_rows)
    reading = read_formula(
        parsed,
        table,
        second_stage_only=as_list(given["second_stage_only"]),
        in_use=set(named) & set(table.names),
        # A list of stages goes with the generated terms one by one.
        as_typed=isinstance(first_stage._stage_result(), list),
        copies=COPIES.learner if first_stage._stage_traits().is_flexible else COPIES.plain,
        rows=rows,
        drops_gaps=drops_gaps,
    )
    absorb = list(dict.fromkeys([*parsed.absorb, *as_list(given["absorb"])]))
    roles = given | reading.roles | {"absorb": absorb or None}
    roles |= {"generated": None} if has_parameters else {}
    roles = _by_name(table, first_stage._request(roles))
    _check_estimates(reading, as_list(roles.get("estimates")))
    return reading, roles


def outcome_of(reading: Reading, y: Any) -> pd.Series:
    """The formula's y. Its values may be passed too, as a search with a named scorer must."""
    outcome = reading.y
    if y is not None:
        known = outcome.notna().to_numpy()
        ours = outcome.to_numpy()[known]
        theirs = reading.table.beside(y, "y").raw().iloc[:, 0].to_numpy()[known]
        is_float = ours.dtype.kind == "f" and theirs.dtype.kind in "fiub"
        if not (np.allclose(ours, theirs, 1e-6, 0) if is_float else (ours == theirs).all()):
            raise ValueError(f"y is not the formula's outcome, {outcome.name!r}. Leave y out.")
    return outcome


def without_intercept(second_stage: Any) -> Any:
    stage = LinearRegression() if second_stage is None else clone(second_stage)
    if "fit_intercept" not in stage.get_params(deep=False):
        raise ValueError(f"The formula removes the intercept, but {describe(stage)} adds none.")
    return stage.set_params(fit_intercept=False)


def _check_unset(requested: Mapping[str, Columns]) -> None:
    for role, default in _SET_BY_FORMULA.items():
        if not (np.ndim(value := requested[role]) == 0 and value == default):  # type: ignore[arg-type]
            raise ValueError(f"The formula gives the columns their roles, so leave {role} unset.")


def _check_first_stage(text: str, parsed: Parsed, has_parameters: bool) -> None:
    if has_parameters and parsed.endogenous is not None:
        raise ValueError(
            f"Parameter predicts no column, so its formula reads 'y ~ controls'; got {text!r}."
        )
    if parsed.endogenous is None and not has_parameters:
        other = "R's ivreg would write 'y ~ w + d | w + z' for 'y ~ w | d ~ z'. " * bool(
            parsed.absorb
        )
        raise ValueError(
            "formula needs a first stage, as in 'y ~ controls | d ~ z' or "
            f"'y ~ controls + [d ~ z]'; got {text!r}. {other}For OLS, use statsmodels or "
            "pyfixest."
        )


def _check_estimates(reading: Reading, estimates: list[str]) -> None:
    """Standard errors are of a column. Only a shift leaves them as they are."""
    table = reading.table
    columns = [name for name in reading.formula.endogenous_columns if name in table.names]
    numbers = [j for j in map(table.names.index, columns) if table.kind(j) == "number"]
    for name in (name for name in estimates if name not in columns):
        j = table.names.index(name)
        if table.kind(j) != "number":
            continue
        values = table.values(j)
        with np.errstate(invalid="ignore"):
            gaps = [values - sign * table.values(k) for k in numbers for sign in (1, -1)]
        scale = np.std(values[np.isfinite(values)])
        if not any(np.std(gap[np.isfinite(gap)]) <= 1e-9 * scale for gap in gaps):
            warn(
                f"The standard errors are taken to be those of {name!r}, and are not transformed "
                "with its column. If they are that term's own, make it a column of X. If they are "
                "the column's, name the column here, and transform it in plug_in=Terms(...).",
                DataWarning,
            )


def _by_name(table: Table, requested: Mapping[str, Columns]) -> dict[str, Columns]:
    """Positions in X as names, since a formula puts its own columns first."""
    out = dict(requested)
    for role, value in requested.items():
        if not all(isinstance(key, str) for key in as_list(value)):
            named, found = find_columns(table, {role: value})
            out[role] = [named.names[j] for j in found[role]]
    return out
