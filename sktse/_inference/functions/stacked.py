"""Several fits' estimates, jointly.

Each fit keeps its own intervals and covariance. The rows' influence gives the covariance between
fits, once it is scaled to each fit's own, which may count more than a sandwich does.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, cast

import numpy as np
from scipy import linalg

from ..._dependence import Dependence, DominantUnits, Freedom, Term
from ..._numerics import Array, square_root, standard_normals, whitening
from ..._storage import record
from ..intervals.estimates import Estimates, Intervals, in_order_of
from ..intervals.simulated_cdf import SimulatedCDF, normal_scores, t_cdf
from ..intervals.t_intervals import StudentEstimates
from ..linearisation import Influence, Linearisation, stack
from ..solution import Solution
from .joint_distribution import JointDistribution, raised_to

_NEGLIGIBLE = 1e-10


@record("stacked estimates")
@dataclass(frozen=True)
class StackedEstimates(StudentEstimates):
    """Every fit's coefficients, then their intercepts. Its draws are already widened for `df`."""

    parts: list[Estimates] = field(default_factory=list)
    order: Array = field(default=cast(Any, None))  # from the parts' parameters, laid end to end

    @property
    def n_coefficients(self) -> int:
        return sum(part.n_coefficients for part in self.parts)

    @property
    def draw_df(self) -> Array:
        return np.full(len(self.df), np.inf)

    def is_bounded(self, probability: float) -> Array:
        return self._gathered(lambda part: part.is_bounded(probability))

    def bound(self, probability: float, method: str) -> Array:
        return self._gathered(lambda part: part.bound(probability, method))

    def stderr(self, level: float) -> Array:
        return self._gathered(lambda part: part.stderr(level))

    def pvalues(self, level: float) -> Array:
        return self._gathered(lambda part: part.pvalues(level))

    def confidence_sets(self, level: float) -> list[Intervals]:
        sets = [found for part in self.parts for found in part.confidence_sets(level)]
        return [sets[j] for j in self.order]

    def marginal_errors(self) -> tuple[Array, Array]:
        return self.debiased_errors, self.draw_df

    def _gathered(self, values: Callable[[Estimates], Array]) -> Array:
        return np.concatenate([values(part) for part in self.parts])[self.order]


@record("stacked distribution")
@dataclass(frozen=True)
class StackedDistribution(JointDistribution):
    parts: list[JointDistribution] = field(default_factory=list)
    places: list[Array] = field(default_factory=list)  # of each part's estimates, among all
    shared: Array = field(default=cast(Any, None))  # for two parts, their share of common units

    def within(self, weights: Array) -> tuple[JointDistribution, Array]:
        used = [j for j, places in enumerate(self.places) if weights[:, places].any()]
        if len(used) != 1:
            return self, weights
        return self.parts[used[0]], weights[:, self.places[used[0]]]

    def freedom(self, weights: Array) -> Freedom:
        """Welch's rule for fits on separate units, and their mean for fits on the same units."""
        variances, inverses = np.zeros((2, len(weights), len(self.parts)))
        for j, (part, places) in enumerate(zip(self.parts, self.places, strict=True)):
            on_part = weights[:, places]
            variances[:, j] = np.abs(np.sum(on_part @ part.covariance * on_part, axis=1))
            inverses[:, j] = 1 / part.freedom(on_part).df
        shares = variances / np.maximum(variances.sum(axis=1, keepdims=True), 1e-300)
        noise = shares * np.sqrt(inverses)
        with np.errstate(divide="ignore"):
            df = 1 / np.sum(noise @ self.shared * noise, axis=1)
        return Freedom(df, super().freedom(weights).overlap)


@dataclass(frozen=True)
class JoinedFits:
    """Fits on rows of one X. `dependence` is that of the rows which any of them `used`."""

    solutions: Sequence[Solution]
    positions: Sequence[Array]  # of each one's rows in X
    dependence: Dependence
    used: Array

    @property
    def order(self) -> Array:
        """From the fits' parameters, laid end to end, to all coefficients and then intercepts."""
        each = [solution.estimates for solution in self.solutions]
        is_intercept = [np.arange(len(part.names)) >= part.n_coefficients for part in each]
        return np.argsort(np.concatenate(is_intercept), kind="stable")

    def joined(
        self, influence: Callable[[Linearisation], Influence], covariances: Sequence[Array]
    ) -> tuple[Array, Array]:
        """The joint covariance that has these blocks, and the rows' influence, both in `order`."""
        influences = [influence(solution.fit) for solution in self.solutions]
        rows = stack(list(zip(influences, self.positions, strict=True)), self.used)
        linear = Influence.of(rows, self.dependence).covariance()
        edges = np.cumsum([0, *map(len, covariances)])
        blocks = list(map(slice, edges, edges[1:]))
        pairs = list(zip(blocks, covariances, strict=True))
        scaling = linalg.block_diag(*(_scaling(linear[b, b], wanted) for b, wanted in pairs))
        joint = scaling @ linear @ scaling.T
        for block, wanted in pairs:
            joint[block, block] = wanted
        return joint[np.ix_(self.order, self.order)], rows @ scaling[self.order].T

    def distribution(self, names: list[str]) -> StackedDistribution:
        """`names` are those of the fits' parameters, laid end to end."""
        parts = [solution.distribution for solution in self.solutions]
        order = self.order
        unfloored, rows = self.joined(
            lambda fit: cast(Callable[[], Influence], fit.influence)(),
            [part.unfloored_covariance for part in parts],
        )
        floors = [0 * part.covariance if part.floor is None else part.floor for part in parts]
        floor = linalg.block_diag(*floors)[np.ix_(order, order)]
        shortfalls = list(self.dependence.shortfalls(Term.of(rows)))
        variances = np.concatenate([part.spread**2 for part in parts])[order]
        covariance = raised_to(unfloored, variances, [floor, *shortfalls])
        estimates = self._estimates(names, covariance)
        edges = np.cumsum([len(part.estimates.names) for part in parts])
        identities = [
            part.covariance[:0] if part.identities is None else part.identities for part in parts
        ]
        return StackedDistribution(
            estimates,
            dominant=DominantUnits(),
            floor=floor,
            shortfalls=shortfalls,
            unfloored=replace(estimates, covariance=unfloored),
            identities=linalg.block_diag(*identities)[:, order],
            parts=parts,
            places=np.split(np.argsort(order), edges[:-1]),
            shared=self._shared_units(),
        )

    def _estimates(self, names: list[str], covariance: Array) -> StackedEstimates:
        parts = [solution.estimates for solution in self.solutions]
        order = self.order

        def gathered(values: Callable[[Estimates], Any]) -> Array:
            return np.concatenate([values(part) for part in parts], axis=-1)[..., order]

        # Each fit's own marginal draws, joined by a normal copula. No interval rests on its seed.
        rng = np.random.default_rng(0)
        n_draws = min(len(part.debiased_errors) for part in parts)
        normals = (square_root(covariance) @ standard_normals(len(order), n_draws, rng)).T
        probabilities = t_cdf(normal_scores(n_draws), np.inf)

        def plain(part: Estimates) -> Array:
            return SimulatedCDF(part.errors, np.full(len(part.df), np.inf)).quantile(probabilities)

        def debiased(part: Estimates) -> Array:
            return np.column_stack([part.ordered_errors(j, n_draws) for j in range(len(part.df))])

        return StackedEstimates(
            names=[names[j] for j in order],
            has_intercept=any(part.has_intercept for part in parts),
            n_rows=int(self.used.sum()),
            plug_in=gathered(lambda part: part.plug_in),
            debiased=gathered(lambda part: part.debiased),
            errors=in_order_of(normals, gathered(plain)),
            debiased_errors=in_order_of(normals, gathered(debiased)),
            df=gathered(lambda part: part.df),
            strength=gathered(lambda part: np.broadcast_to(part.strength, len(part.df))),
            overlap=gathered(lambda part: 0.5 / part.df if part.overlap is None else part.overlap),
            plain_doubt=next((part.plain_doubt for part in parts if part.plain_doubt), ""),
            covariance=covariance,
            parts=parts,
            order=order,
        )

    def _shared_units(self) -> Array:
        units, n_units = self.dependence.units(int(self.used.sum()))
        places = np.cumsum(self.used) - 1
        has = np.zeros((len(self.positions), n_units))
        for row, positions in zip(has, self.positions, strict=True):
            row[units[places[positions]]] = 1
        has /= np.linalg.norm(has, axis=1, keepdims=True)
        return has @ has.T


def _scaling(linear: Array, wanted: Array) -> Array:
    """The T with T `linear` T' = `wanted`, which follows any linear map of the estimates.

    It leaves alone a direction in which either has no variance.
    """
    root, inverse = whitening(linear + wanted, _NEGLIGIBLE)
    # In these coordinates the two add up to the identity, and so have the same eigenvectors.
    shares, axes = np.linalg.eigh(inverse @ wanted @ inverse.T)
    is_shared = (shares > _NEGLIGIBLE) & (shares < 1 - _NEGLIGIBLE)
    ratios = np.divide(shares, 1 - shares, out=np.ones(len(shares)), where=is_shared)
    return np.eye(len(linear)) + root @ (axes * (np.sqrt(ratios) - 1)) @ axes.T @ inverse
