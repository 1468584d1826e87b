"""The instruments and controls, in a form that a scikit-learn estimator can read."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.base import BaseEstimator, clone
from sklearn.frozen import FrozenEstimator

from ..._checks import check_dense, listing
from ..._columns import Encoder, Table, is_category_dtype, match
from ..._numerics import Array
from ..._storage import record
from ..._warnings import collect_warnings
from ..stage_input import StageInput
from .nested import (
    candidates,
    parameters,
    reads_documents,
    seeded,
    split_by_group,
    with_parameter,
    with_projections_fitted,
)

_TRIAL_ROWS = 300


@record("feed")
@dataclass(frozen=True)
class Feed:
    """Columns as they are in X, except for categories that the estimator cannot take so."""

    columns: list[int]
    tidy: bool = False  # whether labels get one spelling
    as_category: dict[int, pd.Index] = field(default_factory=dict)
    indicators: Encoder | None = None

    @classmethod
    def of(cls, estimator: Any, inputs: StageInput) -> Self:
        table, columns = inputs.table, inputs.features
        if reads_documents(estimator):
            return cls([_document_column(inputs)])
        if isinstance(estimator, FrozenEstimator):
            return cls(columns)
        labels = [j for j in columns if table.kind(j) != "number"]
        labels = [j for j in labels if table.kind(j) in ("category", "digits", "number text")]
        nested = [*parameters(estimator).values(), *candidates(estimator)]
        has_text = any(isinstance(part, BaseEstimator) and reads_documents(part) for part in nested)
        plain = cls(columns, tidy=not has_text)
        for j in labels if not has_text else ():
            table.levels(j)
        return plain._adapted(estimator, inputs, labels) if labels else plain

    def __call__(self, table: Table) -> Any:
        converted = [] if self.indicators is None else self.indicators.columns
        kept = [j for j in self.columns if j not in converted]
        X = table.select(kept).raw(self.tidy)
        if not (converted or self.as_category):
            return X
        X = pd.DataFrame(X).infer_objects().set_axis([table.names[j] for j in kept], axis=1)
        for j, known in self.as_category.items():
            codes, levels = table.categories(j)
            X[table.names[j]] = pd.Categorical.from_codes(
                np.r_[match(known, levels), -1][codes], known
            )
        if self.indicators is None:
            return X
        added = pd.DataFrame(
            self.indicators.transform(table).toarray(), X.index, self.indicators.names
        )
        return pd.concat([X, added], axis=1)

    def _adapted(self, estimator: Any, inputs: StageInput, labels: list[int]) -> Self:
        """Tags do not say who reads categories, and integer ones pass for numbers: so try."""
        rows = np.flatnonzero(inputs.first)
        rows = rows[:: max(len(rows) // _TRIAL_ROWS, 1)]
        trial, table = partial(_can_fit, estimator, inputs, rows), inputs.table
        whole = pd.DataFrame(self(table)).infer_objects()

        def reads(tested: list[int], as_category: bool) -> bool:
            """With words in the `tested` columns, and codes, which all can read, in others."""
            X = whole.copy()
            for j in labels:
                (codes, levels), place = table.categories(j), self.columns.index(j)
                if j not in tested:
                    X.isetitem(place, codes)
                elif as_category or table.kind(j) != "category" or levels.inferred_type != "string":
                    words = pd.Categorical.from_codes(codes, [f"level {level}" for level in levels])
                    text = not (as_category or is_category_dtype(X.dtypes.iloc[place]))
                    X.isetitem(place, words.astype(object) if text else words)
            return trial(X)

        if reads(labels, False):
            return self
        as_is = [j for j in labels if len(labels) > 1 and reads([j], False)]
        typed = [j for j in labels if j not in as_is and reads([j], True)]
        unread = [j for j in labels if j not in as_is + typed]
        # Numbers that are written as text keep the error that says so, or the learner's reading.
        unread = [j for j in unread if table.kind(j) != "number text" or not trial(whole)]
        indicators = Encoder.learn(table, unread, every_level=True, digits_are_labels=True)
        check_dense("first stage's learner", table.n_rows, indicators.names)
        as_category = {j: table.levels(j) for j in typed}
        adapted = replace(self, as_category=as_category, indicators=indicators if unread else None)
        # An estimator may name a column whose levels it lists, which words would not match.
        return adapted if trial(adapted(table)) or not trial(whole) else self


def _can_fit(estimator: Any, inputs: StageInput, rows: Array, X: Any) -> bool:
    trial = seeded(clone(estimator), inputs.settings.seed)
    trial.set_params(**dict.fromkeys(with_parameter(trial, "error_score"), "raise"))
    y, groups = inputs.generated[rows, 0], inputs.groups
    try:
        with collect_warnings():
            split_by_group(trial, None if groups is None else groups[rows], y)
            if hasattr(trial, "predict") or not hasattr(trial, "transform"):
                with_projections_fitted(trial, X.iloc[rows], y).fit(X.iloc[rows], y)
            elif not sparse.issparse(out := trial.fit_transform(X.iloc[rows], y)):
                np.asarray(out, dtype=float)
    except Exception:  # each library has errors of its own
        return False
    return True


def _document_column(inputs: StageInput) -> int:
    """The controls need not reach a vectoriser, where they enter linearly afterwards."""
    table, instruments = inputs.table, inputs.roles.instruments
    if len(instruments) != 1:
        raise ValueError(
            "A text vectoriser reads one column, but the instruments are "
            f"{listing([table.names[j] for j in instruments])}. Give it the text column through a "
            "ColumnTransformer, or list that column alone in instruments."
        )
    return instruments[0]


def as_input(estimator: Any, X: Any) -> Any:
    if X.shape[1] > 1 or not reads_documents(estimator):
        return X
    return X.iloc[:, 0] if hasattr(X, "iloc") else X[:, 0]
