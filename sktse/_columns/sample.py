"""The rows that each stage uses."""

from dataclasses import dataclass, replace
from typing import Any, Self, cast

import numpy as np
import pandas as pd

from .._dependence import Dependence
from .._numerics import Array, among
from .encoding import Encoder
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
    y_levels: pd.Index | None = None  # of a binary y that was not coded as 0 and 1
    y_is_predicted: bool = False  # and so may be a probability, in a binary model
    swept: tuple[int, ...] = ()  # effects, of either stage or the first, that get no columns
    by_instruments: bool = False  # whether what they add to the controls identifies a coefficient

    @classmethod
    def without_y(
        cls, table: Table, roles: Roles, generated: dict[str, Array], **others: Any
    ) -> Self:
        """Every row, in both stages, unless `others` says otherwise."""
        ones = np.ones(table.n_rows)
        encoder = Encoder([*generated])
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
        arrays = {k: among(v, mask) for k, v in vars(self).items() if isinstance(v, np.ndarray)}
        table = self.table.take(mask)
        dependence = self.dependence.take(mask)
        return replace(self, table=table, dependence=dependence, **cast(Any, arrays))
