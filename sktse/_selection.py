"""Choosing a first stage: a scorer, and the estimate along a path of complexities."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.metrics import r2_score
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import Pipeline

from ._numerics import parallel_map
from ._report import Results, final_model


def first_stage_score(estimator: Any, X: Any, y: Any = None) -> float:
    """The first stage's R² for the generated columns: pass it to a search as `scoring=`.

    It never looks at y, so the choice cannot chase the estimate. Rows in which a generated column
    is missing are skipped, and several columns' R² are averaged.

    Parameters
    ----------
    estimator : SimulatedTwoStage
        Fitted; alone or at the end of a `Pipeline`.
    X : data frame, array or sparse matrix
        Held-out rows.
    y : ignored
        Present because scorers receive it.

    Returns
    -------
    float
    """
    while not isinstance(estimator, Results) and (
        isinstance(estimator, Pipeline) or hasattr(estimator, "best_estimator_")
    ):
        if isinstance(estimator, Pipeline) and len(estimator) > 1:
            X = estimator[:-1].transform(X)
        estimator = estimator[-1] if isinstance(estimator, Pipeline) else estimator.best_estimator_
    model = final_model(estimator)
    if not model._predictor.roles.generated:
        raise ValueError("first_stage_score needs a generated column, and Parameter has none.")
    table = model._table(X)
    predicted = model._predictor.first_stage_values(table)
    encoder = model._predictor.layout.generated
    rows = ~np.any([np.isnan(predicted[:, 0]), *table.missing(encoder.columns).values()], axis=0)
    return float(r2_score(encoder.dense(table.take(rows)), predicted[rows]))


def first_stage_path(
    estimator: Any,
    X: Any,
    y: Any = None,
    *,
    param_name: str,
    param_range: Sequence[Any],
    cv: Any = None,
    n_jobs: int | None = None,
    verbose: int = 0,
) -> pd.DataFrame:
    """The estimate and interval at each value of a parameter.

    A result that drifts with the first stage's complexity, by more than its interval allows,
    should not be trusted. Do not pick the value whose estimate you like: pick by `score`.

    Parameters
    ----------
    estimator : SimulatedTwoStage
        Alone or at the end of a `Pipeline`. It is cloned.
    X, y : array-like
        As for `fit`.
    param_name : str
        Such as "first_stage__max_depth".
    param_range : sequence
        Its values.
    cv : int or splitter, default=None
        If given, add a column `score`: the cross-validated `first_stage_score`.
    n_jobs : int, default=None
        Workers, over the values.
    verbose : int, default=0
        Show a progress bar.

    Returns
    -------
    DataFrame
        One row for each value and term: `value`, `term`, and the columns of `Summary.to_frame`.
    """
    values = list(param_range)
    if not values:
        raise ValueError("param_range is empty. Give the values to try.")
    work = partial(_fit_at, estimator, X, y, name=param_name, cv=cv)
    frames = parallel_map(work, values, n_jobs, progress="Path" if verbose else None)
    return pd.concat(list(frames), ignore_index=True)


def _fit_at(estimator: Any, X: Any, y: Any, value: Any, *, name: str, cv: Any) -> pd.DataFrame:
    candidate = clone(estimator).set_params(**{name: clone(value, safe=False)})
    frame = final_model(clone(candidate).fit(X, y)).summary().to_frame().reset_index()
    values = pd.Series([value] * len(frame), dtype=object if value is None else None)
    frame.insert(0, "value", values)
    if cv is not None:
        frame["score"] = cross_val_score(candidate, X, y, cv=cv, scoring=first_stage_score).mean()
    return frame
