"""Columns of a design that the user's code makes."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import sparse
from sklearn.base import clone

from ..._checks import check_width, describe
from ..._columns import Encoder, Named, Table, split_by_density, take_rows
from ..._memory import COPIES, check_memory
from ..._numerics import Array, Matrix
from ..._storage import record
from ..learners.feed import Feed, as_input
from ..learners.nested import seeded
from ..learners.silence import silence
from ..row_wise import check_row_wise
from ..stage_input import StageInput

_FEW_ROWS = 30
_CHECKED_VALUES = 2**18


class NeedsTarget(ValueError):
    """A transformer turned out to be supervised."""


@record("transformed")
@dataclass(frozen=True)
class Transformed:
    """The output of a transformer, which is fitted without the target."""

    transformer: Any
    feed: Feed
    names: list[str]

    @classmethod
    def of(cls, transformer: Any, inputs: StageInput) -> Self:
        feed = Feed.of(transformer, inputs)
        transformer = seeded(clone(transformer), inputs.settings.seed)
        raw = as_input(transformer, feed(inputs.table.take(inputs.first)))
        if raw.shape[0] > _FEW_ROWS:
            _check_output(transformer, take_rows(raw, np.arange(_FEW_ROWS)), inputs.table.n_rows)
        try:
            width = transformer.fit_transform(raw).shape[1]
        except (TypeError, ValueError) as error:
            clone(transformer).fit(raw, inputs.generated[inputs.first, 0])
            raise NeedsTarget(
                f"The transformer {describe(transformer)} learns from the target, which would let "
                "each row's noise into its prediction. Pass the whole pipeline to CrossFit."
            ) from error
        try:
            return cls(transformer, feed, [str(n) for n in transformer.get_feature_names_out()])
        except (AttributeError, ValueError):
            return cls(transformer, feed, _numbered(width))

    def transform(self, table: Table) -> Matrix:
        return _checked(self.transformer.transform(as_input(self.transformer, self.feed(table))))


@record("own columns")
@dataclass(frozen=True)
class OwnColumns:
    """The output of `FirstStage.least_squares_columns`."""

    function: Callable[[Array], Array]
    encoder: Encoder
    names: list[str]

    @classmethod
    def of(cls, function: Callable[[Array], Array], encoder: Encoder, table: Table) -> Self:
        X = encoder.dense(table)
        unnamed = cls(function, encoder, [])

        width = unnamed.basis(X).shape[1]
        # Of a large basis, rows from all over the sample are enough to check.
        step = max(min(len(X) * width // _CHECKED_VALUES, len(X) // _FEW_ROWS), 1)
        spaced = X[::step]

        def values_at(rows: Array, draws: slice) -> Array:
            return unnamed.basis(spaced[rows]).toarray()[:, None]

        check_row_wise(
            values_at,
            len(spaced),
            source="least_squares_columns",
            advice="Learn means, knots and the like in fit, and keep them as attributes.",
        )
        return cls(function, encoder, _numbered(width))

    def transform(self, table: Table) -> Matrix:
        return self.basis(self.encoder.dense(table))

    def basis(self, X: Array) -> Matrix:
        out = self.function(Named.of(X, self.encoder.names))
        if np.ndim(out) != 2 or np.shape(out)[0] != len(X):
            raise ValueError(
                f"least_squares_columns returned shape {np.shape(out)} for {len(X)} rows; "
                "it must return (n_rows, n_columns)."
            )
        return _checked(out)


def _check_output(transformer: Any, few_rows: Any, n_rows: int) -> None:
    """Learn the width from a few rows, before all of them are allocated."""
    width = 0
    n_values = 0
    with suppress(Exception), silence():
        trial = clone(transformer).fit_transform(few_rows)
        width = trial.shape[1]
        n_values = 0 if sparse.issparse(trial) else n_rows * width
    check_width("first stage", _numbered(width))
    what = f"The transformer's {width:,} columns of {n_rows:,} rows"
    check_memory(what, COPIES.basis * n_values, "Make fewer columns.")


def _numbered(width: int) -> list[str]:
    return [f"feature {j}" for j in range(width)]


def _checked(out: Any) -> Matrix:
    blocks = split_by_density(out) if sparse.issparse(out) else [np.asarray(out, dtype=float)]
    if not all(np.isfinite(block.sum()) for block in blocks):
        raise ValueError(
            "The first stage's transformer returned NaN or infinity. Add an imputer to it, or "
            "pass missing='drop'."
        )
    return Matrix.of(*blocks)
