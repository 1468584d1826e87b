"""Every row's predictions, and the labelled rows' true values."""

from dataclasses import dataclass

import numpy as np

from .._columns import Table
from .._dependence import Dependence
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

    @property
    def labelling_units(self) -> Array:
        """For each labelled row, what was drawn for labelling: its whole cluster, or the row."""
        units, labelled = self.dependence.units(len(self.labelled))[0], self.labelled
        if self.dependence.n_clusters:
            # A share p of rows holds p² of the pairs within clusters, and a share of clusters p.
            own, every = (n @ (n - 1.0) for n in (np.bincount(units[labelled]), np.bincount(units)))
            if own >= labelled.mean() ** 1.5 * every:
                return np.unique(units[labelled], return_inverse=True)[1]
        return np.arange(labelled.sum())
