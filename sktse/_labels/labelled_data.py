"""Every row's predictions, and the labelled rows' true values."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .._columns import Table
from .._dependence import Dependence
from .._formula import IVFormula
from .._numerics import Array


@dataclass(frozen=True)
class Paired:
    """Columns as they truly are, which is NaN in an unlabelled row, and as they are predicted."""

    names: list[str]
    true: Array
    predicted: Array
    is_predicted: bool = True

    @classmethod
    def joined(cls, parts: list["Paired"], n_rows: int) -> "Paired":
        empty = np.empty((n_rows, 0))
        true = np.hstack([empty, *(part.true for part in parts)])
        predicted = np.hstack([empty, *(part.predicted for part in parts)])
        return cls([name for part in parts for name in part.names], true, predicted)


class Totals(NamedTuple):
    """Of all rows, where only the labelled ones are at hand."""

    n_rows: int
    n_pairs: float  # within clusters, each in both orders
    means: Array  # of the predictions, y and the other regressors
    spreads: Array  # the variances of the labelled rows' weighted sums of those


@dataclass(frozen=True, kw_only=True)
class LabelledData:
    table: Table
    observed: list[int]  # the regressors that every row has
    absorb: list[int]
    has_intercept: bool
    regressors: Paired
    outcome: Paired  # several columns are the classes of one outcome, whose shares are wanted
    labelled: Array
    weights: Array
    chances: Array  # of being labelled, up to a factor
    dependence: Dependence
    note: str = ""  # on how y was read
    totals: Totals | None = None
    outcome_name: str = "y"
    absorbed_names: Sequence[str] = ()
    label_names: Sequence[str] = ()  # X's labelled columns
    chance_names: Sequence[str] = ()
    cluster_names: Sequence[str] = ()
    missing: str = "raise"
    offset: list[int] = field(default_factory=list)  # columns whose coefficient is 1
    formula: IVFormula | None = None
    table_names: dict[str, str] = field(default_factory=dict)  # where pyfixest's differ

    @property
    def n_rows(self) -> int:
        return self.totals.n_rows if self.totals else len(self.labelled)

    @property
    def share(self) -> float:
        """Of the rows, that are labelled."""
        return float(self.labelled.sum() / self.n_rows)

    @property
    def labelling_units(self) -> Array:
        """For each labelled row, what was drawn for labelling: its whole cluster, or the row."""
        units = self.dependence.units(len(self.labelled))[0]
        labelled = self.labelled
        if self.dependence.n_clusters:
            # A share p of rows holds p² of the pairs within clusters, and a share of clusters p.
            own, every = (n @ (n - 1.0) for n in (np.bincount(units[labelled]), np.bincount(units)))
            if own >= self.share**1.5 * (self.totals.n_pairs if self.totals else every):
                return np.unique(units[labelled], return_inverse=True)[1]
        return np.arange(labelled.sum())
