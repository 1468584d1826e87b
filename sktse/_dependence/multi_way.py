"""Rows that depend on each other if they share a cluster of any of several kinds."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import combinations
from typing import Self

import numpy as np

from .._numerics import Array, Matrix, positive_part, square_root, unit_eigenvectors
from .._solvers import Solver
from .clusters import Clusters, renumbered
from .dependence import Dependence
from .freedom import Freedom, RowWeights
from .term import Term

_ROUNDING = 1e-12


@dataclass(frozen=True, kw_only=True)
class MultiWay(Dependence):
    """Each way's covariance, less those of their intersections (Cameron, Gelbach and Miller, 2011).

    Folds keep the clusters of the coarsest way whole.
    """

    ways: list[Clusters]

    @cached_property
    def _parts(self) -> list[tuple[int, Dependence]]:
        parts: list[tuple[int, Dependence]] = [(1, way) for way in self.ways]
        for count in range(2, len(self.ways) + 1):
            for chosen in combinations(self.ways, count):
                cells = reduce(
                    lambda a, b: renumbered(a * (b.max() + 1) + b), [w.codes for w in chosen]
                )
                parts.append(((-1) ** (count + 1), Clusters(self.correction, codes=cells, name="")))
        return parts

    @property
    def _coarsest(self) -> Clusters:
        return min(self.ways, key=lambda way: way.n_clusters)

    @property
    def n_clusters(self) -> int:
        return self._coarsest.n_clusters

    @property
    def max_df(self) -> float:
        return self._coarsest.max_df

    @property
    def counts_rows(self) -> bool:
        return False

    def describe(self, n_rows: int) -> str:
        counts = " and ".join(f"{way.n_clusters:,}" for way in self.ways)
        return f"CR{self.correction[-1]} ({len(self.ways)}-way: {counts} clusters)"

    def take(self, mask: Array) -> Self:
        if mask.all():
            return self
        nested = tuple(codes[mask] for codes in self.nested)
        return replace(self, ways=[way.take(mask) for way in self.ways], nested=nested)

    def without_leverage(self) -> Self:
        counted = super().without_leverage()
        return replace(counted, ways=[way.without_leverage() for way in self.ways])

    def nests(self, codes: Array) -> bool:
        return any(way.nests(codes) for way in self.ways)

    def units(self, n_rows: int) -> tuple[Array, int]:
        return self._coarsest.units(n_rows)

    def folds(self, n_folds: int, strata: Array, rng: np.random.Generator) -> Array:
        return self._coarsest.folds(n_folds, strata, rng)

    def hat(self, solver: Solver, function: Callable[[Array], Array], values: Array) -> Array:
        return np.asarray(
            sum(sign * part.hat(solver, function, values) for sign, part in self._parts)
        )

    def cross(self, left: Term, right: Term) -> Array:
        return np.asarray(sum(sign * part.cross(left, right) for sign, part in self._parts))

    def joint(self, terms: Sequence[Term]) -> Array:
        return np.asarray(sum(sign * part.joint(terms) for sign, part in self._parts))

    def draws_by_factor(self, terms: Sequence[Term]) -> bool:
        return True

    def _factor(self, joint: Array, terms: Sequence[Term], rng: np.random.Generator) -> Array:
        """A difference of covariances can have negative directions, which are set to zero.

        They are judged beside the covariances' sum, so that no column's units or origin matter.
        """
        if unit_eigenvectors(joint)[1][0] < -_ROUNDING:
            metric = sum(part.joint(terms) for _, part in self._parts)
            joint = positive_part(joint, np.asarray(metric), _ROUNDING)
        return square_root(joint)

    def freedom(self, estimates: RowWeights) -> Freedom:
        """The fewest of any way. No variance may be less than one way's alone."""
        solver = estimates.solver
        rows = Term(
            Matrix.of(solver.matrix.dot(estimates.readout.T)), solver.weights * estimates.residuals
        )
        by_way = [way.freedom(estimates) for way in self.ways]
        return Freedom.of(np.min([freedom.df for freedom in by_way], axis=0))._replace(
            dominant=min(by_way, key=lambda freedom: freedom.df.min()).dominant,
            shortfalls=self.shortfalls(rows),
        )

    def shortfalls(self, rows: Term) -> tuple[Array, ...]:
        each = [part.joint([rows]) for _, part in self._parts]
        found = sum(sign * part for (sign, _), part in zip(self._parts, each, strict=True))
        return tuple(covariance - found for covariance in each[: len(self.ways)])

    def null_share(self, instruments: Callable[[], Array]) -> float:
        return 0.0

    def check_size(self) -> None:
        for way in self.ways:
            way.check_size()

    def check_signal(self, solver: Solver, n_controls: int, fitted: Array) -> None:
        for way in self.ways:
            way.check_signal(solver, n_controls, fitted)

    def check_df(self, names: Sequence[str], df: Array) -> None:
        self._coarsest.check_df(names, df)

    def check_resampling(self) -> None:
        raise ValueError(
            "Bootstrap resamples one kind of cluster, so it cannot follow several. Use CrossFit as "
            "first_stage."
        )

    def _inflate_scores(self, scores: Array, hessian: Array, slopes: Iterator[Array]) -> Array:
        """One way's correction would blur the others' sums, so a count stands in."""
        return scores * self.count_factor(*scores.shape)
