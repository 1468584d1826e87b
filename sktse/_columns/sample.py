"""The rows that each stage uses."""

from dataclasses import dataclass, replace
from typing import Any, Self, cast

import numpy as np

from .._dependence import Dependence
from .._numerics import Array
from .encoding import Encoder
from .parsing import as_vector
from .roles import Roles
from .table import Table


@dataclass(frozen=True, kw_only=True)
class Sample:
    """The rows that at least one stage uses; `first` and `second` say which."""

    table: Table
    roles: Roles
    generated_encoder: Encoder
    generated: Array
    y: Array
    weights: Array
    dependence: Dependence
    first: Array
    second: Array

    @classmethod
    def without_y(
        cls, table: Table, roles: Roles, generated: dict[str, Array], **others: Any
    ) -> Self:
        """Every row, in both stages, unless `others` says otherwise."""
        ones, encoder = np.ones(table.n_rows), Encoder([*generated])
        usual = {"weights": ones, "dependence": Dependence(), "first": ones > 0, "second": ones > 0}
        values = np.column_stack([*generated.values()])
        others = {
            **usual,
            "generated_encoder": encoder,
            "generated": values,
            "y": 0 * ones,
            **others,
        }
        return cls(table=table, roles=roles, **others)

    @property
    def generated_names(self) -> list[str]:
        return self.generated_encoder.names

    def take(self, mask: Array) -> Self:
        if mask.all():
            return self
        arrays = {k: v[mask] for k, v in vars(self).items() if isinstance(v, np.ndarray)}
        table, dependence = self.table.take(mask), self.dependence.take(mask)
        return replace(self, table=table, dependence=dependence, **cast(Any, arrays))


def read_weights(sample_weight: Any, table: Table) -> Array:
    if sample_weight is None:
        return np.ones(table.n_rows)
    weights = as_vector(sample_weight, "sample_weight", table.index, table.n_rows)
    if not (weights >= 0).all():
        raise ValueError("sample_weight has negative or NaN values. Use 0 to leave a row out.")
    if not weights.any():
        raise ValueError("sample_weight is all zero. At least some weights must be positive.")
    return weights


def refuse_missing(masks: dict[str, Array]) -> None:
    counts = [f"{name!r} ({mask.sum()} rows)" for name, mask in masks.items() if mask.any()]
    if counts:
        raise ValueError(
            f"Missing values (NaN) in {', '.join(counts[:6])}. Pass missing='drop' to leave those "
            "rows out, or missing='by_stage' to let each stage use the rows complete for it."
        )
