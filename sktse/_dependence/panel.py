"""Driscoll and Kraay's (1998) errors: the periods are clusters, and their sums a time series."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._numerics import Array
from .clusters import Clusters
from .freedom import Freedom, RowWeights
from .term import Term
from .time_series import TimeSeries


@dataclass(frozen=True, kw_only=True)
class Panel(Clusters):
    series: TimeSeries

    def describe(self, n_rows: int) -> str:
        return f"Driscoll-Kraay, {self.n_clusters} periods: {self.series.describe(self.n_clusters)}"

    def textbook(self, weights: Array) -> "Panel":
        return replace(self, series=self.series.textbook(weights))

    def folds(self, n_folds: int, strata: Array, rng: np.random.Generator) -> Array:
        return self.series.folds(n_folds, np.zeros(self.n_clusters), rng)[self.codes]

    def cross(self, left: Term, right: Term) -> Array:
        return self.series.cross(*(Term.of(self._sums([term])) for term in (left, right)))

    def joint(self, terms: Sequence[Term]) -> Array:
        return self.series.joint([Term.of(self._sums(terms))])

    def draws_by_factor(self, terms: Sequence[Term]) -> bool:
        return True

    def freedom(self, estimates: RowWeights) -> Freedom:
        return super().freedom(estimates).at_most(self.series.df(self.n_clusters))

    def null_share(self, instruments: Callable[[], Array]) -> float:
        return self.series.null_share(instruments)

    def check_persistence(self, parts: Sequence[tuple[Term, Array]]) -> None:
        """What lasts is taken to be what a period's rows share."""
        sizes = np.maximum(np.bincount(self.codes), 1)
        sums = sum(self._sums([term]) @ readout.T for term, readout in parts)
        factors = [
            (
                term.matrix.group_sums(self.codes, self.n_clusters) @ readout.T,
                np.bincount(self.codes, term.residual) / sizes,
            )
            for term, readout in parts
        ]
        self.series.check_sums(np.asarray(sums), factors)

    def check_df(self, names: Sequence[str], df: Array) -> None:
        """A long bandwidth has few degrees of freedom by design."""
        super().check_df(names, np.where(df < self.series.df(self.n_clusters), df, self.max_df))

    def check_resampling(self) -> None:
        self.series.check_resampling()
