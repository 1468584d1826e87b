"""A learner's prediction, less what it would predict had a row other rows' instruments.

The difference holds nothing that the learner makes of the controls alone.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..._columns import take_rows
from ..._numerics import Array, Matrix, Stream, stream
from ..._warnings import collect_warnings
from ..stage_input import StageInput
from .fold_model import FoldData, FoldModel, fit_fold
from .folds import MAX_REPEATS
from .learner import Learners, Trainer

_DONORS = 256
_STRATA = 4
_HALVES = np.array([0, 1, 1, 2, 2])  # of five folds: one held out, and two halves


@dataclass(frozen=True)
class Recentring:
    trainer: Trainer
    controls: Matrix | None
    is_instrument: Array | None  # of the learner's columns; None if there is nothing to recentre

    def fit(self, task: tuple[FoldData, tuple[Array, int, int]]) -> tuple[FoldModel, Array]:
        """A fold's model; and its rows' predictions, their signal, and the controls' rest."""
        fold, values = fit_fold(self.trainer, self.controls, *task)
        split, _, k = task[1]
        rows = np.flatnonzero(split == k)
        own = values
        if self.is_instrument is None:
            return fold, np.array([values, values, 0 * values])
        if fold.loadings is not None and self.controls is not None:
            own = values + self.controls.take(rows).dot(fold.loadings)
        rest = self.rest(fold.learners, rows) + fold.offset
        return fold, np.array([values, own - rest, rest])

    def rest(self, learners: Learners, rows: Array) -> Array:
        """The mean prediction at each row's controls, over the instruments of all rows.

        A row borrows from a few donors, one in each stratum of their instruments' effect, so the
        error in its mean is small, and unrelated to its controls.
        """
        if self.is_instrument is None:
            return np.zeros((len(rows), 1))
        X = self.trainer.raw
        rng = stream(self.trainer.seed, Stream.DONORS, int(rows[0]), len(rows))
        swap = partial(_swap, X, self.is_instrument)
        donors = rng.integers(X.shape[0], size=_DONORS)
        effects = learners.means(swap(rows[0] + 0 * donors, donors)).sum(axis=1)
        strata = donors[np.argsort(effects, kind="stable")].reshape(_STRATA, -1)
        chosen = strata[np.arange(_STRATA)[:, None], rng.integers(strata.shape[1], size=len(rows))]
        values = learners.means(swap(np.tile(rows, _STRATA), chosen.ravel()))
        return values.reshape(_STRATA, len(rows), -1).mean(axis=0)

    def noise(self, inputs: StageInput, strata: Array) -> Array:
        """The signal's variance over training samples, from two that share no row."""
        first = inputs.first
        rng = stream(inputs.settings.seed, Stream.DONORS)
        parts = np.zeros(len(first), dtype=int)
        dependence = inputs.dependence.take(first)
        halves = _HALVES if dependence.units(len(strata))[1] >= len(_HALVES) else np.arange(3)
        parts[first] = halves[dependence.folds(len(halves), strata, rng)]
        tasks = [
            (
                FoldData(inputs.generated, first & (parts == half), inputs.weights),
                (parts, MAX_REPEATS + half, 0),
            )
            for half in (1, 2)
        ]
        try:
            with collect_warnings():
                (_, one), (_, other) = inputs.settings.map(self.fit, tasks, "Measuring its noise")
        except Exception:  # too few rows for this learner, so all of its signal may be noise
            return np.full(inputs.generated.shape[1], np.inf)
        return np.var(one[1] - other[1], axis=0) / 2


def _swap(X: Any, is_instrument: Array, rows: Array, donors: Array) -> Any:
    if isinstance(X, pd.DataFrame):
        out = X.take(rows).reset_index(drop=True)
        for j in np.flatnonzero(is_instrument).tolist():
            out.isetitem(j, X.iloc[:, j].array.take(donors))
        return out
    own = take_rows(X, rows)
    borrowed = take_rows(X, donors)
    if sparse.issparse(X):
        # A product with zero would keep a NaN.
        both = sparse.hstack([own, borrowed], format="csr")
        return both[:, np.arange(X.shape[1]) + X.shape[1] * is_instrument].sorted_indices()
    return np.where(is_instrument, borrowed, own)
