"""Estimates, errors, intervals and p-values of linear combinations."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._numerics import Array
from ..intervals.estimates import Estimates
from .joint_distribution import JointDistribution

_ROUNDING = 1e-7


class Inferred(NamedTuple):
    """Each is of shape (n_estimates,)."""

    plug_in: Array
    debiased: Array
    stderr: Array
    lower: Array
    upper: Array
    pvalue: Array

    @classmethod
    def of(cls, estimates: Estimates, level: float) -> "Inferred":
        return cls(
            plug_in=estimates.plug_in,
            debiased=estimates.debiased,
            stderr=estimates.stderr(level),
            lower=estimates.bound((1 - level) / 2, "debiased"),
            upper=estimates.bound((1 + level) / 2, "debiased"),
            pvalue=estimates.pvalues(level),
        )


@dataclass(frozen=True)
class Combination:
    """A value whose error is `weights` times the estimates' errors, plus any that is given."""

    weights: Array
    plug_in: float
    debiased: float
    drawn_errors: Array | None = None  # one for each of the debiased draws
    variance: float = 0.0  # of an independent error

    @classmethod
    def of(cls, weights: Array, estimates: Estimates) -> "Combination":
        """`weights @ θ` itself."""
        used = weights != 0
        plug_in = float(weights[used] @ estimates.plug_in[used])
        return cls(weights, plug_in, float(weights[used] @ estimates.debiased[used]))


class Marginal(NamedTuple):
    """A combination, as a multiple of one parameter of some estimates."""

    combination: Combination
    estimates: Estimates
    position: int = 0
    scale: float = 1.0


def marginal_of(distribution: JointDistribution, combination: Combination) -> Marginal:
    """A multiple of one coefficient has that one's own interval, whatever kind it is."""
    distribution, weights = distribution.within(combination.weights[None])
    estimates = distribution.estimates
    spread = distribution.spread
    sizes = np.abs(weights[0]) * spread
    used = np.flatnonzero(weights[0])
    variance = weights[0, used] @ distribution.covariance[np.ix_(used, used)] @ weights[0, used]
    # Numerical slopes are seldom exactly zero, or exactly one.
    weights = np.where(sizes >= _ROUNDING * np.sqrt(max(variance, 0)), weights, 0)
    is_plain = combination.drawn_errors is None and not combination.variance
    if is_plain and np.count_nonzero(weights) == 1:
        j = int(np.abs(weights).argmax())
        scale = 1.0 if np.isclose(weights[0, j], 1, rtol=1e-6) else weights[0, j]
        multiple = scale * estimates.debiased[j]
        if np.isclose(combination.debiased, multiple, rtol=1e-6, atol=1e-6 * sizes[j]):
            return Marginal(combination, estimates, j, scale)

    combined = distribution.combined(weights)
    first = np.arange(len(combined.names)) == 0
    combined = combined.shifted(first * (combination.debiased - combined.debiased[0]))
    if combination.drawn_errors is not None:
        errors = combined.debiased_errors + np.outer(combination.drawn_errors, first)
        combined = replace(combined, debiased_errors=errors)
    if combination.variance:
        combined = combined.raised(np.diag(first * combination.variance))
    return Marginal(combination, combined)


def infer_marginals(marginals: Sequence[Marginal], level: float) -> Inferred:
    tables: dict[int, Array] = {}  # many share their estimates
    rows = []
    for combination, estimates, position, scale in marginals:
        if id(estimates) not in tables:
            tables[id(estimates)] = np.column_stack(Inferred.of(estimates, level))
        _, debiased, stderr, *ends, pvalue = tables[id(estimates)][position]
        lower, upper = sorted(scale * end for end in ends)
        plug_in = combination.plug_in
        rows.append([plug_in, scale * debiased, abs(scale) * stderr, lower, upper, pvalue])
    return Inferred(*np.reshape(rows, (-1, len(Inferred._fields))).T)
