"""The instruments and controls, in a form that a scikit-learn estimator can read."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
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
from ..controls.gaps import unfilled
from ..stage_input import StageInput
from .column_names import spellings_of
from .frozen_columns import as_trained
from .metadata import fit_with
from .nested import candidates, parameters, reads_documents, seeded, with_parameter
from .silence import silence

_TRIAL_ROWS = 300
_TRIAL_LEVELS = 3


@record("feed")
@dataclass(frozen=True)
class Feed:
    """Columns as they are in X, except for categories and names that the estimator cannot take."""

    columns: list[int]
    spellings: dict[int, pd.Index] = field(default_factory=dict)  # of each column of labels
    as_category: list[int] = field(default_factory=list)
    indicators: Encoder | None = None
    names: list[str] | None = None  # of all that it gives, if any had to change

    @classmethod
    def of(cls, estimator: Any, inputs: StageInput) -> Self:
        table = unfilled(inputs.table)
        columns = table.source_order(inputs.features)
        if reads_documents(estimator):
            return cls([_document_column(inputs)])
        if isinstance(estimator, FrozenEstimator):
            return cls(as_trained(estimator, table, columns))
        labels = [j for j in columns if table.kind(j) in ("category", "digits", "number text")]
        nested = [*parameters(estimator).values(), *candidates(estimator)]
        if any(isinstance(part, BaseEstimator) and reads_documents(part) for part in nested):
            labels = [
                j
                for j in labels
                if is_category_dtype(pd.DataFrame(table.select([j]).raw()).dtypes.iloc[0])
            ]
        plain = cls(columns, {j: table.levels(j) for j in labels})
        inputs = replace(inputs, table=table)
        feed = plain._adapted(estimator, inputs, labels) if labels else plain
        return feed._renamed(estimator, inputs)

    def __call__(self, table: Table) -> Any:
        X = self._values(unfilled(table))
        return X if self.names is None else pd.DataFrame(X).set_axis(self.names, axis=1)

    def _values(self, table: Table) -> Any:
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
        few = _trial_rows(inputs)
        table = inputs.table
        tried = few.table
        whole = pd.DataFrame(self(tried)).infer_objects()
        coded = [
            j
            for j in labels
            if table.kind(j) == "category" and table.levels(j).inferred_type != "string"
        ]

        def trial(X: pd.DataFrame) -> bool:
            return any(_can_fit(estimator, few, spelt) for spelt in _each_spelling(X))

        def reads(tested: list[int], as_category: bool) -> bool:
            """It must take their own levels, and words where those might pass for numbers."""
            takes_words = trial(with_levels(tested, as_category, worded=True))
            if not takes_words or not set(tested) & set(coded):
                return takes_words
            return trial(with_levels(tested, as_category, worded=False))

        def with_levels(tested: list[int], as_category: bool, *, worded: bool) -> pd.DataFrame:
            """With levels in the `tested` columns, and codes, which all can read, in others."""
            X = whole.copy()
            for j in labels:
                # Few levels, so that no inner split meets a new one.
                place = self.columns.index(j)
                levels = table.levels(j)[:_TRIAL_LEVELS]
                codes = tried.categories(j)[0] % len(levels)
                own = table.kind(j) == "category" and not (worded and j in coded)
                words = pd.Categorical.from_codes(
                    codes, levels if own else [f"level {v}" for v in levels]
                )
                is_text = not (as_category or is_category_dtype(X.dtypes.iloc[place]))
                X.isetitem(
                    place, (words.astype(object) if is_text else words) if j in tested else codes
                )
            return X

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
        if trial(adapted(tried)) or not trial(whole):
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

    def _renamed(self, estimator: Any, inputs: StageInput) -> Self:
        """A pipeline may pick its columns by name, so they change only if a trial needs that."""
        if inputs.table.labels is None and self.indicators is None:
            return self
        few = _trial_rows(inputs)
        X = self(few.table)
        options = list(_each_spelling(X))
        chosen = options[0]
        if len(options) > 1:
            chosen = next((own for own in options if _can_fit(estimator, few, own)), chosen)
        return self if chosen is X else replace(self, names=chosen.columns.tolist())


def _each_spelling(X: pd.DataFrame) -> Iterator[pd.DataFrame]:
    own = [str(label) for label in X.columns]
    return (X if names == own else X.set_axis(names, axis=1) for names in spellings_of(own))


def _trial_rows(inputs: StageInput) -> StageInput:
    labelled = np.flatnonzero(inputs.first)
    rows = np.zeros(len(inputs.first), dtype=bool)
    rows[labelled[:: max(len(labelled) // _TRIAL_ROWS, 1)]] = True
    return inputs.take(rows)


def _can_fit(estimator: Any, inputs: StageInput, X: Any) -> bool:
    trial = seeded(clone(estimator), inputs.settings.seed)
    trial.set_params(**dict.fromkeys(with_parameter(trial, "error_score"), "raise"))
    # Its workers would not be silenced.
    loud = with_parameter(trial, "verbose").items()
    trial.set_params(**{name: 0 for name, level in loud if isinstance(level, int) and level > 0})
    y = inputs.generated[:, 0]
    try:
        with silence():
            if hasattr(trial, "predict") or not hasattr(trial, "transform"):
                fit_with(trial, X.copy(), y, None, groups=inputs.groups)
            elif not sparse.issparse(out := trial.fit_transform(X.copy(), y)):
                np.asarray(out, dtype=float)
    except Exception:  # each library has errors of its own
        return False
    return True


def _document_column(inputs: StageInput) -> int:
    """The controls need not reach a vectoriser, where they enter linearly afterwards."""
    table = inputs.table
    instruments = inputs.roles.instruments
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
