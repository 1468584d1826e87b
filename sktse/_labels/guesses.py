"""A label's prediction in every row, from a column or from a cross-fitted learner."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import is_classifier
from sklearn.frozen import FrozenEstimator

from .._checks import listing
from .._columns import Table, take_rows
from .._first_stage import StageInput, Trainer, as_input, assign_folds, learner_and_folds
from .._numerics import Array
from .._warnings import DataWarning, warn
from .label_codes import check_class_codes, check_codes
from .labelled_data import Paired

_MAX_CLASSES = 50


@dataclass(frozen=True)
class Label:
    """A column's values: one number a row, or with `levels`, an indicator of each class."""

    name: str
    true: Array
    levels: pd.Index | None = None
    predicted: Array | None = None  # None if every row has it

    @classmethod
    def read(cls, column: Table, rows: Array, as_classes: bool = False) -> "Label":
        name = column.names[0]
        known = column.take(rows)
        levels = None
        if known.kind(0) == "category" or as_classes:
            if len(levels := known.levels(0)) > _MAX_CLASSES:
                raise ValueError(
                    f"{name!r} has {len(levels):,} classes. The limit is {_MAX_CLASSES}."
                )
        else:
            known.check_finite([0])
        true = np.full((len(rows), 1 if levels is None else len(levels)), np.nan)
        true[rows] = known.values(0)[:, None] if levels is None else _indicators(known, levels)
        if not np.ptp(true[rows], axis=0).any():
            raise ValueError(
                f"{name!r} is the same in all its {rows.sum():,} row(s), so nothing can be "
                "estimated. Check the column, or label more rows."
            )
        return cls(name, true, levels)

    def paired(self, first_class: int = 1) -> Paired:
        predicted = self.true if self.predicted is None else self.predicted
        if self.levels is None:
            return Paired([self.name], self.true, predicted, self.predicted is not None)
        names = [f"{self.name}_{level}" for level in self.levels]
        kept = slice(first_class, None)
        return Paired(
            names[kept], self.true[:, kept], predicted[:, kept], self.predicted is not None
        )

    def from_column(self, column: Table) -> "Label":
        """A prediction that is missing, or is no class, is replaced by the others' mean."""
        gaps = column.gaps()
        levels = self.levels
        known = column.take(~gaps)
        values = np.zeros(self.true.shape)
        if gaps.all():
            raise never_predicted(column.names[0])
        if levels is None:
            known.check_finite([0])
            values[~gaps, 0] = known.values(0)
        elif (
            len(levels) == 2
            and known.kind(0) == "number"
            and not _indicators(known, levels).any(axis=1).all()
        ):
            known.check_finite([0])  # it is the chance of the second class
            values[~gaps] = np.column_stack([1 - known.values(0), known.values(0)])
        else:
            values[~gaps] = _indicators(known, levels)
            gaps = values.sum(axis=1) == 0
        if levels is not None and gaps.mean() > 0.5:
            raise ValueError(
                f"Most values of {column.names[0]!r} are no class of {self.name!r}, which has "
                f"{listing(list(levels))}. Spell the predictions as the labels are spelt."
            )
        if levels is None:
            self._check_codes(values, ~gaps, is_learned=False)
        else:
            check_class_codes(self.name, levels, self.true, values)
        if gaps.any():
            values[gaps] = values[~gaps].mean(axis=0)
            warn_of_unpredicted(column.names[0], self.name, gaps.sum(), column.where(gaps))
        return replace(self, predicted=values)

    def from_learner(self, given: Any, inputs: StageInput) -> "Label":
        """Each row, labelled or not, is predicted by one model that has not seen it."""
        learner, cv = learner_and_folds(given)
        if not inputs.features:
            raise ValueError(f"The learner of {self.name!r} has nothing to read. Pass features.")
        gaps = [
            j for j in inputs.table.missing(inputs.features) if inputs.table.kind(j) != "number"
        ]
        if texts := [
            inputs.table.names[j]
            for j in gaps
            if pd.isna(inputs.table.select([j]).raw()).any(axis=None)
        ]:
            raise ValueError(
                f"{listing(texts)} has missing values. Fill them, as with .fillna('')."
            )
        target = self.true if self.levels is None else self.true.argmax(axis=1)[:, None] * 1.0
        if self.true.shape[1] > 2 and not is_classifier(learner):
            raise ValueError(
                f"{self.name!r} has several classes, so its learner must be a classifier."
            )
        inputs = replace(inputs, generated=target)
        trainer = Trainer(learner, inputs)
        values = np.empty(self.true.shape)
        if isinstance(learner, FrozenEstimator):
            values[:] = self._predict(learner, trainer.raw, self.levels)
        else:
            folds = assign_folds(cv, 1, inputs, False)[0]
            work = partial(self._fold, trainer, target, inputs.first, folds)
            numbers = range(folds.max() + 1)
            for k, part in enumerate(inputs.settings.map(work, numbers, "Cross-fitting")):
                values[folds == k] = part
        if not np.isfinite(values).all():
            raise ValueError(f"The learner of {self.name!r} predicted NaN or infinity.")
        if self.levels is None:
            self._check_codes(values, inputs.first, is_learned=True)
        known = self.true[inputs.first]
        return replace(self, predicted=np.clip(values, known.min(axis=0), known.max(axis=0)))

    def _check_codes(self, predicted: Array, rows: Array, *, is_learned: bool) -> None:
        """`rows` are those that have a prediction."""
        labelled = ~np.isnan(self.true[:, 0])
        if (rows := rows & labelled).any():
            check_codes(
                self.name,
                self.true[rows, 0],
                predicted[rows, 0],
                n_rows=int((rows | ~labelled).sum()),
                is_learned=is_learned,
            )

    def _fold(
        self, trainer: Trainer, target: Array, labelled: Array, folds: Array, k: int
    ) -> Array:
        train = np.flatnonzero(labelled & (folds != k))
        (model,) = trainer(train, target[train], k).fitted
        codes = None if self.levels is None else pd.RangeIndex(len(self.levels))
        return self._predict(model, take_rows(trainer.raw, np.flatnonzero(folds == k)), codes)

    @staticmethod
    def _predict(model: Any, X: Any, classes: pd.Index | None) -> Array:
        """`classes` are the label's, as the model spells them."""
        X = as_input(model, X)
        if not is_classifier(model):
            values = np.asarray(model.predict(X), dtype=float).reshape(-1, 1)
            return values if classes is None else np.hstack([1 - values, values])
        fitted_classes = np.asarray(model.classes_)
        if hasattr(model, "predict_proba"):
            chances = model.predict_proba(X)
        else:
            chances = 1.0 * (np.asarray(model.predict(X))[:, None] == fitted_classes)
        if classes is None:
            return chances @ fitted_classes.astype(float)[:, None]
        return chances @ (classes.get_indexer(fitted_classes)[:, None] == np.arange(len(classes)))


def never_predicted(prediction: str) -> ValueError:
    return ValueError(f"The prediction {prediction!r} is missing in every row.")


def warn_of_unpredicted(prediction: str, label: str, n_rows: int, first: str) -> None:
    warn(
        f"{prediction!r} predicts no value or class of {label!r} in {n_rows:,} row(s), first in "
        f"{first}. They get the other predictions' mean, which only costs precision.",
        DataWarning,
    )


def _indicators(column: Table, levels: pd.Index) -> Array:
    return 1.0 * (column.positions(0, levels)[:, None] == np.arange(len(levels)))
