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
from ..._columns import Encoder, Table, is_category_dtype
from ..._numerics import Array
from ..._storage import record
from ..._warnings import collect_warnings
from ..stage_input import StageInput
from .metadata import fit_with
from .nested import candidates, parameters, reads_documents, seeded, with_parameter

_TRIAL_ROWS, _TRIAL_LEVELS = 300, 3


@record("feed")
@dataclass(frozen=True)
class Feed:
    """Columns as they are in X, except for categories that the estimator cannot take so."""

    columns: list[int]
    spellings: dict[int, pd.Index] = field(default_factory=dict)  # of each column of labels
    as_category: list[int] = field(default_factory=list)
    indicators: Encoder | None = None

    @classmethod
    def of(cls, estimator: Any, inputs: StageInput) -> Self:
        table, columns = inputs.table, inputs.features
        if reads_documents(estimator):
            return cls([_document_column(inputs)])
        if isinstance(estimator, FrozenEstimator):
            return cls(columns)
        labels = [j for j in columns if table.kind(j) in ("category", "digits", "number text")]
        nested = [*parameters(estimator).values(), *candidates(estimator)]
        if any(isinstance(part, BaseEstimator) and reads_documents(part) for part in nested):
            labels = [
                j
                for j in labels
                if is_category_dtype(pd.DataFrame(table.select([j]).raw()).dtypes.iloc[0])
            ]
        plain = cls(columns, {j: table.levels(j) for j in labels})
        return plain._adapted(estimator, inputs, labels) if labels else plain

    def __call__(self, table: Table) -> Any:
        converted = [] if self.indicators is None else self.indicators.columns
        kept = [j for j in self.columns if j not in converted]
        X = table.select(kept).raw({table.names[j]: known for j, known in self.spellings.items()})
        if not (converted or self.as_category):
            return X
        X = pd.DataFrame(X).infer_objects().set_axis([table.names[j] for j in kept], axis=1)
        for j in self.as_category:
            known = self.spellings[j]
            X[table.names[j]] = pd.Categorical.from_codes(table.positions(j, known), known)
        if self.indicators is None:
            return X
        added = self.indicators.transform(table).toarray()
        return pd.concat([X, pd.DataFrame(added, X.index, self.indicators.names)], axis=1)

    def made_from(self, columns: list[int]) -> Array:
        """Which of the columns that it gives come from these columns of the table."""
        added = [] if self.indicators is None else self.indicators.sources.tolist()
        return np.isin([*(j for j in self.columns if j not in added), *added], columns)

    def _adapted(self, estimator: Any, inputs: StageInput, labels: list[int]) -> Self:
        """Tags do not say who reads categories, and integer ones pass for numbers: so try."""
        rows = np.flatnonzero(inputs.first)
        rows = rows[:: max(len(rows) // _TRIAL_ROWS, 1)]
        trial, table = partial(_can_fit, estimator, inputs, rows), inputs.table
        whole = pd.DataFrame(self(table)).infer_objects()
        coded = [
            j
            for j in labels
            if table.kind(j) == "category" and table.levels(j).inferred_type != "string"
        ]

        def reads(tested: list[int], as_category: bool) -> bool:
            """With words in the `tested` columns, and codes, which all can read, in others."""
            X = whole.copy()
            for j in labels:
                # Few levels, so that no inner split meets a new one.
                place, levels = self.columns.index(j), table.levels(j)[:_TRIAL_LEVELS]
                codes = table.categories(j)[0] % len(levels)
                own = table.kind(j) == "category" and j not in coded
                words = pd.Categorical.from_codes(
                    codes, levels if own else [f"level {v}" for v in levels]
                )
                is_text = not (as_category or is_category_dtype(X.dtypes.iloc[place]))
                X.isetitem(
                    place, (words.astype(object) if is_text else words) if j in tested else codes
                )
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
        adapted = replace(self, as_category=typed, indicators=indicators if unread else None)
        if trial(adapted(table)) or not trial(whole):
            return adapted
        # The estimator picks these columns by name, and may list their levels.
        listed = any(
            not isinstance(v, str) for v in with_parameter(estimator, "categories").values()
        )
        if not listed and (names := [table.names[j] for j in unread if j in coded]):
            raise ValueError(
                f"The first stage would read the categories of {listing(names)} as numbers. Give "
                "them a OneHotEncoder, or make them numeric columns if that is what they are."
            )
        return self


def _can_fit(estimator: Any, inputs: StageInput, rows: Array, X: Any) -> bool:
    trial = seeded(clone(estimator), inputs.settings.seed)
    trial.set_params(**dict.fromkeys(with_parameter(trial, "error_score"), "raise"))
    y, groups = inputs.generated[rows, 0], inputs.groups
    try:
        with collect_warnings():
            if hasattr(trial, "predict") or not hasattr(trial, "transform"):
                fit_with(
                    trial, X.iloc[rows], y, None, groups=None if groups is None else groups[rows]
                )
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
