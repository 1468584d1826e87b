"""The linear-in-means model's columns."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from ..._columns import Encoder, Table, as_vector, check_alignment, check_size, factorize
from ..._numerics import Array
from .adjacency import read_network

PEER_EFFECT, GROUP = "peer_effect", "(group)"


@dataclass(frozen=True)
class PeerDesign:
    network: Any
    covariates: Array
    names: list[str]
    groups: Array | None
    contextual: bool

    @classmethod
    def of(
        cls, table: Table, encoder: Encoder, adjacency: Any, groups: Any, contextual: bool
    ) -> Self:
        if gaps := table.missing(range(len(table.names))):
            raise _missing(f"Column {table.names[next(iter(gaps))]!r}")
        codes = None
        if groups is not None:
            check_alignment(groups, "groups", table.index, table.n_rows)
            groups = np.asarray(groups).ravel()
            if (codes := factorize(groups)[0]).min() < 0:
                raise _missing("groups")
        network = read_network(adjacency, table, codes)
        return cls(network, encoder.dense(table), encoder.names, groups, contextual=contextual)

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


def read_outcome(y: Any, table: Table) -> Array:
    outcome = as_vector(y, "y", table.index, table.n_rows)
    if np.isnan(outcome).any():
        raise _missing("y")
    return outcome


def _missing(what: str) -> ValueError:
    return ValueError(
        f"{what} has missing values (NaN). Everyone's values enter their friends' means, so "
        "impute them, or remove those people from both X and adjacency."
    )
