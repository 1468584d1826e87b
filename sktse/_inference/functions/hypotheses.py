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
    units = np.where(distribution.spread > 0, distribution.spread, 1)
    rows = restrictions * units
    lengths = np.maximum(np.linalg.norm(rows, axis=1), 1e-300)
    rows /= lengths[:, None]
    kept = _first_independent(rows)
    if len(kept) < len(rows):
        point = np.linalg.lstsq(rows[kept], (values / lengths)[kept], rcond=None)[0]
        if not np.allclose(rows @ point, values / lengths, rtol=1e-6, atol=1e-6):
            raise ValueError(
                "The restrictions are linearly dependent, and their values contradict each other. "
                "Remove the redundant ones, or mend values."
            )
    if distribution.identities is None or not (count := len(distribution.identities)):
        return kept
    identities = distribution.identities * units
    identities /= np.linalg.norm(identities, axis=1, keepdims=True)
    free = _first_independent(np.vstack([identities, rows[kept]]))
    return [kept[j - count] for j in free if j >= count]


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
