"""The covariance between fits, from their rows' influence.

Each fit's influence is first scaled to its own covariance, which may count more than a sandwich.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple, cast

import numpy as np
from scipy import linalg

from ..._dependence import Dependence, DominantUnits, Term
from ..._numerics import Array, matching_map, square_root, standard_normals, whitening
from ..intervals.estimates import Estimates, in_order_of
from ..intervals.inversion import InvertedEstimates
from ..intervals.simulated_cdf import SimulatedCDF, normal_scores, t_cdf
from ..linearisation import Influence, stack
from ..refinements import InvertedScore
from ..solution import Solution
from .joint_distribution import raised_to
from .stacked import StackedDistribution, StackedEstimates

_ROUNDING = 1e-10


class _Errors(NamedTuple):
    """Some of a fit's errors, one for each of its estimates."""

    fit: int
    influence: Influence
    covariance: Array
    driver: int = -1  # if they are a d_j of `StackedDistribution`, θ_j's place in the fit


@dataclass(frozen=True)
class JoinedFits:
    """Fits on rows of one X. `dependence` is that of the rows which any of them `used`."""

    solutions: Sequence[Solution]
    positions: Sequence[Array]  # of each one's rows in X
    dependence: Dependence
    used: Array

    @cached_property
    def order(self) -> Array:
        """From the fits' parameters, laid end to end, to all coefficients and then intercepts."""
        each = [solution.estimates for solution in self.solutions]
        is_intercept = [np.arange(len(part.names)) >= part.n_coefficients for part in each]
        return np.argsort(np.concatenate(is_intercept), kind="stable")

    @cached_property
    def places(self) -> list[Array]:
        """Of each fit's parameters, in that order."""
        edges = np.cumsum([len(solution.fit.names) for solution in self.solutions])
        return np.split(np.argsort(self.order), edges[:-1])

    def conventional(self, covariances: Sequence[Array]) -> Array:
        """The textbook's joint covariance, given each fit's."""
        errors = [
            _Errors(j, solution.fit.raw_influence, covariance)
            for j, (solution, covariance) in enumerate(
                zip(self.solutions, covariances, strict=True)
            )
        ]
        dependence = self.dependence.textbook(np.ones(self.used.sum()))
        joint, _ = _scaled(errors, Influence.of(self._rows(errors), dependence))
        return joint[np.ix_(self.order, self.order)]

    def distribution(self, names: list[str], methods: Sequence[object]) -> StackedDistribution:
        """`names` are those of the fits' parameters, laid end to end.

        Fits whose `methods` are equal treat the first stage's noise alike.
        """
        parts = [solution.distribution for solution in self.solutions]
        count = len(self.order)
        errors = list(map(self._errors, range(len(parts))))
        slopes = [slope for j in range(len(parts)) for slope in self._slopes(j)]
        rows = self._rows(errors + slopes)
        scores, scaling = _scaled(errors + slopes, Influence.of(rows, self.dependence))
        order = np.r_[self.order, count : len(scores)]
        scores = scores[np.ix_(order, order)]
        drivers = [np.full(len(d.covariance), self.places[d.fit][d.driver]) for d in slopes]

        unfloored = scores[:count, :count]
        scaled_rows = rows[:, :count] @ scaling[self.order, :count].T
        shortfalls = list(self.dependence.shortfalls(Term.of(scaled_rows)))
        variances = np.concatenate([part.spread**2 for part in parts])[self.order]
        estimates = self._estimates(names, raised_to(unfloored, variances, shortfalls))
        nothing = np.zeros(0, dtype=int)
        return StackedDistribution(
            estimates,
            dominant=DominantUnits(),
            floor=self._second_order(unfloored, methods),
            shortfalls=shortfalls,
            unfloored=replace(estimates, covariance=unfloored),
            identities=self._identities(rows[:, :count]),
            parts=parts,
            places=self.places,
            shared=self._shared_units([each.influence for each in errors]),
            roots=np.concatenate([_root(part.estimates) for part in parts])[self.order],
            score_covariance=scores,
            drivers=np.concatenate([nothing, *drivers]),
            driven=np.concatenate([nothing, *(self.places[d.fit] for d in slopes)]),
        )

    def _errors(self, j: int) -> _Errors:
        """A floor from the model moves with the other fits as the rest does."""
        solution = self.solutions[j]
        part = solution.distribution
        covariance = part.unfloored_covariance
        if part.floor is not None:
            variances = np.abs(np.diag(covariance)) + np.maximum(np.diag(part.floor), 0)
            covariance = raised_to(covariance, variances, [part.floor])
        return _Errors(j, cast(Callable[[], Influence], solution.fit.influence)(), covariance)

    def _slopes(self, j: int) -> list[_Errors]:
        score = self.solutions[j].refinement
        if not isinstance(score, InvertedScore):
            return []
        inversion = score.inversion
        contrasts = np.eye(len(inversion.blocks))
        return [
            _Errors(j, score.influence(contrasts[k]), inversion.blocks[k, k], driver)
            for k, driver in enumerate(inversion.driving.tolist(), 1)
        ]

    def _rows(self, errors: list[_Errors]) -> Array:
        return stack([(each.influence, self.positions[each.fit]) for each in errors], self.used)

    def _second_order(self, covariance: Array, methods: Sequence[object]) -> Array:
        """A floor for the gap between estimators that agree to first order, such as LIML and IV.

        They differ in what they make of the first stage's noise, which no influence shows. So that
        noise's share of each one's variance may not move with the other's at all.
        """
        kept = [np.sqrt(np.clip(1 - solution.noise_share, 0, 1)) for solution in self.solutions]
        gap = np.zeros(covariance.shape)
        for a, b in product(range(len(kept)), repeat=2):
            if methods[a] != methods[b]:
                block = np.ix_(self.places[a], self.places[b])
                gap[block] = (kept[a] * kept[b] - 1) * covariance[block]
        return gap

    def _identities(self, rows: Array) -> Array:
        """Each fit's, and those across fits that no row has influence on, as with shares of one."""
        known = [solution.distribution.identities for solution in self.solutions]
        empty = [np.zeros((0, len(places))) for places in self.places]
        within = linalg.block_diag(
            *(e if k is None else k for k, e in zip(known, empty, strict=True))
        )
        gram = rows.T @ rows
        edges = np.cumsum([0, *map(len, self.places)])
        inverses = [whitening(gram[b, b], _ROUNDING)[1] for b in map(slice, edges, edges[1:])]
        inverse = linalg.block_diag(*inverses)
        whitened = rows @ inverse.T
        values, vectors = np.linalg.eigh(whitened.T @ whitened)
        return np.vstack([within, vectors.T[values < _ROUNDING] @ inverse])[:, self.order]

    def _shared_units(self, influences: list[Influence]) -> Array:
        """`StackedDistribution.shared`, from the rows' weights in each fit's first estimate."""
        units, n_units = self.dependence.units(int(self.used.sum()))
        places = np.cumsum(self.used) - 1
        shares = np.zeros((len(influences), n_units))
        for j, influence in enumerate(influences):
            squares = sum(term.matrix.dot(readout[0]) ** 2 for term, readout in influence.parts)
            shares[j] = np.bincount(units[places[self.positions[j]]], squares, n_units)
        shares /= np.maximum(np.linalg.norm(shares, axis=1, keepdims=True), 1e-300)
        return shares @ shares.T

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


def _scaled(errors: list[_Errors], influence: Influence) -> tuple[Array, Array]:
    """The joint covariance that has each one's own block, and the map that scales it so."""
    linear = influence.covariance()
    edges = np.cumsum([0, *(len(each.covariance) for each in errors)])
    pairs = list(zip(map(slice, edges, edges[1:]), errors, strict=True))
    scaling = linalg.block_diag(*(matching_map(linear[b, b], e.covariance) for b, e in pairs))
    joint = scaling @ linear @ scaling.T
    for block, each in pairs:
        joint[block, block] = each.covariance
    return joint, scaling


def _root(estimates: Estimates) -> Array:
    is_inverted = isinstance(estimates, InvertedEstimates)
    return cast(InvertedEstimates, estimates).inversion.root if is_inverted else estimates.debiased
