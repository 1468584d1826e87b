"""Columns of a design that the user's code makes."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import sparse
from sklearn.base import clone

from ..._columns import Encoder, Named, Table, split_by_density
from ..._numerics import Array, Matrix
from ..._storage import record
from ..learners.learner import seeded
from ..stage_input import StageInput


@record("transformed")
@dataclass(frozen=True)
class Transformed:
    """The output of a transformer, which is fitted without the target."""

    transformer: Any
    columns: list[int]
    names: list[str]

    @classmethod
    def of(cls, transformer: Any, inputs: StageInput) -> Self:
        raw = inputs.table.select(inputs.features).take(inputs.first).raw()
        transformer = seeded(clone(transformer), inputs.settings.seed)
        width = transformer.fit_transform(raw).shape[1]
        try:
            names = [str(name) for name in transformer.get_feature_names_out()]
        except (AttributeError, ValueError):
            names = [f"feature {j}" for j in range(width)]
        return cls(transformer, inputs.features, names)

    def transform(self, table: Table) -> Matrix:
        return _checked(self.transformer.transform(table.select(self.columns).raw()))


@record("own columns")
@dataclass(frozen=True)
class OwnColumns:
    """The output of `FirstStage.least_squares_columns`."""

    function: Callable[[Array], Array]
    encoder: Encoder
    names: list[str]

    @classmethod
    def of(cls, function: Callable[[Array], Array], encoder: Encoder, table: Table) -> Self:
        width = cls(function, encoder, []).transform(table).shape[1]
        return cls(function, encoder, [f"feature {j}" for j in range(width)])

    def transform(self, table: Table) -> Matrix:
        out = self.function(Named.of(self.encoder.dense(table), self.encoder.names))
        if np.ndim(out) != 2 or np.shape(out)[0] != table.n_rows:
            raise ValueError(
                f"least_squares_columns returned shape {np.shape(out)} for {table.n_rows} rows; "
                "it must return (n_rows, n_columns)."
            )
        return _checked(out)


def _checked(out: Any) -> Matrix:
    blocks = split_by_density(out) if sparse.issparse(out) else [np.asarray(out, dtype=float)]
    if not all(np.isfinite(block.sum()) for block in blocks):
        raise ValueError(
            "The first stage's transformer returned NaN or infinity. Add an imputer to it, or "
            "pass missing='drop'."
        )
    return Matrix.of(*blocks)
