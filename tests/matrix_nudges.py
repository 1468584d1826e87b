"""Covariances from refits at nudged weights, which need no formula of any stage."""

from dataclasses import replace

import numpy as np
from matrix import BANDWIDTH
from sklearn.base import clone

from sktse import Posterior

NUDGE = 1e-5


def nudged_covariance(spelling, coef, correction=1):
    """The textbook's covariance of `coef`, under the spelling's own dependence.

    The `correction` multiplies the part that comes from these rows.
    """
    frame = spelling.frame
    ways = list(np.atleast_1d(spelling.options.get("clusters") or "row"))
    units = frame.groupby(ways).ngroup().to_numpy()
    influence = _slopes_in_weights(spelling, coef, units)
    if spelling.options.get("cov_type") == "HAC":
        dates = np.arange(len(influence))
        lags = np.abs(dates[:, None] - dates)
        kernel = np.maximum(1 - lags / (BANDWIDTH + 1), 0)
    else:
        labels = frame[ways].groupby(units).first().to_numpy()
        kernel = (labels[:, None] == labels).any(axis=2)
    from_rows = correction * influence.T @ kernel @ influence
    return from_rows + _covariance_from_other_data(spelling, coef)


def _estimate(spelling):
    return spelling.but(n_draws=2).fit()[0].coef_


def _slopes_in_weights(spelling, coef, units):
    """Of `coef_` in each unit's weight, shape (n_units, n_coefficients)."""
    frame = spelling.frame
    weights = frame["weight"] if spelling.is_weighted else np.ones(len(frame))

    def refit(factors):
        return _estimate(
            replace(spelling, frame=frame.assign(weight=weights * factors), is_weighted=True)
        )

    nudged = [refit(1 + NUDGE * (units == unit)) for unit in np.unique(units)]
    return (np.array(nudged) - coef) / NUDGE


def _covariance_from_other_data(spelling, coef):
    """No row's weight moves an estimate that was given, so it is nudged itself."""
    stage = spelling.options["first_stage"]
    if not isinstance(stage, Posterior):
        return 0
    steps = NUDGE * np.linalg.cholesky(stage.covariance).T
    stages = [clone(stage).set_params(estimate=stage.estimate + step) for step in steps]
    nudged = np.array([_estimate(spelling.but(first_stage=moved)) for moved in stages])
    slopes = (nudged - coef) / NUDGE
    return slopes.T @ slopes
