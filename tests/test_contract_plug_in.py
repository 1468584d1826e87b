"""What every plug-in must do, and users' own, written on public names alone."""

import pickle

import literal
import numpy as np
import pytest
import statsmodels.api as sm
from helpers import POISSON, assert_same_fit, count_data, iv_data, model
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.linear_model import LinearRegression
from stored_cases import Slopes

from sktse import GLMSandwich, PlugIn, PropensityWeights, Terms


class AsPredicted(PlugIn):
    uses_generated = False

    def columns(self, predicted, observed):
        return dict(predicted)


class Interacted(PlugIn):
    extra_columns = ("w1",)

    def columns(self, predicted, observed):
        residual = observed["d0"] - predicted["d0"]
        return {"d0": observed["d0"], "v": residual, "v_w1": residual * observed["w1"]}


class TakenOff(PlugIn):
    uses_generated = False

    def offset(self, predicted, observed):
        (values,) = predicted.values()
        return values


class InverseProbability(PlugIn):
    def columns(self, predicted, observed):
        return observed

    def weights(self, predicted, observed):
        ((name, p),) = predicted.items()
        return observed[name] / p + (1 - observed[name]) / (1 - p)


def mills(p):
    return stats.norm.pdf(stats.norm.ppf(p)) / p


# From the probability p, the column d and the control w: added columns, offset and weights.
PLUG_INS = {
    "prediction": ("prediction", lambda p, d, w: ({"d0": p}, 0, 1)),
    "residual": ("residual", lambda p, d, w: ({"d0": d, "d0_residual": d - p}, 0, 1)),
    "mills": ("mills", lambda p, d, w: ({"inverse_mills": mills(p)}, 0, d)),
    "own prediction": (AsPredicted(), lambda p, d, w: ({"d0": p}, 0, 1)),
    "interacted": (
        Interacted(),
        lambda p, d, w: ({"d0": d, "v": d - p, "v_w1": (d - p) * w}, 0, 1),
    ),
    "terms": (
        Terms("d0 + log(d0_prediction):d0_residual + offset(w1 / 9)"),
        lambda p, d, w: (
            {"d0": d, "log(d0_prediction):d0_residual": np.log(p) * (d - p)},
            w / 9,
            1,
        ),
    ),
    "offset": ("offset", lambda p, d, w: ({}, p, 1)),
    "propensityweights": (
        PropensityWeights("att"),
        lambda p, d, w: ({"d0": d}, 0, d + (1 - d) * p / (1 - p)),
    ),
    "weights": (InverseProbability(), lambda p, d, w: ({"d0": d}, 0, d / p + (1 - d) / (1 - p))),
}


@pytest.mark.parametrize("second_stage", [None, POISSON], ids=["linear", "Poisson"])
@pytest.mark.parametrize("name", PLUG_INS)
def test_plug_in(name, second_stage):
    """The estimate zeroes the stacked moments, and its error is their sandwich's."""
    plug_in, literally = PLUG_INS[name]
    X, y = count_data(4000)
    X["d0"] = 1.0 * (X["d0"] + 3 * np.random.default_rng(5).standard_normal(len(y)) > 0)
    fit = model(GLMSandwich(), second_stage, plug_in=plug_in, cov_type="HC0").fit(X, y)
    z, d, w = sm.add_constant(X.iloc[:, 1:].to_numpy()), X["d0"].to_numpy(), X["w1"].to_numpy()
    size, inverse_link = len(fit.coef_) + 1, np.exp if second_stage else np.asarray

    def parts(params):
        p = 1 / (1 + np.exp(-z @ params[size:]))
        added, offset, weights = literally(p, d, w)
        x = X.assign(**added, one=1.0)[[*fit.coef_names_, "one"]].to_numpy()
        return x, inverse_link(x @ params[:size] + offset), weights, p

    def moments(params):
        x, mean, weights, p = parts(params)
        return np.c_[x * (weights * (y - mean))[:, None], z * (d - p)[:, None]]

    params = np.r_[fit.coef_, fit.intercept_, sm.Logit(d, z).fit(disp=0, tol=1e-12).params]
    assert_allclose(moments(params).mean(axis=0), 0, atol=1e-9)
    expected = np.sqrt(np.diag(literal.stacked_sandwich(moments, params)))[: size - 1]
    assert_allclose(fit.stderr_, expected, rtol=0.04)
    assert_allclose(pickle.loads(pickle.dumps(fit)).predict(X), parts(params)[1], atol=1e-8)


def test_every_built_in_plug_in_is_tested():
    built_in = {c.__name__.lower() for c in PlugIn.__subclasses__() if "sktse" in c.__module__}
    assert built_in <= {*PLUG_INS, "instrument"}  # its moments are in test_least_squares.py


def test_a_plug_in_that_returns_the_predictions_is_linear_iv():
    X, y = iv_data()
    assert_same_fit(model(plug_in=AsPredicted()).fit(X, y), model().fit(X, y))


def test_a_plug_ins_weights_reach_a_second_stage_of_ones_own():
    class Weighted(Slopes):
        def fit(self, X, y, sample_weight):
            self.coef_ = LinearRegression(fit_intercept=False).fit(X, y, sample_weight).coef_
            return self

    X, y = iv_data()
    X["d0"] = X["d0"] + 3 * np.sin(np.arange(len(y))) > 0
    own, built_in = (
        model(GLMSandwich(), stage, plug_in=InverseProbability(), cov_type="HC0").fit(X, y)
        for stage in (Weighted(), LinearRegression(fit_intercept=False))
    )
    assert_same_fit(own, built_in, 1e-5)
    with pytest.raises(ValueError, match="Slopes has no index for an offset"):
        model(None, Slopes(), plug_in=TakenOff()).fit(X, y)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        (lambda p, o: {"d0": p["d0"].ravel()}, r"shape \(n_rows, n_draws\)"),
        (lambda p, o: {"d0": o["d0"]}, "made from `predicted`"),
        (lambda p, o: {"w0": p["d0"]}, "named as a control"),
        (lambda p, o: {"log": np.log(p["d0"])}, "Broken.*gives NaN"),
    ],
)
def test_a_broken_plug_in_is_explained(columns, message):
    broken = type("Broken", (PlugIn,), {"columns": staticmethod(columns)})
    with pytest.raises(ValueError, match=message):
        model(plug_in=broken()).fit(*iv_data())
