"""Rows that depend on each other in any way within a cluster, and not across clusters."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from .._checks import listing
from .._numerics import (
    Array,
    Matrix,
    group_indicator,
    half_normals,
    is_constant_within,
    is_unit,
    square_root,
    unit_weights,
    whitener,
)
from .._solvers import LEVERAGE_ONE, Solver
from .._warnings import FewClustersWarning, FirstStageWarning, warn
from .dependence import MAX_LEVERAGE, Dependence
from .dominant_units import DOMINANT_SHARE, DominantUnits, most_dominant
from .freedom import Freedom, RowWeights
from .term import Term

_MIN_CLUSTERS = 3
_FEW_CLUSTERS = 30
_FEW_EFFECTIVE = 8
_N_NAMED = 3  # of the coefficients with the fewest degrees of freedom
_FEW_FOR_ANY = 4  # degrees of freedom; the first coefficient is held to the stricter count
# Shares of the instruments' signal that lie in single clusters, past which to warn and to refuse.
_HIDDEN_WARNING = 0.01
_HIDDEN_ERROR = 0.1


def renumbered(codes: Array) -> Array:
    """From 0, in their order, with none unused. A missing one, -1, comes first."""
    if codes.max(initial=0) > 4 * len(codes):
        return np.unique(codes, return_inverse=True)[1]
    used = np.bincount(codes + 1) > 0
    return codes if used[1:].all() and not used[:1].any() else (np.cumsum(used) - 1)[codes + 1]


def _fewest(names: Sequence[str], df: Array, positions: Sequence[int]) -> str:
    each = ", ".join(f"{df[j]:.1f} for {names[j]!r}" for j in positions)
    return f"The degrees of freedom are {each}."


@dataclass(frozen=True, kw_only=True)
class Clusters(Dependence):
    codes: Array  # from 0; `take` leaves none unused
    name: str

    @cached_property
    def n_clusters(self) -> int:
        return int(self.codes.max()) + 1

    @property
    def max_df(self) -> float:
        return self.n_clusters - 1

    @property
    def counts_rows(self) -> bool:
        return False

    def describe(self, n_rows: int) -> str:
        return f"CR{self.correction[-1]} ({self.n_clusters} clusters)"

    def take(self, mask: Array) -> Self:
        if mask.all():
            return self
        nested = tuple(codes[mask] for codes in self.nested)
        return replace(self, codes=renumbered(self.codes[mask]), nested=nested)

    def nests(self, codes: Array) -> bool:
        return is_constant_within(self.codes, codes)

    def units(self, n_rows: int) -> tuple[Array, int]:
        return self.codes, self.n_clusters

    def folds(self, n_folds: int, strata: Array, rng: np.random.Generator) -> Array:
        return super().folds(n_folds, np.zeros(self.n_clusters), rng)[self.codes]

    def hat(self, solver: Solver, function: Callable[[Array], Array], values: Array) -> Array:
        return solver.apply_to_clusters(self.codes, function, values)

    def cross(self, left: Term, right: Term) -> Array:
        return self._sums([left]).T @ self._sums([right])

    def joint(self, terms: Sequence[Term]) -> Array:
        sums = self._sums(terms)
        return sums.T @ sums

    def freedom(self, estimates: RowWeights) -> Freedom:
        """Satterthwaite's count: G − 1 if clusters weigh the same, and fewer if some dominate.

        As in Imbens and Kolesár (2016), a cluster's rows are taken to share part of their error.
        """
        if not self.uses_leverage:
            estimates = replace(estimates, sample_weights=unit_weights(len(self.codes)))
        squares, sums = np.zeros((2, len(estimates.readout), self.n_clusters)).transpose(0, 2, 1)
        for rows, block in estimates.blocks(at_least=self.n_clusters * 4):
            sums += Matrix.of(block).group_sums(self.codes[rows], self.n_clusters)
            squares += Matrix.of(np.square(block, out=block)).group_sums(
                self.codes[rows], self.n_clusters
            )
        errors = estimates.errors
        variances = estimates.variances
        standard = errors if is_unit(variances) else errors / np.sqrt(variances)
        shared = self.correlation(self.correlation_sums(standard))
        shares = (1 - shared) * squares + shared * sums**2
        shares /= shares.sum(axis=0)
        factor = 1 / (1 - 1 / self.n_clusters)
        freedom = Freedom.of(np.maximum(1 / factor / (shares**2).sum(axis=0), 1.0))
        count = len(estimates.readout)
        if count == 1 or shares.max() <= DOMINANT_SHARE:
            return freedom
        sizes = np.minimum(np.bincount(self.codes), count)
        if not len(chosen := most_dominant(shares.max(axis=1), sizes + 1)):
            return freedom
        loadings = [
            np.vstack([np.sqrt(1 - shared) * self._root(estimates, j), np.sqrt(shared) * sums[j]])
            for j in chosen
        ]
        gram = (1 - shared) * estimates.gram() + shared * sums.T @ sums
        dominant = DominantUnits.of(loadings, np.full(len(chosen), factor), gram, freedom.df)
        return freedom._replace(dominant=dominant)

    def _root(self, estimates: RowWeights, cluster: int) -> Array:
        """A matrix with the Gram matrix of a cluster's weights, and no more rows than columns."""
        rows = np.flatnonzero(self.codes == cluster)
        if len(rows) <= len(estimates.readout):
            return estimates.in_rows(rows)
        return square_root(estimates.gram(rows)).T

    def null_share(self, instruments: Callable[[], Array]) -> float:
        return 0.0  # its degrees of freedom allow for that

    def correlation_sums(self, errors: Array) -> Array:
        """The clusters that have pairs of rows, their covariances, and all clusters' variances."""
        sizes, sums, squares = (np.bincount(self.codes, v) for v in (None, errors, errors * errors))
        shared = (sums**2 - squares) / sizes / np.maximum(sizes - 1, 1)
        return np.array([np.sum(sizes > 1), shared.sum(), np.sum(squares / sizes)])

    def correlation(self, sums: Array) -> float:
        """Within clusters. They count alike, as the fit hides a large one's shock."""
        pairs, shared, variance = sums
        if not (self.uses_leverage and pairs):
            return 0.0
        return float(
            np.clip(shared / pairs / max(variance / self.n_clusters, 1e-300), 0, MAX_LEVERAGE)
        )

    def check_signal(self, solver: Solver, n_controls: int, fitted: Array) -> None:
        """An instrument that lives in one cluster fits its shock, and no residual shows that."""
        if n_controls == solver.rank or not solver.may_isolate(self.codes):
            return
        sums = solver.sums(fitted)
        params = solver.solve(sums)
        params[:n_controls] -= solver.leading(n_controls).solve(sums[:n_controls])
        self.judge_hidden(*self.hidden_signal(solver, solver.matrix.dot(params)))

    def hidden_signal(self, solver: Solver, signal: Array) -> Array:
        """The sums of squares of the part that lies in single clusters, and of the whole."""
        hidden = self.hat(solver, lambda h: 1.0 * (h > LEVERAGE_ONE), signal)
        return np.array([solver.weights @ hidden**2, solver.weights @ signal**2])

    @staticmethod
    def judge_hidden(hidden: Array, whole: Array) -> None:
        share = np.max(hidden / np.maximum(whole, 1e-300))
        message = (
            f"{share:.0%} of the instruments' signal comes from columns that are non-zero in one "
            "cluster only, as when judges are both the instruments and the clusters. Its variance "
            "cannot be estimated. Drop those instruments, or set clusters to the level at which "
            "the instruments were assigned."
        )
        if share > _HIDDEN_ERROR:
            raise ValueError(message)
        if share > _HIDDEN_WARNING:
            warn(message, FirstStageWarning)

    def check_size(self) -> None:
        if self.n_clusters < _MIN_CLUSTERS:
            raise ValueError(
                f"{self.name} has {self.n_clusters} cluster(s), and a variance needs at least "
                f"{_MIN_CLUSTERS} clusters. Cluster at a finer level."
            )

    def check_df(self, names: Sequence[str], df: Array) -> None:
        worst = np.argsort(df[: len(names)], kind="stable")
        if self.n_clusters < _FEW_CLUSTERS or df[0] < _FEW_EFFECTIVE:
            named = list(dict.fromkeys([*worst[:_N_NAMED], 0]))
            warn(
                f"There are {self.n_clusters} clusters. {_fewest(names, df, named)} Intervals use "
                "t critical values, but with so few clusters their coverage is only approximate.",
                FewClustersWarning,
            )
        elif few := [j for j in worst if df[j] < _FEW_FOR_ANY]:
            warn(
                f"The coefficient(s) of {listing([names[j] for j in few])} rest on a handful of "
                f"the {self.n_clusters} clusters, so their intervals may not cover. "
                f"{_fewest(names, df, few[:_N_NAMED])} The other coefficients are not affected. "
                "If these are effects of no interest, pass their column as absorb.",
                FewClustersWarning,
            )

    def _inflate_scores(self, scores: Array, hessian: Array, slopes: Iterator[Array]) -> Array:
        """CR2 or CR3 from each cluster's share of the Jacobian, which need not be symmetric."""
        total = group_indicator(self.codes, self.n_clusters, np.ones(len(scores)))
        jacobians = -np.stack([total @ slope for slope in slopes], axis=2)
        sums = total @ scores
        # Whitened, so that the eigenvectors are well conditioned whatever the parameters' units.
        root, _ = whitener((hessian + hessian.T) / 2)
        shares = root @ jacobians @ np.linalg.inv(root @ hessian)
        values, vectors = np.linalg.eig(shares)
        growth = self._inflation(np.clip(values.real, 0, MAX_LEVERAGE)) - 1
        along = np.linalg.pinv(vectors) @ (sums @ root.T)[:, :, None]
        added = (vectors @ (growth[:, :, None] * along)).real[:, :, 0]
        sums = sums + np.linalg.solve(root, added.T).T
        return (sums / np.bincount(self.codes)[:, None])[self.codes]

    def _multiplier_sums(
        self, terms: Sequence[Term], n_draws: int, rng: np.random.Generator
    ) -> Array:
        return self._sums(terms).T @ half_normals(self.n_clusters, n_draws, rng)

    def _sums(self, terms: Sequence[Term]) -> Array:
        sums = [term.group_sums(self.codes, self.n_clusters) for term in terms]
        return np.vstack([part.T for part in sums]).T if sums[1:] else sums[0]
