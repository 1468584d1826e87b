import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import LOGIT, POISSON, assert_same_fit, count_data, iv_data, model
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.decomposition import PCA
from sklearn.feature_selection import SelectKBest, f_regression
from sklearn.linear_model import (
    Lasso,
    LinearRegression,
    LogisticRegression,
    PoissonRegressor,
    Ridge,
)
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import (
    PolynomialFeatures,
    SplineTransformer,
    StandardScaler,
    TargetEncoder,
)
from sklearn.tree import DecisionTreeRegressor

from sktse import (
    Bootstrap,
    CrossFit,
    FirstStageWarning,
    GLMSandwich,
    OLSSandwich,
    Probit,
    SplineBasis,
)
from sktse._first_stage import as_first_stage


@pytest.mark.parametrize(
    ("estimator", "adapter"),
    [
        (LinearRegression(), OLSSandwich),
        (Ridge(alpha=0), OLSSandwich),
        (make_pipeline(StandardScaler(), PolynomialFeatures(), LinearRegression()), OLSSandwich),
        (make_pipeline(PCA(2), POISSON), GLMSandwich),
        (LOGIT, GLMSandwich),
        (Probit(), GLMSandwich),
        (Ridge(), CrossFit),
        (Lasso(), CrossFit),
        (LogisticRegression(), CrossFit),
        (PoissonRegressor(), CrossFit),
        (make_pipeline(SelectKBest(f_regression, k=2), LinearRegression()), CrossFit),
        (
            make_pipeline(make_column_transformer((TargetEncoder(), [0])), LinearRegression()),
            CrossFit,
        ),
        (GridSearchCV(LinearRegression(), {"fit_intercept": [True, False]}), CrossFit),
    ],
)
def test_bare_estimators_get_a_valid_adapter(estimator, adapter):
    assert type(as_first_stage(estimator)) is adapter


@pytest.mark.parametrize("transformer", [PolynomialFeatures(), PCA(2)])
def test_pipelines_keep_the_controls_whatever_their_transformer_does(transformer):
    X, y = iv_data()
    features = X.drop(columns="d0")
    fit = model(make_pipeline(transformer, LinearRegression())).fit(X, y)
    design = np.c_[clone(transformer).fit_transform(features), X[["w0", "w1"]]]
    expected = LinearRegression().fit(design, X["d0"]).predict(design)
    assert_allclose(fit.first_stage_.predict(features), expected, atol=1e-9)
    assert fit.debias_ == "root"
    assert "OLSSandwich" in str(fit.summary())


def test_splines_match_scikit_learn_and_leave_other_columns_linear():
    X, y = iv_data()
    X["z2"] = X["z2"] > 0
    fit = model(SplineBasis(6, 2)).fit(X, y)
    splines = make_column_transformer(
        (SplineTransformer(6, 2), ["z0", "z1"]), remainder="passthrough"
    )
    features = X.drop(columns="d0")
    theirs = make_pipeline(splines, LinearRegression()).fit(features, X["d0"])
    beyond = features.assign(z0=3 * features["z0"])
    assert_allclose(fit.first_stage_.predict(beyond), theirs.predict(beyond), atol=1e-8)


@pytest.mark.parametrize(
    ("family", "theirs"), [("logit", sm.Logit), ("probit", sm.Probit), ("poisson", sm.Poisson)]
)
def test_glm_adapter_matches_statsmodels(family, theirs):
    X, y = count_data()
    y = y if family == "poisson" else 1.0 * (y > 1)
    ours, expected = GLMSandwich(family).fit(X, y), theirs(y, sm.add_constant(X)).fit(disp=0)
    assert_allclose([ours.intercept_, *ours.coef_], expected.params, atol=1e-8)
    assert_allclose(ours.predict(X), expected.predict(), atol=1e-8)


def test_a_text_generated_column_becomes_indicators():
    X, y = iv_data()
    treated = X["d0"] > 0
    fit = model().fit(X.assign(d0=np.where(treated, "yes", "no")), y)
    assert fit.coef_names_[0] == "d0_yes"
    assert_same_fit(fit, model().fit(X.assign(d0=treated), y))


@pytest.mark.parametrize("case", ["linear IV", "Poisson", "clusters", "subsample"])
def test_bootstrap_of_least_squares_agrees_with_the_sandwich(case):
    X, y = count_data(600) if case == "Poisson" else iv_data(600)
    settings = {"second_stage": POISSON if case == "Poisson" else None, "debias": "mean"}
    if case == "clusters":
        X, settings["clusters"] = X.assign(g=np.arange(600) // 4), "g"
    if case == "subsample":
        X.loc[300:, "d0"], settings["missing"] = np.nan, "by_stage"
    with warnings.catch_warnings():
        warnings.simplefilter("error", FirstStageWarning)
        resampled = model(Bootstrap(LinearRegression(), 400), **settings).fit(X, y)
    sandwich = model(**settings).fit(X, y)
    assert_allclose(resampled.coef_, sandwich.coef_)
    assert_allclose(resampled.stderr_, sandwich.stderr_, rtol=4 / np.sqrt(2 * 400))
    assert (abs(resampled.debiased_coef_ - sandwich.debiased_coef_) < 0.25 * sandwich.stderr_).all()


def test_bootstrap_is_the_same_in_parallel_and_with_stored_models():
    X, y = iv_data(6000)  # enough rows that the refits are kept as models
    fits = [model(Bootstrap(Ridge(), 20), n_jobs=n_jobs).fit(X, y) for n_jobs in (1, 2)]
    assert_same_fit(*fits, rtol=1e-10)
    assert_array_equal(fits[0].cdf_.draws.shape, (20, 3))


@pytest.mark.parametrize(
    ("learner", "fault"), [(Lasso(0.3), "shrinkage"), (DecisionTreeRegressor(), "overfitting")]
)
def test_bootstrap_warns_of_what_it_cannot_correct(learner, fault):
    with pytest.warns(FirstStageWarning, match=f"{fault}.*CrossFit"):
        model(Bootstrap(learner, 40)).fit(*iv_data())


def test_adapters_work_alone():
    X, _ = iv_data(n_generated=2)
    features, target = X.drop(columns=["d0", "d1"]), X[["d0", "d1"]]
    ours, theirs = OLSSandwich().fit(features, target), LinearRegression().fit(features, target)
    assert_allclose(ours.coef_, theirs.coef_)
    assert_allclose(ours.intercept_, theirs.intercept_)
    for adapter in (SplineBasis(), Bootstrap(Ridge()), CrossFit(Ridge())):
        assert adapter.fit(features, pd.Series(X["d0"])).score(features, X["d0"]) > 0.5


def test_a_stage_may_have_a_repr_of_its_own():
    class Mine(OLSSandwich):
        def __repr__(self):
            return "Mine()"

    assert "Mine()" in str(model(Mine()).fit(*iv_data()).summary())


@pytest.mark.filterwarnings("ignore::sktse.DataWarning")
def test_a_level_left_out_of_the_second_stage_is_predicted_as_nan():
    X, y = count_data()
    X["g"] = np.arange(len(y)) % 10
    X["shop"] = np.where(X["g"] == 3, "closed", np.where(X["w0"] > 0, "large", "small"))
    fit = model(None, POISSON, absorb="g", second_stage_only="shop", plug_in="residual")
    fit.fit(X, y * (X["g"] != 3))
    for predict in (fit.predict, fit.predict_structural):
        assert np.array_equal(np.isnan(predict(X)), X["g"] == 3)
        with pytest.raises(ValueError, match="fit did not see: '99'"):
            predict(X.assign(g=99, shop="large"))


@pytest.mark.parametrize("missing", ["raise", "drop", "by_stage"])
def test_a_control_seen_only_in_the_selected_rows_is_named(missing):
    X, y = iv_data()
    selected = X["d0"] > 0
    y = np.where(selected, y, np.nan)
    X = X.assign(d0=selected, w1=X["w1"].where(selected))
    heckman = model(plug_in="mills", missing=missing)
    with pytest.raises(ValueError, match=r"'d0' is 'False' has a missing value in 'w1'.*second_"):
        heckman.fit(X, y)
    heckman.set_params(controls="w0", second_stage_only="w1").fit(X, y)
    assert list(heckman.coef_names_) == ["w0", "w1", "inverse_mills"]


def test_a_separated_logit_predicts_for_other_rows():
    """The separated level's prediction is certain, as if it were known."""
    X, y = iv_data(2000)
    X["closed"] = 1.0 * (np.arange(2000) % 5 == 0)
    treated = (X["d0"] > 0) * (1 - X["closed"])
    y = y - X["d0"] + treated
    X["d0"] = treated.where(np.arange(2000) % 2 == 0)
    with pytest.warns(FirstStageWarning, match="separation along 'closed'"):
        fit = model(GLMSandwich(), missing="by_stage", debias="root").fit(X, y)
    assert abs(fit.debiased_coef_[0] - 1) < 3 * fit.stderr_[0] < 0.6
