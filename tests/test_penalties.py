"""Each scikit-learn's spellings of a GLM's penalty are read as that version fits them."""

import warnings

import numpy as np
import pytest
from helpers import HAS_ALPHA, count_data, logit, model
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.linear_model import LinearRegression, LogisticRegression, PoissonRegressor

from sktse import CrossFit, GLMSandwich, SecondStageWarning

X, COUNTS = count_data(400)
PLUGGED = np.c_[
    LinearRegression().fit(X.iloc[:, 1:], X["d0"]).predict(X.iloc[:, 1:]), X.iloc[:, 4:]
]
EXACT = {"solver": "newton-cholesky", "tol": 1e-12}
LIBLINEAR = {"solver": "liblinear", "C": 0.05, "tol": 1e-9}


def installed(kind, settings):
    if absent := set(settings) - set(kind().get_params()):
        pytest.skip(f"this scikit-learn's {kind.__name__} has no {absent}")
    return kind(**settings)


@pytest.mark.parametrize(
    ("kind", "settings"),
    [
        (LogisticRegression, EXACT),
        (LogisticRegression, EXACT | {"C": np.inf}),
        (LogisticRegression, EXACT | {"C": 0.05}),
        (LogisticRegression, EXACT | {"alpha": 0}),
        (LogisticRegression, EXACT | {"alpha": 20}),
        (LogisticRegression, EXACT | {"alpha": 0, "l1_ratio": 1}),
        (LogisticRegression, EXACT | {"penalty": None, "C": 0.05}),
        (LogisticRegression, EXACT | {"penalty": "l2", "C": 0.05, "l1_ratio": 0.5}),
        (LogisticRegression, LIBLINEAR),
        (LogisticRegression, LIBLINEAR | {"intercept_scaling": 3}),
        (LogisticRegression, LIBLINEAR | {"fit_intercept": False}),
        (PoissonRegressor, EXACT | {"alpha": 0.5, "l1_ratio": 0}),
        (PoissonRegressor, {"alpha": 0, "l1_ratio": 1, "solver": "newton-cd-gram", "tol": 1e-12}),
    ],
)
def test_a_smooth_penalty_gives_the_estimators_own_fit_and_no_warning_of_its(kind, settings):
    stage = installed(kind, settings)
    y = COUNTS > 0 if kind is LogisticRegression else COUNTS
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        theirs = clone(stage).fit(PLUGGED, y)
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", SecondStageWarning)
        fit = model(None, stage, n_draws=100).fit(X, y)
    assert_allclose(fit.coef_, np.ravel(theirs.coef_), atol=1e-6)
    assert_allclose(fit.intercept_, np.ravel(theirs.intercept_), atol=1e-6)
    assert_allclose(fit.second_stage_.predict(PLUGGED), theirs.predict(PLUGGED), atol=1e-5)
    assert fit.second_stage_.get_params() == stage.get_params()


@pytest.mark.parametrize(
    ("kind", "settings"),
    [
        (LogisticRegression, {"penalty": "l1", "solver": "saga"}),
        (LogisticRegression, {"penalty": "elasticnet", "l1_ratio": 0.5, "solver": "saga"}),
        (LogisticRegression, {"alpha": 2, "l1_ratio": 0.5, "solver": "saga"}),
        (PoissonRegressor, {"l1_ratio": 0.5}),
    ],
)
def test_an_l1_penalty_is_refused_in_the_second_stage(kind, settings):
    with pytest.raises(TypeError, match="no smooth score"):
        model(None, installed(kind, settings)).fit(X, COUNTS > 0)


@pytest.mark.parametrize(("first", "adapter"), [(logit(), GLMSandwich), (logit(1), CrossFit)])
def test_only_an_unpenalised_logit_is_a_parametric_first_stage(first, adapter):
    fit = model(first, n_draws=100).fit(X.assign(d0=X["d0"] > 0), COUNTS)
    assert type(fit.first_stage_) is adapter


@pytest.mark.parametrize(
    "stage", [LogisticRegression(C=-1), PoissonRegressor(alpha="none"), LinearRegression(n_jobs="")]
)
def test_a_parameter_out_of_range_gets_scikit_learns_error(stage):
    with pytest.raises(ValueError, match="parameter of .* must be"):
        model(None, stage).fit(X, COUNTS > 0)


@pytest.mark.skipif(not HAS_ALPHA, reason="needs scikit-learn 1.10")
def test_two_spellings_at_once_are_refused():
    with pytest.raises(ValueError, match="both alpha and C"):
        model(None, LogisticRegression(alpha=0, C=2)).fit(X, COUNTS > 0)
