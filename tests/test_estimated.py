"""`Estimated`, `Parameter`, and a first stage for each column."""

import pickle
import warnings

import literal
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import two_step_designs as designs
from helpers import assert_same_fit, iv_data, model
from numpy.testing import assert_allclose

from sktse import (
    Bootstrap,
    Estimated,
    FirstStageWarning,
    OLSSandwich,
    Parameter,
    SimulatedTwoStage,
    Terms,
    WeakIdentificationWarning,
)

pytestmark = pytest.mark.filterwarnings("error::sktse.TwoStageWarning")


def case(design, **settings):
    fit, X, y, *_ = design(np.random.default_rng(0), **settings)
    return fit.set_params(random_state=0), X, y


def test_body_mass_on_itself(shared_file):
    data = pd.read_csv(shared_file("mr_bmi_bmi.csv"))
    fit = SimulatedTwoStage(Estimated("sx"), designs.NO_INTERCEPT)
    fit.fit(data[["bx", "sx"]], data["by"], data["sy"] ** -2)
    assert fit.coef_[0] == pytest.approx(0.92727, abs=5e-6)
    assert fit.debiased_coef_[0] == pytest.approx(1.007, abs=0.002)
    assert fit.stderr_[0] == pytest.approx(0.016, abs=0.001)


def test_an_interaction_has_the_root_and_sandwich_of_the_corrected_moments():
    fit, X, y = case(designs.estimated_regressor, n=5000)
    fit.set_params(plug_in=Terms("d * w"), cov_type="HC0").fit(X, y)
    x = np.c_[X["d"], X["w"], X["d"] * X["w"], np.ones(5000)]
    noise = X[["stderr"]].to_numpy() * np.c_[x[:, 3], 0 * y, X["w"], 0 * y]
    root = np.linalg.solve(x.T @ x - noise.T @ noise, x.T @ y)

    def moments(params):
        return x * (y - x @ params)[:, None] + noise * (noise @ params)[:, None]

    assert_allclose(fit.debiased_coef_, root[:3], atol=0.002)
    expected = np.sqrt(np.diag(literal.stacked_sandwich(moments, root)))
    assert_allclose(fit.stderr_, expected[:3], rtol=0.01)


def test_exact_values_give_least_squares():
    fit, X, y = case(designs.estimated_regressor)
    theirs = sm.OLS(y, sm.add_constant(X[["d", "w"]])).fit(cov_type="HC2")
    fit = pickle.loads(pickle.dumps(fit.fit(X.assign(stderr=0), y)))
    assert_allclose([fit.debiased_coef_, fit.stderr_], [theirs.params[1:], theirs.bse[1:]])
    assert_allclose(fit.predict(X), theirs.fittedvalues)


def test_a_posteriors_noise_is_counted_once():
    (exact, X, y), drawn = (
        case(designs.estimated_regressor),
        case(designs.posterior_of_a_regressor)[0],
    )
    assert_allclose(drawn.fit(X, y).stderr_, exact.fit(X, y).stderr_, rtol=0.1)
    assert_allclose(drawn.debiased_coef_, exact.debiased_coef_, atol=0.01)
    spread = sm.OLS(y, sm.add_constant(X[["d", "w"]])).fit(cov_type="HC2").bse["d"]
    assert np.ptp(drawn.conf_int(method="normal")[0]) / 3.92 == pytest.approx(spread, rel=0.05)


def test_shared_estimates_need_clusters():
    fit, X, y = case(designs.value_added, clusters=None)
    with pytest.warns(FirstStageWarning, match="Rows share their estimates of 'd'"):
        fit.fit(X, y)


@pytest.mark.parametrize(
    "settings", [{"reliability": 0.02}, {"second_stage": designs.LOGIT, "reliability": 0.5}]
)
def test_too_much_noise_warns_without_a_word_of_instruments(settings):
    fit, X, y = case(designs.estimated_regressor, **settings)
    with pytest.warns(WeakIdentificationWarning) as seen:
        fit.set_params(n_draws=100).fit(X, y)
    assert "instrument" not in str(seen[0].message)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"first_stage": Estimated("w")}, "'w' are negative"),
        ({"first_stage": Estimated(["stderr", "w"])}, "a stderr column for each of 'd'"),
        ({"instruments": "w"}, "takes no instruments"),
        ({"plug_in": "residual"}, "has only estimates"),
        ({"first_stage": [None, None]}, "2 stage.* for 1 generated"),
        (
            {"first_stage": [Bootstrap(OLSSandwich(), 5), None], "generated": ["d", "w"]},
            "cannot be drawn together",
        ),
        ({"first_stage": Parameter(estimate=[1], covariance=1)}, "start is a dict"),
        (
            {"first_stage": Parameter(estimate={"a": 1}, covariance=1), "generated": "d"},
            "Leave out",
        ),
    ],
)
def test_refusals(settings, message):
    fit, X, y = case(designs.estimated_regressor)
    with pytest.raises(ValueError, match=message), warnings.catch_warnings(action="ignore"):
        fit.set_params(**settings).fit(X, y)


def test_a_stage_for_each_column_has_the_stacked_sandwich():
    fit, X, y = case(designs.a_stage_for_each, n=3000)
    z = sm.add_constant(X.filter(like="z").to_numpy())
    line, probit = sm.OLS(X["d"], z), sm.Probit(X["b"], z)

    def moments(params):
        x = np.c_[z @ params[3:7], probit.predict(params[7:]), z[:, 0]]
        own = x * (y - np.exp(x @ params[:3]))[:, None]
        return np.c_[own, z * (line.endog - x[:, 0])[:, None], probit.score_obs(params[7:])]

    fit.set_params(cov_type="HC0").fit(X, y)
    params = np.r_[fit.coef_, fit.intercept_, line.fit().params, probit.fit(disp=0).params]
    assert_allclose(moments(params).mean(axis=0), 0, atol=1e-8)
    expected = np.sqrt(np.diag(literal.stacked_sandwich(moments, params)))
    assert_allclose(fit.stderr_, expected[:2], rtol=0.02)
    assert_allclose(pickle.loads(pickle.dumps(fit)).predict(X), fit.predict(X))
    assert_allclose(fit.first_stage_[0].coef_, params[4:7])


def test_a_list_of_like_stages_is_that_stage():
    X, y = iv_data(n_instruments=2, n_generated=2)
    both = [model(stage, generated=["d0", "d1"]).fit(X, y) for stage in (None, [None, None])]
    assert_same_fit(*both)
    fit, X, y = case(designs.estimated_regressor)
    assert_same_fit(fit.fit(X, y), SimulatedTwoStage([Estimated("stderr")]).fit(X, y))


def test_a_parameter_has_the_stacked_sandwich():
    fit, X, y = case(designs.estimated_parameter, n=2000)
    before, after = X.to_numpy().T

    def moments(params):
        news = after - params[1] * before
        return np.c_[news * (y - params[0] * news), before * news]

    params = np.r_[fit.set_params(cov_type="HC0").fit(X, y).coef_, fit.first_stage_.params_]
    assert_allclose(moments(params).mean(axis=0), 0, atol=1e-7)
    expected = literal.stacked_sandwich(moments, params)[0, 0] ** 0.5
    assert fit.stderr_[0] == pytest.approx(expected, rel=0.02)


def test_a_published_parameter_adds_its_variance():
    _, X, y = case(designs.estimated_parameter)
    stage = Parameter(estimate={"rho": 2}, covariance=0.1**2)
    fit = SimulatedTwoStage(stage, plug_in=Terms("offset(rho * before) + after"), random_state=0)
    theirs = sm.OLS(y - 2 * X["before"], sm.add_constant(X["after"])).fit(cov_type="HC2")
    slope = np.polyfit(X["after"], X["before"], 1)[0]
    expected = np.hypot(theirs.bse["after"], 0.1 * slope)
    assert fit.fit(X, y).stderr_[0] == pytest.approx(expected, rel=0.03)
    assert_allclose(fit.predict_structural(X), fit.predict(X))


def test_a_parameters_covariance_is_read_by_name():
    _, X, y = case(designs.estimated_parameter)
    spread = pd.DataFrame(np.diag([0.01, 1]), ["a", "b"], ["a", "b"])
    fits = [
        SimulatedTwoStage(
            Parameter(estimate={"a": 2, "b": 0}, covariance=given),
            plug_in=Terms("offset(a * before) + after"),
            random_state=0,
        ).fit(X, y)
        for given in (spread.to_numpy(), spread.iloc[::-1, ::-1])
    ]
    assert_same_fit(*fits)
