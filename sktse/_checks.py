"""Checks of parameter values, the size limits, and the wording that messages share."""

import re
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator

from ._memory import COPIES, check_memory

MAX_DRAWS = 1_000_000
MAX_COLUMNS = 15_000
MAX_LEVELS_A_ROW = 0.9  # with more, a category is refused as a regressor
MAX_SIMULATED_VALUES = 400_000_000


def check_choice(name: str, value: Any, choices: Sequence[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {listing(choices, 10)}; got {value!r}.")


def check_integer(name: str, value: Any, low: int, high: int | None = None) -> None:
    valid = isinstance(value, Integral) and not isinstance(value, bool)
    if not valid or int(value) < low or (high is not None and int(value) > high):
        span = f"of at least {low}" if high is None else f"from {low} to {high:,}"
        raise ValueError(f"{name} must be an integer {span}; got {value!r}.")


def check_level(name: str, value: Any) -> None:
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise ValueError(f"{name} must lie between 0 and 1, such as 0.95; got {value!r}.")


def check_simulation_size(n_draws: int, n_parameters: int) -> None:
    if n_draws * n_parameters > MAX_SIMULATED_VALUES:
        raise ValueError(
            f"n_draws={n_draws:,} draws of {n_parameters:,} parameters are over the limit of "
            f"{MAX_SIMULATED_VALUES:,} simulated values. Lower n_draws."
        )
    what = f"n_draws={n_draws:,} draws of {n_parameters:,} parameters"
    check_memory(what, COPIES.draws * n_draws * n_parameters, "Lower n_draws.")


def check_width(what: str, names: Sequence[str]) -> None:
    """Call it before any matrix of that width is allocated."""
    if len(names) > MAX_COLUMNS:
        raise ValueError(
            f"The {what} has {len(names):,} columns ({listing(names[-3:])} among them), over the "
            f"limit of {MAX_COLUMNS:,}. Drop columns or merge categories."
        )


def check_dense(what: str, n_rows: int, names: Sequence[str]) -> None:
    check_width(what, names)
    advice = "Merge categories, or start a pipeline with OneHotEncoder, whose output is sparse."
    check_values(what, n_rows, len(names), advice)
    check_memory(f"The {what}", COPIES.learner * n_rows * len(names), advice)


def check_values(what: str, n_rows: int, width: int, advice: str) -> None:
    """Call it before a dense array of that shape is allocated."""
    if width > MAX_COLUMNS:
        raise ValueError(
            f"The {what} would have {width:,} columns, over the limit of {MAX_COLUMNS:,}. {advice}"
        )
    if n_rows * width > MAX_SIMULATED_VALUES:
        raise ValueError(
            f"The {what} would get {n_rows:,} rows of {width:,} dense columns, over the limit "
            f"of {MAX_SIMULATED_VALUES:,} values. {advice}"
        )


def check_size(stage: str, n_rows: int, names: Sequence[str]) -> None:
    """For a stage that has a coefficient for each column."""
    check_width(stage, names)
    if len(names) >= n_rows:
        penalty = ", or a penalised first stage such as LassoCV()" * (stage == "first stage")
        raise ValueError(
            f"The {stage} has {len(names):,} columns for {n_rows:,} sample(s), so it would fit "
            f"every row exactly. Use fewer columns{penalty}."
        )
    _check_squares(stage, names, COPIES.stage * len(names) ** 2)


def check_reported(names: Sequence[str], n_reported: int, more: float = 0) -> None:
    """For a second stage of which so many columns get intervals, and `more` values beside."""
    check_width("second stage", names)
    n_values = COPIES.stage * len(names) ** 2 + COPIES.reported * n_reported**2 + more
    _check_squares("second stage", names, n_values)


def _check_squares(stage: str, names: Sequence[str], n_values: float) -> None:
    what = f"The {stage}'s {len(names):,} columns ({listing(names[-3:])} among them)"
    check_memory(what, n_values, "Absorb a large category, or merge its levels.")


def listing(names: Sequence[Any], limit: int = 6) -> str:
    """Quote a few names for a message, and count the rest."""
    shown = ", ".join(repr(str(name)) for name in names[:limit])
    return shown if len(names) <= limit else f"{shown} and {len(names) - limit} more"


def as_list(columns: Any) -> list[Any]:
    """A parameter that takes None, one column or several, as a list."""
    if columns is None:
        return []
    return [columns] if isinstance(columns, str) or not np.iterable(columns) else list(columns)


def describe(estimator: Any) -> str:
    """An estimator's repr on one line, with functions by name."""
    # Only scikit-learn's own repr can be told how long to be.
    is_standard = type(estimator).__repr__ is BaseEstimator.__repr__
    text = estimator.__repr__(N_CHAR_MAX=200) if is_standard else repr(estimator)
    text = re.sub(r"<function (?:\S+\.)?(\S+) at 0x\w+>", r"\1", text)
    return " ".join(text.split())
