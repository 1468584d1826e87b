"""Swept effects, multi-way clusters and Driscoll-Kraay errors."""

import pickle

import literal
import numpy as np
import pandas as pd
import panel_designs
import pytest
import two_step_designs
from helpers import assert_same_fit, iv_data, model
from linearmodels import IV2SLS, PanelOLS
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.linear_model import Ridge
from spread import assert_unit_spread, interval_scores

from sktse import CrossFit, Estimated, PeerEffects, PredictionPowered, SimulatedTwoStage, Terms
from sktse._columns import encoding
from sktse.datasets import make_school_network

pytestmark = pytest.mark.filterwarnings("ignore::sktse.TwoStageWarning")
RNG, N = np.random.default_rng(0), 500
X, Y = iv_data(N)
X = X.assign(u=np.r_[50, 99, RNG.integers(51, size=N - 2)], t=RNG.integers(6, size=N), se=0.3)
X = X.assign(
    state=X["u"] // 3, judge=pd.Categorical(RNG.integers(5, size=N)), weight=RNG.uniform(0.5, 2, N),
    partly=X["d0"].where((X.index % 4 > 0) | (X["u"] == 50)), by_unit=np.sin(X["u"]),
)  # fmt: skip
Y = Y + X["by_unit"] + X["t"]
SCHOOLS = make_school_network(300, 4, 8, random_state=0)


def panel(*stages, **settings):
    return model(*stages, **{"instruments": ["z0", "z1"], "absorb": ["u", "t"]} | settings)


CASES = {
    "HC2": (panel(), X, Y),
    "HC1": (panel(cov_type="HC1", controls=["w0", "by_unit"]), X, Y, "weight"),
    "nested clusters": (panel(clusters="state", absorb=["u", "t", "state"]), X, Y, "weight"),
    "crossed clusters": (panel(clusters="t"), X, Y),
    "two-way": (panel(clusters=["u", "t"], instruments="judge", controls=[]), X, Y),
    "cells": (panel(absorb=["u", "judge^t"]), X, Y),
    "control function": (panel(plug_in="residual", clusters="u"), X, Y),
    "partly observed": (panel(generated="partly", missing="by_stage", debias="root"), X, Y),
    "CrossFit": (panel(CrossFit(Ridge(), controls="linear")), X, Y),
    "Estimated": (panel(Estimated("se"), instruments=None), X, Y),
    "event study": two_step_designs.staggered_adoption(RNG, 30, "t0")[:3],
    "labels": (
        PredictionPowered(predictions={"partly": "z0"}, absorb=["u", "t"]),
        X[["partly", "z0", "w0", "u", "t"]],
        Y,
    ),
    "peers": (PeerEffects(3), SCHOOLS.X, SCHOOLS.y, *SCHOOLS.fit_params.values()),
}


def both(monkeypatch, estimator, *data):
    dense = clone(estimator).fit(*data)
    monkeypatch.setattr(encoding, "_FEW_LEVELS", 0)
    return dense, clone(estimator).fit(*data)


@pytest.mark.parametrize("name", CASES)
def test_swept_effects_give_what_indicators_do(name, monkeypatch):
    dense, swept = both(monkeypatch, *CASES[name])
    assert_same_fit(swept, dense, 1e-6)
    if isinstance(dense, SimulatedTwoStage):
        new, swept = (
            CASES[name][1].iloc[2:].fillna({"partly": 0}),
            pickle.loads(pickle.dumps(swept)),
        )
        assert_allclose(swept.predict(new), dense.predict(new), atol=1e-8)
        assert swept.intercept_ == pytest.approx(dense.intercept_, abs=1e-8)


def test_a_swept_singleton_keeps_its_effect(monkeypatch):
    swept = both(monkeypatch, panel(), X, Y + 50 * (X["u"] == 99))[1]
    assert swept.predict(X)[1] == pytest.approx(Y[1] + 50)


def test_a_first_stage_still_names_every_level(monkeypatch):
    dense, swept = (fit.first_stage_ for fit in both(monkeypatch, *CASES["HC2"]))
    assert list(swept.coef_names_) == list(dense.coef_names_)
    assert_allclose([*swept.coef_, swept.intercept_], [*dense.coef_, dense.intercept_], atol=1e-9)


def test_a_poisson_control_function_has_the_stacked_sandwich():
    fit, X, y, *_ = panel_designs.poisson_panel(np.random.default_rng(0), 160)
    kept = np.bincount(X["unit"], y)[X["unit"]] > 0
    X, y = X[kept], y[kept]
    unit = pd.factorize(X["unit"])[0]
    effects = np.eye(unit.max() + 1)[unit]
    within = X[["d", "z", "w"]].to_numpy() - X[["d", "z", "w"]].groupby(unit).transform("mean")
    d, z = within["d"].to_numpy(), within[["z", "w"]].to_numpy()

    def means(params):
        x = np.c_[X[["d", "w"]], d - z @ params[3:]]
        shares = np.exp(x @ params[:3])
        return x, shares * (y @ effects / (shares @ effects))[unit]

    def moments(params):
        x, mean = means(params)
        return effects.T @ np.c_[x * (y - mean)[:, None], z * x[:, 2:]]

    fit.set_params(cov_type="HC0", random_state=0).fit(X, y)
    params = np.r_[fit.coef_, np.linalg.lstsq(z, d, rcond=None)[0]]
    assert_allclose(moments(params).sum(axis=0), 0, atol=1e-7)
    expected = np.sqrt(np.diag(literal.stacked_sandwich(moments, params)))
    assert_allclose(fit.stderr_, expected[:3], rtol=0.02)
    assert_allclose(fit.predict(X), means(params)[1])
    with pytest.raises(ValueError, match="'unit' has categories that fit did not see"):
        fit.predict(X.assign(unit=-1))


def test_more_levels_than_could_be_columns():
    fit, X, y, *_ = panel_designs.workers_and_firms(np.random.default_rng(0), 16_000, 1600)
    fit.fit(X, y)
    assert abs(fit.debiased_coef_[0] - 1) < 4 * fit.stderr_[0] < 0.05
    assert 0 < fit.diagnostics_.leverage_error < 0.02
    with pytest.raises(ValueError, match="categories"):
        fit.set_params(plug_in=Terms("d * d_residual")).fit(X, y)


def test_two_way_errors_are_linearmodels():
    fit, X, y, *_ = panel_designs.two_ways(np.random.default_rng(0))
    theirs = IV2SLS(y, X[["w"]].assign(one=1.0), X["d"], X["z"])
    theirs = theirs.fit(cov_type="clustered", clusters=X[["a", "b"]])
    assert fit.set_params(cov_type="HC0").fit(X, y).stderr_[0] == pytest.approx(
        theirs.std_errors["d"]
    )


def test_driscoll_kraay_errors_are_linearmodels():
    fit, X, y, *_ = panel_designs.common_shocks(np.random.default_rng(0), 20, 400)
    fit.set_params(hac_kernel="bartlett", hac_bandwidth=4).fit(X, y)
    frame = X.assign(y=y).set_index(["unit", "period"])
    fitted = frame["d"] - PanelOLS(frame["d"], frame[["z", "w"]], entity_effects=True).fit().resids
    outcome = frame["y"] - fit.coef_[0] * (frame["d"] - fitted)
    theirs = PanelOLS(outcome, frame[["w"]].assign(d=fitted), entity_effects=True)
    theirs = theirs.fit(cov_type="kernel", bandwidth=4)
    assert_allclose(fit.stderr_, theirs.std_errors[["d", "w"]], rtol=0.015)
    months = pd.period_range("1980-01", periods=400, freq="M").strftime("%b %Y")[X["period"]]
    assert_allclose(clone(fit).fit(X.assign(period=months), y).stderr_, fit.stderr_)


def test_a_negative_two_way_variance_is_not_taken_for_weakness():
    for seed in range(80):
        fit, X, y, *_ = panel_designs.weighted_two_ways(np.random.default_rng(seed))
        X["d"] += 3 * X["z"]
        assert np.isfinite(fit.set_params(n_draws=20).fit(X, y + 3 * X["z"]).conf_int_).all(), seed
        assert np.isfinite(fit.conventional_stderr_).all()


def test_a_short_panels_driscoll_kraay_interval_covers():
    covered = []
    scores = []
    for seed in range(200):
        fit, X, y, *_ = panel_designs.common_shocks(np.random.default_rng(seed), 20, 32, 0.7)
        low, high = fit.set_params(n_draws=20).fit(X, y).conf_int_[0]
        covered.append(low < 1 < high)
        if np.isfinite(high - low):
            scores.append(interval_scores(fit.debiased_coef_[0], 1, low, high))
    assert np.mean(covered) > 0.95 - 3 * np.sqrt(0.95 * 0.05 / 200)
    assert_unit_spread(scores, low=0.7, high=0.9)  # a wide t interval, as the tails are heavy
