"""Checks of a claimed error against the spread of estimates over samples.

They need fewer samples to fail than a count of the intervals that cover, which sees only the tails.
"""

import numpy as np
from scipy import stats

# The mean of a standard normal's absolute value, and its standard deviation over that mean.
MEAN_SIZE = np.sqrt(2 / np.pi)
RELATIVE_SPREAD = np.sqrt(np.pi / 2 - 1)


def interval_scores(estimates, truth, lower, upper):
    """Each error in the standard errors that its 95% interval implies, on the truth's side."""
    errors = np.asarray(estimates - truth)
    reach = np.where(errors > 0, estimates - lower, upper - estimates)
    return stats.norm.ppf(0.975) * errors / reach


def assert_unit_spread(scores, low=0.9, high=1.0, name=""):
    """Errors over their claimed size have a spread within three Monte Carlo errors of a range.

    It is measured by the mean absolute value, on which one wild sample weighs less.
    """
    spread = np.mean(np.abs(scores)) / MEAN_SIZE
    margin = 3 * RELATIVE_SPREAD / np.sqrt(np.size(scores))
    assert low * (1 - margin) < spread < high * (1 + margin), f"{name}: {spread:.2f}"
