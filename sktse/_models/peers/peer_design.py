"""The linear-in-means model's columns."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from ..._checks import check_size
from ..._columns import Encoder, Table
from ..._numerics import Array, Matrix
from ..._solvers import least_squares
from .adjacency import read_network

PEER_EFFECT = "peer_effect"
GROUP = "(group)"


@dataclass(frozen=True)
class PeerDesign:
    network: Any
    covariates: Array
    names: list[str]
    groups: Array | None
    contextual: bool

    @classmethod
    def of(
        cls, table: Table, covariates: pd.DataFrame, adjacency: Any, groups: Any, contextual: bool
    ) -> Self:
        codes = None
        if groups is not None:
            column = read_complete(table.beside(groups, "groups"))
            codes = column.categories(0)[0]
            groups = column.source["groups"].array
        network = read_network(adjacency, table, codes)
        return cls(network, covariates.to_numpy(), list(covariates), groups, contextual=contextual)

    @property
    def controls(self) -> list[str]:
        return self.names + [f"peer_{name}" for name in self.names] * self.contextual

    @property
    def roles(self) -> dict[str, Any]:
        absorb = None if self.groups is None else GROUP
        return {"generated": PEER_EFFECT, "controls": self.controls, "absorb": absorb}

    def frame(self, y: Array, max_power: int, extra: Array | None = None) -> pd.DataFrame:
        """[G y, X, G X, ..., G^max_power X], then an `extra` instrument, and the groups."""
        prefixes = ["", "peer_", *(f"peer{power}_" for power in range(2, max_power + 1))]
        names = [prefix + name for prefix in prefixes[: max_power + 1] for name in self.names]
        check_size("first stage", len(y), names)
        if len({PEER_EFFECT, *names}) <= len(names):
            raise ValueError(
                "A column of X clashes with a name that the model makes: 'peer_effect', or "
                "'peer_' before another column's name. Rename the column 'effect' or 'peer_...'."
            )
        powers = [self.covariates]
        for _ in range(max_power):
            powers.append(self.network @ powers[-1])
        values = np.column_stack([self.network @ y, *powers, *([] if extra is None else [extra])])
        columns = [PEER_EFFECT, *names, *(["(optimal instrument)"] * (extra is not None))]
        frame = pd.DataFrame(values, columns=columns, copy=False)
        if self.groups is not None:
            frame[GROUP] = self.groups
        return frame


def read_complete(table: Table) -> Table:
    columns = range(len(table.names))
    for j, mask in table.missing(columns).items():
        raise ValueError(
            f"Column {table.names[j]!r} has missing values (NaN), first in {table.where(mask)}. "
            "Everyone's values enter their friends' means, so impute them, or remove those people "
            "from both X and adjacency."
        )
    table.check_finite(columns)
    return table


def redundant_covariates(table: Table, encoder: Encoder) -> list[str]:
    """A constant's mean over friends says who has any, so it would not drop out later."""
    design = Matrix.of(np.ones((table.n_rows, 1)), encoder.transform(table))
    kept = least_squares(design, np.ones(table.n_rows)).kept[1:]
    return [name for name, is_kept in zip(encoder.names, kept, strict=True) if not is_kept]
