import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import POISSON, assert_same_fit, assert_same_interval, count_data, iv_data, model
from linearmodels import IVGMM
from numpy.testing import assert_allclose
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import DotProduct, WhiteKernel
from sklearn.linear_model import BayesianRidge

from sktse import (
    GMM,
    FirstStage,
    FirstStageWarning,
    MEstimator,
    MinimumDistance,
    Posterior,
    SimulatedTwoStage,
    SimulationWarning,
    SplineBasis,
    simulate_inference,
)
from sktse.datasets import make_design_c

START = {"d0": 0, "w0": 0, "w1": 0, "level": 0}


def regressors(X):
    return np.column_stack([X[:, :3], np.ones(len(X))])


def poisson_likelihood(theta, X, y):
    index = regressors(X) @ theta
    return y * index - np.exp(index)


def poisson_gradient(theta, X, y):
    return regressors(X) * (y - np.exp(regressors(X) @ theta))[:, None]


def poisson_hessian(theta, X, y):
    x = regressors(X)
    return -np.einsum("i,ij,ik->ijk", np.exp(x @ theta), x, x)


@pytest.mark.parametrize(
    "stage",
    [
        MEstimator(poisson_likelihood, START),
        MEstimator(poisson_likelihood, START, gradient=poisson_gradient, hessian=poisson_hessian),
        GMM(poisson_gradient, START),
        GMM(poisson_gradient, START, jacobian=poisson_hessian, weight="identity"),
    ],
)
@pytest.mark.parametrize("scale", [1, 1e7])
def test_users_poisson_matches_the_built_in_one(stage, scale):
    X, y = count_data()
    X["w1"] *= scale if getattr(stage, "weight", None) != "identity" else 1
    weights = np.random.default_rng(0).uniform(0.5, 2, len(y))
    ours = model(None, stage, n_draws=200, cov_type="HC0").fit(X, y, weights)
    theirs = model(None, POISSON, n_draws=200, cov_type="HC0").fit(X, y, weights)
    assert list(ours.coef_names_) == list(START)
    assert_allclose(ours.coef_, [*theirs.coef_, theirs.intercept_], rtol=1e-6)
    assert_same_interval(ours, theirs)


def test_users_clustered_errors_match_the_built_in_ones():
    X, y = count_data()
    X["g"] = np.arange(500) // 10
    stage = MEstimator(poisson_likelihood, START, mean=lambda t, X: np.exp(regressors(X) @ t))
    ours, theirs = (model(None, s, clusters="g", n_draws=200).fit(X, y) for s in (stage, POISSON))
    assert_allclose(ours.stderr_[:3], theirs.stderr_, rtol=0.01)
    assert_allclose(ours.predict(X), theirs.predict(X), rtol=1e-6)


def test_squares_and_interactions_of_the_generated_column():
    X, y = iv_data()

    def gap(theta, X, y):
        return y - theta["square"] * X["d0"] ** 2 - theta["product"] * X["d0"] * X["w0"]

    fit = model(None, MinimumDistance(gap, {"square": 0, "product": 0})).fit(X, y)
    fitted = sm.OLS(X["d0"], sm.add_constant(X.drop(columns="d0"))).fit().predict()
    assert_allclose(fit.coef_, sm.OLS(y, np.c_[fitted**2, fitted * X["w0"]]).fit().params, 1e-7)
    with pytest.raises(NotImplementedError, match="mean="):
        fit.predict(X)


def test_gmm_and_weighted_distance_match_closed_forms():
    X, y = iv_data(2000)
    z = X[["z0", "z1", "z2"]].to_numpy()
    gmm = GMM(lambda t, X, y: X[["z0", "z1", "z2"]] * (y - t[0] * X["d0"])[:, None], [0])
    theirs = IVGMM(y, None, X["d0"], z).fit()
    assert gmm.fit(X, y).coef_[0] == pytest.approx(
        theirs.params.iloc[0], abs=0.02 * theirs.std_errors.iloc[0]
    )
    weight = np.array([[2, 0.5, 0], [0.5, 1, 0], [0, 0, 3]])
    distance = MinimumDistance(lambda t, X, y: X - t[0], [0], weight=weight).fit(z + 1, y)
    assert distance.coef_[0] == pytest.approx(np.sum(weight @ (z + 1).mean(axis=0)) / weight.sum())


@pytest.mark.parametrize(
    ("stage", "message"),
    [
        (
            MEstimator(lambda t, X, y: -((y - (t[0] + t[1]) * X[:, 0]) ** 2), {"a": 0, "b": 0}),
            "singular in 'a', 'b'",
        ),
        (MEstimator(lambda t, X, y: -np.exp(-t[0]) * (1 + y**2), [0]), "converge"),
        (MEstimator(lambda t, X, y: (y - t[0]) ** 2, [0]), "converge"),
        (MEstimator(lambda t, X, y: -np.sum((y - t[0]) ** 2), [0]), "each row's value"),
        (MEstimator(lambda t, X, y: np.log(t[0]) + y, [-1]), "not finite at start"),
        (GMM(lambda t, X, y: y - t[0] - t[1], [0, 0]), "1 moment.* 2 parameters"),
    ],
)
def test_failures_are_explained(stage, message):
    with pytest.raises(ValueError, match=message):
        model(None, stage).fit(*iv_data())


def first_stage_by_hand(X):
    z = sm.add_constant(X.drop(columns="d0").to_numpy())
    fit = sm.OLS(X["d0"].to_numpy(), z).fit(cov_type="HC0")
    return z, fit, (z * fit.resid[:, None]) @ np.linalg.inv(z.T @ z)


def test_outside_stages_get_the_same_inference():
    X, y = count_data()
    z, first, influence = first_stage_by_hand(X)
    inside = model(None, POISSON, cov_type="HC0").fit(X, y)

    def score(theta, gamma):
        return poisson_gradient(theta, np.c_[z @ gamma, X[["w0", "w1"]]], y)

    coef, options = np.r_[inside.coef_, inside.intercept_], {"cov_type": "HC0", "random_state": 0}
    joint = simulate_inference(coef, score, estimate=first.params, influence=influence, **options)
    assert_same_interval(joint, inside)

    draws = np.random.default_rng(0).multivariate_normal(first.params, first.cov_params(), 300)
    outside = simulate_inference(coef, score, draws, estimate=first.params, names=START, **options)
    with pytest.warns(FirstStageWarning, match="independent"):
        supplied = model(Posterior(draws=draws, estimate=first.params), POISSON, **options).fit(
            X, y
        )
    assert_same_interval(outside, supplied)
    assert "assume independent" in str(outside.summary())
    with pytest.raises(ValueError, match="do not sum to zero"):
        simulate_inference(coef + 0.01, score, draws)


def two_samples():
    X, y = iv_data(600)
    X.loc[300:, "d0"], y[:300] = np.nan, np.nan
    return X, y


@pytest.mark.parametrize(
    "estimator",
    [
        BayesianRidge(),
        GaussianProcessRegressor(DotProduct(1, "fixed") + WhiteKernel(), normalize_y=True),
    ],
)
def test_linear_posteriors_agree_with_the_sandwich(estimator):
    X, y = two_samples()
    with warnings.catch_warnings():
        warnings.simplefilter("error", FirstStageWarning)
        bayesian = model(Posterior(estimator), missing="by_stage").fit(X, y)
    sandwich = model(missing="by_stage").fit(X, y)
    assert_allclose(bayesian.stderr_, sandwich.stderr_, rtol=0.06)
    assert_allclose(bayesian.debiased_coef_, sandwich.debiased_coef_, atol=0.02)
    assert "assume independent" in str(bayesian.summary())


def test_every_way_of_supplying_draws_agrees():
    X, y = two_samples()
    _, first, _ = first_stage_by_hand(X[:300])
    draws = np.random.default_rng(0).multivariate_normal(first.params, first.cov_params(), 200)

    class Sampled(FirstStage):
        def fit(self, X, y):
            self.params_ = draws.mean(axis=0)
            return self

        def predict_draws(self, X, params):
            return params[:, 0] + X @ params[:, 1:].T

        def sample_params(self, n_draws, rng):
            return draws

    expected = model(Posterior(draws=draws), missing="by_stage").fit(X, y)
    for adapter in (
        Sampled(),
        Posterior(draws=lambda X, d, n_draws, rng: draws),
        Posterior(draws=draws @ sm.add_constant(X.drop(columns="d0")).to_numpy().T),
        Posterior(draws=draws / 2, constrain=lambda free: 2 * free),
        Posterior(draws=2 * draws.mean(axis=0) - draws, reflect=True),
    ):
        assert_same_fit(model(adapter, missing="by_stage", n_draws=200).fit(X, y), expected)
    unlabelled = X[300:].assign(d0=np.nan)
    alone = model(Posterior(draws=draws)).fit(unlabelled, y[300:])
    assert_allclose(alone.debiased_coef_, expected.debiased_coef_)


def scaled_instrument(**options):
    return Posterior(function=lambda X, params: np.outer(X["z0"], params[:, 0]), **options)


def test_invalid_draws_are_counted():
    X, y = two_samples()
    adapter = scaled_instrument(estimate=[1.0], covariance=[[0.25]], constrain=np.sqrt)
    with pytest.warns(SimulationWarning, match="of 1000 draws overflowed or left"):
        fit = model(adapter, missing="by_stage").fit(X, y)
    assert 10 < fit.diagnostics_.n_invalid_draws < 40  # P(z < −2) is 2.3%
    assert np.isfinite(fit.conf_int_).all()


def test_extreme_draws_suggest_the_median():
    X, y = two_samples()
    draws = np.r_[np.random.default_rng(0).normal(1, 0.05, 997), 5, 6, 7]
    with pytest.warns(FirstStageWarning, match="reflect"):
        model(scaled_instrument(draws=draws), missing="by_stage", debias="median").fit(X, y)
    adapter = scaled_instrument(draws=draws, estimate=[1.0], reflect=False)
    with pytest.warns(SimulationWarning, match="debias='median'"):
        model(adapter, missing="by_stage").fit(X, y)
    fit = model(adapter, missing="by_stage", debias="median").fit(X, y)
    assert fit.debiased_coef_[0] == pytest.approx(fit.coef_[0], abs=0.01)


class PoissonWithMoments(MEstimator):
    def conditional_score_mean(self, params, X, X_fitted):
        return self.row_scores(params, X, np.exp(params[0] + params[1] * X_fitted["d"]))

    def conditional_score_variance(self, params, X, weights):
        design = np.c_[np.ones(len(X)), X]
        return design.T * (weights**2 * np.exp(design @ params)) @ design


def test_a_stages_own_conditional_moments_are_the_papers_setting():
    def likelihood(theta, X, y):
        return y * (index := theta[0] + theta[1] * X["d"]) - np.exp(index)

    data = make_design_c(500, random_state=0)
    settings = {"cov_type": "HC0", "debias": "mean", "missing": "by_stage", "random_state": 0}
    own, papers, plain = (
        SimulatedTwoStage(SplineBasis(21), stage, 2000, **settings).fit(data.X, 3 * data.y)
        for stage in (
            PoissonWithMoments(likelihood, [0, 0]),
            POISSON,
            MEstimator(likelihood, [0, 0]),
        )
    )
    assert own.debiased_coef_[1] == pytest.approx(papers.debiased_coef_[0], rel=1e-4)
    assert own.stderr_[1] == pytest.approx(papers.stderr_[0], rel=0.02)
    assert own.stderr_[1] < 0.95 * plain.stderr_[1]  # y is overdispersed, which it does not know


def named_gaps(theta, X, y):
    return pd.DataFrame({"a": y - theta[0], "b": X[:, 0] - theta[0], "c": X[:, 1] - theta[0]})


@pytest.mark.parametrize("kind", [GMM, MinimumDistance])
def test_a_weight_matrix_is_matched_to_the_functions_columns_by_name(kind):
    rows = np.random.default_rng(0).normal([1, 2, 3], size=(50, 3))
    matrix = np.array([[9, 1, 0], [1, 2, 0.5], [0, 0.5, 1]])
    weight = pd.DataFrame(matrix, list("abc"), list("abc"))
    turned = weight.iloc[[2, 0, 1], [2, 0, 1]]

    def estimate(given):
        return kind(named_gaps, [0], weight=given).fit(rows[:, 1:], rows[:, 0]).coef_

    for given in [
        turned,
        weight.iloc[::-1],
        turned.reset_index(drop=True),
        turned.reset_index(drop=True).T,
        pd.DataFrame(matrix),
    ]:
        assert_allclose(estimate(given), (matrix @ rows.mean(axis=0)).sum() / matrix.sum())
    with pytest.raises(ValueError, match="weight is read by name, and must have 'c' once"):
        estimate(weight.rename(index={"c": "e"}, columns={"c": "e"}))


def test_a_gradients_columns_are_matched_to_the_parameters_by_name():
    def objective(theta, X, y):
        return -0.5 * (y - theta["level"] - theta["slope"] * X[:, 0]) ** 2

    def gradient(theta, X, y):
        residuals = y - theta["level"] - theta["slope"] * X[:, 0]
        return pd.DataFrame({"slope": residuals * X[:, 0], "level": residuals})

    x, y = np.random.default_rng(0).normal([1, 2], size=(50, 2)).T
    fit = MEstimator(objective, {"level": 0, "slope": 0}, gradient=gradient).fit(x[:, None], y)
    assert_allclose(fit.coef_, np.polyfit(x, y, 1)[::-1], rtol=1e-6)
