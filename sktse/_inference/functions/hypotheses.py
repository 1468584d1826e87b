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
    estimates, weights = distribution.for_test(weights, values[kept])
    statistic, pvalue = estimates.wald(weights, values[kept])
    return statistic, len(kept), pvalue


def _independent(distribution: JointDistribution, restrictions: Array, values: Array) -> list[int]:
    """The restrictions that follow neither from earlier ones, nor from the fit's identities."""
    identities = distribution.identities
    if identities is None:
        identities = restrictions[:0]
    constants = identities @ np.nan_to_num(distribution.estimates.plug_in)
    units = np.where(distribution.spread > 0, distribution.spread, 1)
    rows = np.vstack([identities, restrictions]) * units
    lengths = np.maximum(np.linalg.norm(rows, axis=1), 1e-300)
    rows /= lengths[:, None]
    targets = np.r_[constants, values] / lengths

    kept = list(range(len(rows)))
    while kept:
        left = np.zeros(len(kept))
        diagonal = np.abs(np.diag(np.linalg.qr(rows[kept].T, mode="r")))
        left[: len(diagonal)] = diagonal
        if (left > _DEPENDENT).all():
            break
        del kept[int(np.argmax(left <= _DEPENDENT))]
    if len(kept) < len(rows):
        point = np.linalg.lstsq(rows[kept], targets[kept], rcond=None)[0]
        if not np.allclose(rows @ point, targets, rtol=1e-6, atol=1e-6):
            raise ValueError(
                "The restrictions are linearly dependent, and their values contradict each other. "
                "Remove the redundant ones, or mend values."
            )
    return [j - len(identities) for j in kept if j >= len(identities)]
