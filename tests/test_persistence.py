"""The warning that a HAC covariance misses too much of a variance."""

import warnings

import hard_designs
import numpy as np
import pandas as pd
import panel_designs
import pytest
from scipy import linalg, signal, stats

from sktse import FewClustersWarning, GLMSandwich, PersistenceWarning, SimulatedTwoStage
from sktse._dependence.persistence import both_sides, share_seen
from sktse._dependence.time_series import TimeSeries


def doubts(model, X, y):
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        model.set_params(n_draws=2).fit(X, y)
    return [str(w.message) for w in seen if w.category is PersistenceWarning]


def white_noise(n, seed, **settings):
    z, v, e = np.random.default_rng([n, seed]).normal(size=(3, n))
    return hard_designs.build(3 * z + v + e, 3 * z + v, z, cov_type="HAC", **settings)[:3]


@pytest.mark.parametrize(
    ("kernel", "bandwidth"),
    [("quadratic_spectral", None), ("quadratic_spectral", 12), ("bartlett", 8), ("bartlett", 60)],
)
@pytest.mark.parametrize("rho", [0, 0.9])
def test_the_share_seen_is_the_estimators_expectation(kernel, bandwidth, rho):
    n, rng = 2000, np.random.default_rng(0)
    series = TimeSeries(kernel=kernel, bandwidth=bandwidth, fixed_b=bandwidth is None)
    centre, covariance = np.eye(n) - 1 / n, linalg.toeplitz(rho ** np.arange(n))
    exact = np.sum(centre @ series._smooth(centre) * covariance) / covariance.sum()
    pairs = (hard_designs.autoregressions(rng, 2, n, rho**0.5) for _ in range(60))
    weights = series._lag_weights(n)
    found = [share_seen(weights, w * e, w, e) - both_sides(weights) / n for w, e in pairs]
    # The lesser of two noisy guesses is a little low.
    assert -0.06 < np.median(found) - exact < 0.02


def test_independent_dates_seldom_warn_however_many_they_are():
    assert sum(bool(doubts(*white_noise(n, 0))) for n in range(30, 130)) <= 3


@pytest.mark.parametrize(
    ("design", "share"),
    [
        (hard_designs.persistence_under_noise, 0.5),
        (hard_designs.seasonal_series, 0.9),
        (hard_designs.slow_error_with_no_intercept, 0.35),
    ],
)
def test_persistence_that_the_first_lag_hides_warns(design, share):
    cases = map(design, map(np.random.default_rng, range(60)))
    assert np.mean([bool(doubts(*case[:3])) for case in cases]) > share


def test_errors_that_cancel_are_no_cause_for_doubt():
    lags = {"hac_kernel": "bartlett", "hac_bandwidth": 4}

    def case(rng):
        z, (v, e) = (
            hard_designs.autoregressions(rng, 1, 80, 0.7)[0],
            np.diff(rng.normal(size=(2, 81))),
        )
        return hard_designs.build(3 * z + v + e, 3 * z + v, z, cov_type="HAC", **lags)[:3]

    assert sum(bool(doubts(*case(np.random.default_rng(seed)))) for seed in range(40)) <= 4


def test_persistence_within_units_is_covered_by_clustering_on_them():
    cases = (panel_designs.slow_units(np.random.default_rng(seed)) for seed in range(60))
    settings = {"clusters": "unit", "cov_type": "HC2", "n_draws": 2}
    bounds = np.array([m.set_params(**settings).fit(X, y).conf_int_[0] for m, X, y, *_ in cases])
    assert np.sum((bounds[:, 0] > 1) | (bounds[:, 1] < 1)) <= stats.binom.ppf(0.999, 60, 0.05)


@pytest.mark.parametrize(("n", "lags", "warns"), [(50, 3, True), (100, 20, True), (400, 4, False)])
def test_a_given_kernel_warns_if_the_series_is_short_for_it(n, lags, warns):
    found = doubts(*white_noise(n, 0, hac_kernel="bartlett", hac_bandwidth=lags))
    assert ["hac_bandwidth at their defaults" in text for text in found] == [True] * warns


def test_what_the_periods_effects_absorb_is_no_persistence():
    rng, period = np.random.default_rng(0), np.arange(2000) % 100
    trend, (z, v, e) = np.cumsum(rng.normal(size=100))[period], rng.normal(size=(3, 2000))
    X = pd.DataFrame({"d": z + v + trend, "z": z + trend, "t": period})
    model = SimulatedTwoStage(generated="d", absorb="t", clusters="t", cov_type="HAC")
    assert not doubts(model, X, X["d"] + v + e + trend)


def persistent_iv():
    rng = np.random.default_rng(0)
    z, u = signal.lfilter([0.3], [1, -0.95], rng.standard_normal((2, 400)))[:, 200:]
    X = pd.DataFrame({"d": z + 0.3 * rng.standard_normal(200), "z": z, "x": rng.random(200)})
    return X.assign(b=1.0 * (X["d"] > 0)), X["d"] + u


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"plug_in": "residual"},
        {"plug_in": "residual", "debias": "mean"},
        {"second_stage_only": "x"},
        {"generated": "b", "first_stage": GLMSandwich("probit")},
        {"generated": "b", "first_stage": GLMSandwich("probit"), "plug_in": "instrument"},
    ],
    ids=str,
)
def test_every_route_warns_of_persistence_and_the_older_filter_catches_it(options):
    roles = {"generated": "d", "instruments": "z", "controls": []} | options
    with pytest.warns(FewClustersWarning, match="so persistent") as seen:
        SimulatedTwoStage(cov_type="HAC", n_draws=100, **roles).fit(*persistent_iv())
    assert PersistenceWarning in {warning.category for warning in seen}
