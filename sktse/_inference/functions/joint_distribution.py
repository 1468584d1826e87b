"""What a fit keeps of its estimates' joint distribution."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from ..._dependence import DominantUnits, Freedom, interpolate
from ..._numerics import Array, positive_part, square_root
from ..._storage import record
from ..intervals.estimates import Estimates


@record("joint distribution")
@dataclass(frozen=True)
class JointDistribution:
    """Any combination of the estimates gets what it would have had as a coefficient.

    A floor for each variance is no covariance matrix: where estimates are nearly collinear, as
    with calendar years, it would swamp their combinations. So a combination starts from the
    `unfloored` estimates, and gets floors of its own.
    """

    estimates: Estimates
    dominant: DominantUnits | None = None  # releases before 0.4 kept none, nor what follows
    floor: Array | None = None  # as in `Linearisation`
    shortfalls: list[Array] = field(default_factory=list)  # as in `Freedom`
    unfloored: Estimates | None = None
    identities: Array | None = None  # as in `Linearisation`
    medians: tuple[Array, Array] | None = None  # as in `Refinement`

    @cached_property
    def covariance(self) -> Array:
        """Of the debiased estimates. It is finite even where their intervals are not."""
        covariance = self.estimates.covariance_of()
        if self.unfloored is None:
            return covariance
        gaps = self.shortfalls if self.floor is None else [self.floor, *self.shortfalls]
        return raised_to(self.unfloored.covariance_of(), np.abs(np.diag(covariance)), gaps)

    @cached_property
    def unfloored_covariance(self) -> Array:
        """No floor blurs how the estimates move together."""
        return self.covariance if self.unfloored is None else self.unfloored.covariance_of()

    @property
    def spread(self) -> Array:
        """The finite standard errors."""
        return np.sqrt(np.abs(np.diag(self.covariance)))

    def widened(self, covariance: Array, rng: np.random.Generator) -> Self:
        """With an independent source of error added."""
        estimates = self.estimates.widened(covariance, rng)
        unfloored = self.unfloored and self.unfloored.widened(covariance, rng)
        return replace(self, estimates=estimates, unfloored=unfloored)

    def within(self, weights: Array) -> tuple["JointDistribution", Array]:
        """The smallest fit with all that `weights` combine, and the weights on its estimates."""
        return self, weights

    def freedom(self, weights: Array) -> Freedom:
        """Of each row of `weights @ θ`."""
        estimates = self.estimates
        variances = self.spread**2
        inverse = (self.dominant or DominantUnits()).inverse_df(weights, variances, estimates.df)
        overlap = estimates.overlap
        if overlap is not None:
            overlap = interpolate(weights, variances, overlap)
        with np.errstate(divide="ignore"):
            return Freedom(1 / inverse, overlap)

    def combined(self, weights: Array) -> Estimates:
        """Estimates that begin with those of `weights @ θ`."""
        combined = (self.unfloored or self.estimates).combined(weights, self.freedom(weights))
        if self.medians is not None:  # a sum's median is not the sum of the medians
            of_estimates, of_errors = (
                np.median(draws @ weights.T, axis=0) for draws in self.medians
            )
            errors = combined.debiased_errors + of_estimates - of_errors
            combined = replace(combined, debiased_errors=errors)
        return self._floored(combined, weights)

    def wald(self, restrictions: Array, values: Array) -> tuple[float, float]:
        """As `Estimates.wald`, with the restrictions' own floors and degrees of freedom."""
        # Floors on single estimates hide how they move together, unless they only stretch draws.
        adds_floors = self.unfloored is not None and (
            self.estimates.is_closed_form or bool(self.shortfalls)
        )
        is_selection = (np.count_nonzero(restrictions, axis=1) == 1).all()
        if is_selection and (len(restrictions) == 1 or not adds_floors):
            return self.estimates.wald(restrictions, values)
        combined = self.combined(restrictions)
        return combined.wald(np.eye(len(restrictions), len(combined.names)), values)

    def added_covariance(self, weights: Array) -> Array:
        """What brings `weights @ θ` up to its floors, in every direction."""
        covariance = weights @ self.unfloored_covariance @ weights.T
        shortfalls = [weights @ gap @ weights.T for gap in self.shortfalls]
        metric = sum(covariance + gap for gap in shortfalls) if shortfalls else covariance

        def excess(gap: Array) -> Array:
            return np.maximum(gap, 0) if len(gap) == 1 else positive_part(gap, np.asarray(metric))

        added = np.zeros(covariance.shape)
        for gap in shortfalls:
            added += excess(gap - added)
        return added if self.floor is None else added + excess(weights @ self.floor @ weights.T)

    def _floored(self, combined: Estimates, weights: Array) -> Estimates:
        if self.unfloored is None:
            return combined
        return combined.raised(
            np.pad(self.added_covariance(weights), (0, len(combined.names) - len(weights)))
        )


def raised_to(covariance: Array, variances: Array, gaps: Sequence[Array]) -> Array:
    """The covariance with this diagonal. What is added is correlated as the `gaps` are."""
    shape = np.zeros(covariance.shape)
    for root in map(square_root, gaps):
        shape += root @ root.T
    added = np.maximum(variances - np.diag(covariance), 0)
    factors = np.sqrt(added / np.where(np.diag(shape) > 0, np.diag(shape), np.inf))
    out = covariance + shape * np.outer(factors, factors)
    out += np.diag(added * (factors == 0))
    scale = np.sqrt(variances / np.maximum(np.diag(out), 1e-300))
    return out * np.outer(scale, scale)
