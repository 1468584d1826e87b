"""Simultaneous bands, by the largest z statistic (Montiel Olea and Plagborg-Møller, 2019)."""

import numpy as np
from scipy import special

from ..._numerics import Array, row_chunks, square_root

_MAX_DRAWS = 100_000
_MIN_DRAWS = 10_000
_WORK = 2e9  # multiplications, which set the number of draws between those two


def pointwise_level(covariance: Array, level: float, two_sided: bool = True) -> float:
    """The level for each interval, at which they all cover at once with probability `level`.

    Each then keeps its own shape and degrees of freedom.
    """
    varies = np.diag(covariance) > 0
    if (count := int(varies.sum())) < 2:
        return level
    covariance = covariance[np.ix_(varies, varies)]
    root = square_root(covariance)
    root /= np.linalg.norm(root, axis=1, keepdims=True)
    # The seed is fixed, so that a band is the same each time it is asked for.
    rng = np.random.default_rng(0)
    largest = np.empty(int(np.clip(_WORK / count**2, _MIN_DRAWS, _MAX_DRAWS)))
    for rows in row_chunks(len(largest), count):
        scores = rng.standard_normal((rows.stop - rows.start, count)) @ root.T
        largest[rows] = (np.abs(scores) if two_sided else scores).max(axis=1)
    tail = (1 + two_sided) * special.ndtr(-np.quantile(largest, level))
    # It lies between the pointwise interval and Bonferroni's.
    return float(1 - np.clip(tail, (1 - level) / count, 1 - level))
