import numpy as np
import pandas as pd
import pytest
import two_step_designs as designs
from numpy.testing import assert_allclose
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression

from sktse import (
    Bootstrap,
    DataWarning,
    FirstStageWarning,
    GLMSandwich,
    OLSSandwich,
    PropensityWeights,
    SimulatedTwoStage,
)

pytestmark = pytest.mark.filterwarnings("error::sktse.TwoStageWarning")


def case(**settings):
    return designs.weights(np.random.default_rng(0), 400, n_draws=100, **settings)[:3]


def test_statas_teffects_ipw(shared_file):
    data = pd.read_csv(shared_file("cattaneo2.csv"))
    X = data[["mbsmoke", "mmarried", "mage", "mage2", "fbaby", "medu"]]
    model = SimulatedTwoStage(GLMSandwich("probit"), plug_in=PropensityWeights(), cov_type="HC0")
    model.fit(X, data["bweight"])
    assert model.coef_[0] == pytest.approx(-230.68864, abs=1e-4)
    assert model.stderr_[0] == pytest.approx(25.81524, rel=0.01)


def test_the_report_of_balance_and_overlap():
    model, X, y = case(estimand="att")
    report, d = model.fit(X, y).plug_in_, X["d"] == 1
    p, x = model.first_stage_.predict(X.drop(columns="d")), X["x0"]
    odds, spread = (p / (1 - p))[~d], np.sqrt((x[d].var(ddof=0) + x[~d].var(ddof=0)) / 2)
    gaps = x[d].mean() - np.array([x[~d].mean(), np.average(x[~d], weights=odds)])
    assert_allclose(report.balance_.loc["x0"], gaps / spread)
    assert_allclose(report.overlap_["effective_rows"], [odds.sum() ** 2 / (odds @ odds), d.sum()])
    assert "Balance" in str(model.summary())
    assert not hasattr(model.plug_in, "balance_")


def test_overlap_weights_balance_a_logits_columns_exactly():
    model, X, y = case(estimand="overlap", selection=3)
    assert_allclose(model.fit(X, y).plug_in_.balance_["weighted"], 0, atol=1e-8)


@pytest.mark.parametrize("stage", [None, OLSSandwich()])
def test_a_randomised_treatment_is_not_a_weak_instrument(stage):
    model, X, y = case(selection=0, first_stage=stage)
    X["d"] = np.where(X["d"], "treated", "control")
    assert np.isfinite(model.fit(X, y).conf_int_).all()
    assert model.diagnostics_.strength is model.diagnostics_.first_stage_f is None


def test_poor_overlap_warns():
    model, X, y = case(selection=3)
    with pytest.warns(FirstStageWarning, match="overlap poorly.*'overlap'"):
        model.fit(X, y)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"first_stage": RandomForestClassifier()}, "model of the outcome"),
        ({"first_stage": Bootstrap(LogisticRegression())}, "C=np.inf"),
        ({"plug_in": PropensityWeights("atu")}, "estimand must be"),
        ({"generated": "x0", "first_stage": OLSSandwich()}, "one treatment"),
        ({"first_stage": OLSSandwich()}, "chance of treatment of"),
    ],
)
def test_refusals(settings, message):
    model, X, y = case(selection=3)
    with pytest.raises(ValueError, match=message):
        model.set_params(**settings).fit(X, y)


def test_a_level_that_sounds_untreated_warns():
    model, X, y = case()
    with pytest.warns(DataWarning, match="'untreated', is taken as the treated"):
        model.fit(X.assign(d=np.where(X["d"], "treated", "untreated")), y)


def test_many_covariates_do_not_widen_the_interval():
    model, X, y, *_ = designs.weights_with_many_covariates(np.random.default_rng(0))
    assert model.fit(X, y).debiased_coef_ == model.coef_
    assert (
        np.ptp(model.conf_int_) < 1.25 * 3.92 * model.set_params(cov_type="HC0").fit(X, y).stderr_
    )
