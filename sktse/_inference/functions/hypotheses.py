"""Joint tests of linear restrictions, which count only those that are independent."""

import numpy as np

from ..._numerics import Array
from .joint_distribution import JointDistribution

_DEPENDENT = 1e-9  # of a restriction's length, what the earlier ones leave


def joint_test(
    distribution: JointDistribution, restrictions: Array, values: Array
) -> tuple[float, int, float]:
    """The χ² statistic of restrictions @ θ = values, their rank, and the p-value."""
    kept = _independent(distribution, restrictions, values)
    if not kept:
        return 0.0, 0, 1.0
    distribution, weights = distribution.within(restrictions[kept])
    statistic, pvalue = distribution.wald(weights, values[kept])
    return statistic, len(kept), pvalue


def _independent(distribution: JointDistribution, restrictions: Array, values: Array) -> list[int]:
    """The restrictions that follow neither from earlier ones, nor from the fit's identities."""
    units = np.where(distribution.spread > 0, distribution.spread, 1)
    kept = _without_redundant(restrictions * units, values)
    if kept is None:
        raise ValueError(
            "The restrictions are linearly dependent, and their values contradict each other. "
            "Remove the redundant ones, or mend values."
        )
    identities = distribution.identities
    if identities is None or not (count := len(identities)):
        return kept
    estimates = distribution.estimates
    point = np.where(np.isnan(estimates.plug_in), estimates.debiased, estimates.plug_in)
    rows = np.vstack([identities, restrictions[kept]]) * units
    free = _without_redundant(rows, np.r_[identities @ point, values[kept]])
    # Values that go against an identity do not follow from it, so they are all tested.
    return kept if free is None else [kept[j - count] for j in free if j >= count]


def _without_redundant(rows: Array, values: Array) -> list[int] | None:
    """The equations that follow from no earlier ones. None if they cannot all hold."""
    lengths = np.maximum(np.linalg.norm(rows, axis=1), 1e-300)
    rows = rows / lengths[:, None]
    values = values / lengths
    kept = _first_independent(rows)
    if len(kept) == len(rows):
        return kept
    point = np.linalg.lstsq(rows[kept], values[kept], rcond=None)[0]
    return kept if np.allclose(rows @ point, values, rtol=1e-6, atol=1e-6) else None


def _first_independent(rows: Array) -> list[int]:
    """Of rows of length one or zero, those that are no combination of earlier ones."""
    kept = list(range(len(rows)))
    while kept:
        left = np.zeros(len(kept))
        diagonal = np.abs(np.diag(np.linalg.qr(rows[kept].T, mode="r")))
        left[: len(diagonal)] = diagonal
        if (left > _DEPENDENT).all():
            break
        del kept[int(np.argmax(left <= _DEPENDENT))]
    return kept
