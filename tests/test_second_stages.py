import tracemalloc

import literal
import numpy as np
import pytest
import statsmodels.api as sm
from helpers import (
    LOGIT,
    NO_PENALTY,
    POISSON,
    assert_same_fit,
    columns,
    count_data,
    iv_data,
    logit,
    model,
)
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import (
    GammaRegressor,
    Lasso,
    LinearRegression,
    PoissonRegressor,
    Ridge,
    TweedieRegressor,
)

from sktse import (
    DataWarning,
    MEstimator,
    OLSSandwich,
    Probit,
    SecondStageWarning,
    WeakIdentificationWarning,
)

links = sm.families.links
FAMILIES = {
    "poisson": (POISSON, sm.families.Poisson()),
    "logit": (LOGIT, sm.families.Binomial()),
    "probit": (Probit(), sm.families.Binomial(links.Probit())),
    "gamma": (GammaRegressor(alpha=0), sm.families.Gamma(links.Log())),
    "tweedie": (TweedieRegressor(power=1.5, alpha=0), sm.families.Tweedie(links.Log(), 1.5)),
}


def family_data(name, n=3000):
    X, y = count_data(n)
    return X, {"logit": 1.0 * (y > 1), "probit": 1.0 * (y > 1), "gamma": y + 0.5}.get(name, y)


def plugged(X, weights=None):
    features = X.drop(columns="d0")
    fitted = LinearRegression().fit(features, X["d0"], weights).predict(features)
    return np.column_stack([fitted, X[["w0", "w1"]]])


@pytest.mark.parametrize("name", FAMILIES)
def test_weighted_fit_and_errors_match_statsmodels_and_the_stacked_sandwich(name):
    stage, family = FAMILIES[name]
    X, y = family_data(name)
    weights = np.random.default_rng(0).uniform(0.5, 2, len(y))
    fit = model(None, stage, cov_type="HC0").fit(X, y, sample_weight=weights)
    design = sm.add_constant(plugged(X, weights), prepend=False)
    theirs = sm.GLM(y, design, family, var_weights=weights).fit(tol=1e-13)
    assert_allclose([*fit.coef_, fit.intercept_], theirs.params, atol=1e-7)
    assert_allclose(fit.predict(X), theirs.fittedvalues, rtol=1e-6)

    z, d = sm.add_constant(X.drop(columns="d0").to_numpy()), X["d0"].to_numpy()

    def moments(params):
        regressors = np.column_stack([z @ params[4:], design[:, 1:]])
        mean = family.fitted(regressors @ params[:4])
        score = (y - mean) / family.variance(mean) / family.link.deriv(mean)
        return (
            weights[:, None] * np.c_[regressors * score[:, None], z * (d - z @ params[4:])[:, None]]
        )

    params = np.r_[theirs.params, sm.WLS(d, z, weights).fit().params]
    assert_allclose(
        fit.stderr_, np.sqrt(np.diag(literal.stacked_sandwich(moments, params)))[:3], 0.02
    )


def test_papers_setting_matches_a_literal_loop_over_draws():
    X, y = count_data(300, 25)
    fit = model(None, POISSON, cov_type="HC0", debias="mean", n_draws=4000).fit(X, y)
    first = sm.OLS(X["d0"], sm.add_constant(X.drop(columns="d0"))).fit(cov_type="HC0")
    x, theta = np.c_[plugged(X), np.ones(300)], np.r_[fit.coef_, fit.intercept_]
    mean, rng = np.exp(x @ theta), np.random.default_rng(1)
    hessian, errors = x.T @ (x * mean[:, None]), []
    for gamma in rng.multivariate_normal(first.params, first.cov_params(), 8000):
        drawn = np.c_[first.model.exog @ gamma, x[:, 1:]]
        score = drawn.T @ (mean - np.exp(drawn @ theta))
        errors.append(
            np.linalg.solve(hessian, score + x.T @ (np.sqrt(mean) * rng.normal(size=300)))
        )
    ours, theirs = fit.cdf_.draws / np.sqrt(300), np.array(errors)[:, :3]
    assert_allclose(ours.std(axis=0), theirs.std(axis=0), rtol=0.04)
    assert (np.abs(ours.mean(axis=0) - theirs.mean(axis=0)) < 0.05 * theirs.std(axis=0)).all()
    assert "independent" in str(fit.summary())


@pytest.mark.parametrize(
    ("stage", "fix"),
    [
        (Ridge(50, tol=1e-12), "alpha=0"),
        (PoissonRegressor(alpha=0.3, solver="newton-cholesky", tol=1e-12), "alpha=0"),
        (logit(50, solver="newton-cholesky", tol=1e-12), NO_PENALTY),
    ],
)
def test_penalised_stages_warn_and_match_scikit_learn(stage, fix):
    X, y = family_data("logit", 400)
    with pytest.warns(SecondStageWarning, match=fix):
        fit = model(None, stage).fit(X, y)
    theirs = clone(stage).fit(plugged(X), y)
    assert_allclose(fit.coef_, np.ravel(theirs.coef_), atol=1e-8)
    assert_allclose(fit.second_stage_.predict(plugged(X)), theirs.predict(plugged(X)), atol=1e-8)


@pytest.mark.parametrize(
    "stage", [RandomForestRegressor(), Lasso(), LinearRegression(positive=True)]
)
def test_stages_without_a_score_are_refused(stage):
    with pytest.raises(TypeError, match="PoissonRegressor.*MEstimator"):
        model(None, stage).fit(*iv_data())


def test_draws_are_never_held_whole_and_n_jobs_changes_nothing():
    X, y = count_data(10_000)
    tracemalloc.start()
    serial = model(None, POISSON).fit(X, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10_000 * 1000 * 8 / 8
    assert_array_equal(model(None, POISSON, n_jobs=2).fit(X, y).cdf_.draws, serial.cdf_.draws)
    assert not np.allclose(
        model(None, POISSON, random_state=1).fit(X, y).conf_int_, serial.conf_int_
    )


def test_general_route_agrees_with_linear_iv_despite_many_controls():
    X, y = iv_data(1200, 15, 2, strength=0.7)
    X["g"] = np.random.default_rng(1).integers(100, size=1200)
    settings = {"generated": columns(X, "d"), "absorb": "g", "debias": "mean", "n_draws": 2000}
    projected = model(**settings).fit(X, y)
    # Without its own intercept the first stage spans the same columns, but is not known to.
    general = model(OLSSandwich(fit_intercept=False), **settings).fit(X, y)
    assert "joint draws" in str(general.summary())
    assert_allclose(general.coef_, projected.coef_)
    assert abs(projected.debiased_coef_ - projected.coef_)[0] > 0.25 * projected.stderr_[0]
    assert (abs(general.debiased_coef_ - projected.debiased_coef_) < 0.05 * projected.stderr_).all()
    assert_allclose(general.stderr_, projected.stderr_, rtol=0.06)


def test_absorbed_effects_in_a_glm_match_categorical_controls():
    X, y = count_data()
    X["g"] = [f"g{i % 15}" for i in range(len(y))]
    absorbed = model(None, POISSON, absorb="g").fit(X, y)
    listed = model(None, POISSON, controls=["w0", "w1", "g"]).fit(X, y)
    assert_allclose(absorbed.conf_int_, listed.conf_int_[:3], rtol=1e-6)


def test_absorbed_levels_with_no_information_are_left_out():
    X, y = count_data()
    X["g"] = np.arange(500) // 3
    informative = (np.bincount(X["g"], y) > 0)[X["g"]]
    with pytest.warns(DataWarning, match=f"{(~informative).sum()} row.*'g'"):
        fit = model(None, POISSON, absorb="g", n_draws=100).fit(X, y)
    prediction = fit.first_stage_.predict(X.drop(columns="d0"))
    design = np.c_[prediction, X[["w0", "w1"]], np.eye(167)[X["g"]]][informative]
    theirs = sm.GLM(y[informative], design[:, design.any(axis=0)], sm.families.Poisson()).fit()
    assert_allclose(fit.coef_, theirs.params[:3], atol=1e-6)
    assert_array_equal(np.isfinite(fit.predict(X)), informative)
    with pytest.warns(SecondStageWarning, match="rows for each level"):
        model(None, LOGIT, absorb="g", n_draws=100).fit(X, y > 0)


def test_papers_setting_warns_of_overdispersion():
    X, y = count_data()
    with pytest.warns(SecondStageWarning, match="too narrow"):
        model(None, POISSON, cov_type="HC0", debias="mean").fit(X, 5 * y)


def test_repeating_rows_within_clusters_adds_no_precision():
    X, y = count_data()
    rows = np.repeat(np.arange(len(y)), 3)
    clustered = model(None, POISSON, clusters="g").fit(X.iloc[rows].assign(g=rows), y[rows])
    plain = model(None, POISSON).fit(X, y)
    assert_allclose(clustered.stderr_, plain.stderr_, rtol=0.005)
    assert_allclose(clustered.debiased_coef_, plain.debiased_coef_, atol=1e-4)


def test_two_samples_match_the_two_sample_variance():
    X, y = iv_data(4000)
    X.loc[2000:, "d0"], y[:2000] = np.nan, np.nan
    fit = model(missing="by_stage", cov_type="HC0").fit(X, y)
    z = sm.add_constant(X.drop(columns="d0").to_numpy())
    first = sm.OLS(X["d0"][:2000].to_numpy(), z[:2000]).fit(cov_type="HC0")
    x = np.c_[z[2000:] @ first.params, X[["w0", "w1"]][2000:], np.ones(2000)]
    second = sm.OLS(y[2000:], x).fit(cov_type="HC0")
    passed_on = second.params[0] * np.linalg.lstsq(x, z[2000:], rcond=None)[0]
    variance = second.cov_params() + passed_on @ first.cov_params() @ passed_on.T
    assert_allclose(fit.coef_, second.params[:3])
    assert_allclose(fit.stderr_, np.sqrt(np.diag(variance))[:3], rtol=0.02)
    assert fit.diagnostics_.n_rows_first_stage == fit.diagnostics_.n_rows_second_stage == 2000


def test_listwise_deletion_matches_the_complete_rows():
    X, y = count_data()
    holed, outcome = X.copy(), y.copy()
    holed.iloc[0, 0] = holed.iloc[1, 2] = holed.iloc[2, 5] = outcome[3] = np.nan
    fit = model(None, POISSON, missing="drop").fit(holed, outcome)
    assert_same_fit(fit, model(None, POISSON).fit(X[4:], y[4:]))
    assert_array_equal(np.isnan(fit.predict(holed))[:5], [False, True, True, False, False])
    assert np.isfinite(fit.score(holed, outcome))


@pytest.mark.parametrize(
    "stage", [POISSON, MEstimator(lambda t, X, y: -((y - t[0] - X @ t[1:]) ** 2), [0] * 4)]
)
def test_useless_instruments_give_no_bounded_interval(stage):
    X, y = count_data()
    X[columns(X, "z")] = np.random.default_rng(9).standard_normal((len(y), 3))
    with pytest.warns(WeakIdentificationWarning):
        assert np.isinf(model(None, stage).fit(X, y).conf_int_).all()


def test_coefficient_order_and_structural_prediction():
    X, y = iv_data()
    X = X[["w1", "z0", "z1", "d0", "w0", "z2"]]
    fit = model(controls="w0", second_stage_only="w1", plug_in="residual").fit(X, y)
    assert list(fit.coef_names_) == ["d0", "w1", "w0", "d0_residual"]
    expected = X[["d0", "w1", "w0"]] @ fit.debiased_coef_[:3] + fit.debiased_intercept_
    assert_allclose(fit.predict_structural(X), expected)
    # With shared controls, a linear control function is two-stage least squares.
    assert_allclose(model(plug_in="residual").fit(X, y).coef_[:3], model().fit(X, y).coef_)


def test_probit_alone_matches_statsmodels():
    X, y = family_data("probit", 500)
    theirs = sm.Probit(y, sm.add_constant(X)).fit(disp=0, tol=1e-12)
    ours = Probit().fit(X, np.where(y, "yes", "no"))
    assert_allclose(ours.predict_proba(X)[:, 1], theirs.predict(), atol=1e-9)
    assert_array_equal(ours.predict(X) == "yes", theirs.predict() > 0.5)
