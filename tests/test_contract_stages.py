"""What every stage must do, and users' own, written on public names alone."""

import pickle

import numpy as np
import pytest
from helpers import POISSON, assert_same_fit, assert_same_interval, count_data, iv_data, model
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.base import clone
from sklearn.linear_model import BayesianRidge, LinearRegression, PoissonRegressor, Ridge
from sklearn.preprocessing import PolynomialFeatures
from stored_cases import JointLine, Line

import sktse
from sktse import (
    GMM,
    Bootstrap,
    CrossFit,
    FirstStage,
    GLMSandwich,
    MEstimator,
    MinimumDistance,
    OLSSandwich,
    Posterior,
    Probit,
    SecondStage,
    SimulatedTwoStage,
    SplineBasis,
)
from sktse.datasets import make_design_b


class Polynomial(FirstStage):
    def __init__(self, degree=1):
        self.degree = degree

    def fit(self, X, y):
        self.centre_ = np.asarray(X).mean(axis=0)
        return self

    def least_squares_columns(self, X):
        return PolynomialFeatures(self.degree).fit_transform(X - self.centre_)


class IndependentLine(Line):
    def fit(self, X, y):
        design = self._design(X)
        self.covariance_ = np.var(y) * np.linalg.inv(design.T @ design)
        return super().fit(X, y)

    def sample_params(self, n_draws, rng):
        return rng.multivariate_normal(self.params_, self.covariance_, n_draws)


class Poisson(SecondStage):
    fits = 0

    def fit(self, X, y):
        type(self).fits += 1
        solver = PoissonRegressor(alpha=0, solver="newton-cholesky", tol=1e-12).fit(X, y)
        self.coef_ = np.r_[solver.coef_, solver.intercept_]
        return self

    def row_scores(self, params, X, y):
        return np.c_[X, np.ones(len(X))] * (y - self.predict_at(params, X))[:, None]

    def predict_at(self, params, X):
        return np.exp(X @ params[:-1] + params[-1])


def index(theta, X):
    return X @ theta[:-1] + theta[-1]


def gap(theta, X, y):
    return y - index(theta, X)


def squares(theta, X, y):
    return -(gap(theta, X, y) ** 2)


def moments(theta, X, y):
    return gap(theta, X, y)[:, None] * np.c_[X, np.ones(len(y))]


FIRST_STAGES = [
    OLSSandwich(),
    SplineBasis(3),
    GLMSandwich(),
    CrossFit(Ridge()),
    Bootstrap(Ridge(), 200),
    Posterior(BayesianRidge()),
    Polynomial(2),
    JointLine(),
    IndependentLine(),
]
PREDICT_NOTHING = {sktse.Estimated, sktse.Parameter}  # their moments are in test_estimated.py
SECOND_STAGES = [
    Probit(),
    MEstimator(squares, [0] * 4, mean=index),
    GMM(moments, [0] * 4, mean=index),
    MinimumDistance(gap, [0] * 4, mean=index),
    Poisson(),
]


def binary_data(n=1500):
    X, _ = iv_data(n)
    X["d0"] = 1.0 * (X["d0"] > 0)
    return X, (X["d0"] + X["w0"]).to_numpy() + np.random.default_rng(7).standard_normal(n)


@pytest.mark.filterwarnings("ignore::sktse.FirstStageWarning")
@pytest.mark.parametrize("stage", FIRST_STAGES, ids=lambda stage: type(stage).__name__)
def test_first_stage(stage):
    X, y = binary_data()
    before, features = dict(vars(stage)), X.drop(columns="d0")
    fit, reference = model(stage).fit(X, y), model().fit(X, y)
    assert vars(stage) == before
    assert isinstance(fit.first_stage_, type(stage))
    assert_same_fit(clone(fit).fit(X, y), fit)
    assert abs(fit.debiased_coef_[0] - reference.debiased_coef_[0]) < 2 * reference.stderr_[0]
    assert fit.stderr_[0] > 0.75 * reference.stderr_[0]

    restored = pickle.loads(pickle.dumps(fit))
    prediction = restored.first_stage_.predict(features)
    line = np.c_[prediction, X[["w0", "w1"]]] @ fit.coef_ + fit.intercept_
    curve = 0 if fit.diagnostics_.instrument_share is None else 0.15  # learned, beside the line
    assert np.std(restored.predict(X) - line) <= curve + 1e-9
    assert_allclose(restored.predict(X[5:9]), fit.predict(X)[5:9])


@pytest.mark.parametrize("stage", SECOND_STAGES, ids=lambda stage: type(stage).__name__)
def test_second_stage(stage):
    X, y = binary_data()
    y, before = 1.0 * (y > 0), dict(vars(stage))
    fit = model(None, stage, n_draws=200).fit(X, y)
    assert vars(stage) == before
    restored = pickle.loads(pickle.dumps(fit))
    fitted = restored.second_stage_
    plugged = np.c_[fit.first_stage_.predict(X.drop(columns="d0")), X[["w0", "w1"]]]
    params = np.r_[fit.coef_, fit.intercept_][:4]
    scores, ones = fitted.row_scores(params, plugged, y), np.ones(len(y))
    assert_allclose(scores.mean(axis=0), 0, atol=1e-7)
    assert_allclose(
        fitted.summed_scores(params, plugged, y, ones[None])[0], scores.sum(0), atol=1e-8
    )
    assert (np.linalg.eigvalsh(fitted.negative_hessian(params, plugged, y, ones)) > 0).all()
    assert_allclose(restored.predict(X), fitted.predict_at(params, plugged))


def test_every_built_in_stage_is_tested():
    classes = [value for value in vars(sktse).values() if isinstance(value, type)]
    for base, tested in ((FirstStage, FIRST_STAGES), (SecondStage, SECOND_STAGES)):
        built_in = {type(stage) for stage in tested if type(stage).__module__ == "sktse"}
        assert {cls for cls in classes if issubclass(cls, base)} - PREDICT_NOTHING == built_in | {
            base
        }


@pytest.mark.parametrize(
    "settings", [{}, {"absorb": "g"}, {"clusters": "g"}, {"cov_type": "HC0", "debias": "mean"}]
)
def test_own_least_squares_is_the_built_in(settings):
    data = make_design_b(1000, 126, random_state=0)
    X = data.X.assign(g=np.arange(1000) % 200) if {"absorb", "clusters"} & set(settings) else data.X
    own, built_in = (
        SimulatedTwoStage(stage, random_state=0, **settings).fit(X, data.y)
        for stage in (Polynomial(), OLSSandwich())
    )
    assert_same_fit(own, built_in, 1e-6 if own.debias_ == "root" else 0.05)
    for name in ("first_stage_f", "strength", "overid_pvalue"):
        assert_allclose(getattr(own.diagnostics_, name), getattr(built_in.diagnostics_, name))
    assert_allclose(own.predict(X), built_in.predict(X))


def test_a_direct_subclass_of_second_stage_is_the_built_in():
    X, y = iv_data()
    y = stats.poisson.rvs(np.exp(0.2 * y), random_state=0)
    own, built_in = (
        model(None, s, cov_type="HC0").fit(X, y) for s in (Poisson(), PoissonRegressor(alpha=0))
    )
    assert_same_interval(own, built_in)


def test_second_stage_is_fitted_once(monkeypatch):
    X, y = iv_data()
    monkeypatch.setattr(Poisson, "fits", 0)
    model(None, Poisson()).fit(X, np.exp(0.2 * y))
    assert Poisson.fits == 1

    # scikit-learn's GLMs are solved by our own Newton steps, not by their `fit`.
    likelihood, sizes = sktse._glm.Likelihood, []
    maximise = likelihood.maximise
    monkeypatch.setattr(
        likelihood, "maximise", lambda self, *a: sizes.append(len(self.y)) or maximise(self, *a)
    )
    model(None, PoissonRegressor(alpha=0)).fit(X, np.exp(0.2 * y))
    assert sizes == [len(y)]


@pytest.mark.parametrize("second_stage", [None, POISSON], ids=["linear", "Poisson"])
@pytest.mark.parametrize(
    "stage", [SplineBasis(3), Bootstrap(LinearRegression(), 40), JointLine()], ids=repr
)
def test_a_list_of_one_stage_is_that_stage(stage, second_stage):
    X, y = count_data(200)
    alone, listed = (model(s, second_stage, n_draws=50).fit(X, y) for s in (stage, [stage]))
    listed = pickle.loads(pickle.dumps(listed))
    assert str(listed.summary()) == str(alone.summary())
    assert repr(listed.diagnostics_) == repr(alone.diagnostics_)
    assert listed.marginal_effects(X).to_frame().equals(alone.marginal_effects(X).to_frame())
    assert [type(fitted) for fitted in listed.first_stage_] == [type(stage)]


class CentredLine(JointLine):
    def _design(self, X):
        return super()._design(X - X.mean(axis=0))


class Basis(FirstStage):
    def __init__(self, function):
        self.function = function

    def least_squares_columns(self, X):
        return self.function(np.asarray(X))


@pytest.mark.parametrize(
    "stage",
    [
        CentredLine(),
        Basis(lambda X: X / X.max(axis=0)),
        Basis(lambda X: np.roll(X, 1, axis=0)),
        Basis(lambda X: X[:, :1] > np.unique(X[:, 0].round())[:-1]),
        Posterior(
            estimate=[1.0],
            covariance=[[0.01]],
            function=lambda X, params: np.outer(stats.rankdata(X["z0"]), params),
        ),
    ],
)
def test_a_first_stage_that_reads_other_rows_is_refused(stage):
    with pytest.raises(ValueError, match="cut or stacked"):
        model(stage).fit(*iv_data(200))


def test_rounding_is_not_taken_for_reading_other_rows():
    class SinglePrecision(JointLine):
        def predict_draws(self, X, params):
            return self._design(X).astype(np.float32) @ params.T.astype(np.float32)

    X, y = iv_data(200)
    assert_allclose(model(SinglePrecision()).fit(X, y).coef_, model().fit(X, y).coef_, rtol=1e-4)
