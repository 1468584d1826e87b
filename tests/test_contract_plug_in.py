"""What every plug-in must do, and users' own, written on public names alone."""

import pickle
import warnings

import literal
import numpy as np
import pytest
import statsmodels.api as sm
from helpers import POISSON, assert_same_fit, count_data, iv_data, model
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.linear_model import LinearRegression, Ridge
from stored_cases import Slopes

from sktse import FirstStageWarning, GLMSandwich, PlugIn, PropensityWeights, Terms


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


def control_function(residual, **attributes):
    def columns(self, predicted, observed):
        return {"d0": observed["d0"], "d0_residual": residual(observed["d0"], predicted["d0"])}

    return type("Own", (PlugIn,), {"columns": columns, **attributes})()


def in_place(d, p):
    residual = p.copy()
    residual *= -1
    residual += d
    return residual


def through_a_view(d, p):
    residual = d - p
    view = np.asarray(residual)
    view *= view
    return residual


def as_floats(d, p):
    return np.asarray(d, dtype=float) - np.asarray(p, dtype=float)


@pytest.mark.parametrize(
    "residual",
    [
        lambda d, p: -(p - d),
        lambda d, p: np.asarray(d) - np.array(p),
        lambda d, p: np.broadcast_to(d[:, [0]], p.shape) - p.astype(float),
        in_place,
    ],
)
@pytest.mark.parametrize("settings", [{}, {"debias": "liml"}, {"absorb": "g"}])
def test_arithmetic_that_is_the_residual_is_the_control_function(residual, settings):
    X, y = iv_data(200)
    X = X.assign(g=np.arange(200) % 60) if "absorb" in settings else X
    fits = (model(plug_in=p, **settings) for p in (control_function(residual), "residual"))
    assert_same_fit(*(fit.fit(X, y) for fit in fits))


@pytest.mark.parametrize(
    "residual",
    [
        lambda d, p: abs(d - p),
        lambda d, p: np.clip(d - p, -5, 5),  # which is the residual in each of these rows
        lambda d, p: np.abs(as_floats(d, p)),
        lambda d, p: np.where(d > 0, d - p, 0),
        through_a_view,
    ],
)
def test_what_only_resembles_the_residual_is_not_taken_for_it(residual):
    X, y = iv_data(200)
    fit = model(plug_in=control_function(residual), n_draws=50).fit(X, y)
    assert (fit.debias_, fit.diagnostics_.endogeneity_pvalue) == ("mean", None)
    with pytest.raises(ValueError, match="debias='liml' is for linear IV"):
        fit.set_params(debias="liml").fit(X, y)
    with pytest.raises(ValueError, match="is not what acts_as='residual' says"):
        model(plug_in=control_function(residual, acts_as="residual")).fit(X, y)


def test_code_that_cannot_be_traced_is_general_until_the_user_says_otherwise():
    X, y = iv_data(200)
    assert model(plug_in=control_function(as_floats), n_draws=50).fit(X, y).debias_ == "mean"
    declared = model(plug_in=control_function(as_floats, acts_as="residual")).fit(X, y)
    asked = model(plug_in=control_function(as_floats), debias="root").fit(X, y)
    for fit in (declared, asked):
        assert_same_fit(fit, model(plug_in="residual").fit(X, y))


@pytest.mark.parametrize(
    ("acts_as", "message"),
    [
        ("linear", "must be linear in the predictions"),
        ("prediction", "must be the predictions"),
        ("offset", "must be the predictions' sum"),
        ("weights", "weights alone may move"),
        ("square", "acts_as must be"),
    ],
)
def test_a_false_declaration_is_refused(acts_as, message):
    with pytest.raises(ValueError, match=message):
        model(plug_in=control_function(lambda d, p: p**2, acts_as=acts_as)).fit(*iv_data(200))


@pytest.mark.parametrize(
    ("residual", "message"),
    [
        (lambda d, p: d - d.mean() - p, "cut or stacked"),
        (lambda d, p: (d - p) / (d - p).std(axis=0), "cut or stacked"),
        (lambda d, p: np.roll(d - p, 1, axis=0), "cut or stacked"),
        (lambda d, p: d - p + p.std(axis=1, keepdims=True), "that draw alone"),
    ],
)
def test_a_plug_in_that_reads_other_rows_or_draws_is_refused(residual, message):
    with pytest.raises(ValueError, match=message):
        model(plug_in=control_function(residual)).fit(*iv_data(200))


def test_a_subclass_does_not_inherit_a_built_ins_kind():
    class Folded(Terms):
        def columns(self, predicted, observed):
            columns = super().columns(predicted, observed)
            return columns | {"d0_residual": np.abs(columns["d0_residual"])}

    fits = (model(plug_in=p) for p in (Folded("d0 + d0_residual"), Terms("d0 + abs(d0_residual)")))
    assert_same_fit(*(fit.fit(*iv_data(200)) for fit in fits))


@pytest.mark.parametrize("plug_in", ["offset", TakenOff(), Terms("x + offset(d0_prediction)")])
def test_any_offset_is_checked_as_one(plug_in):
    X, _ = iv_data(200)
    X["x"] = X["z0"] + np.sin(np.arange(200))
    fit = model(plug_in=plug_in, second_stage_only="x")
    with pytest.warns(FirstStageWarning, match="'x' is correlated"):
        fit.fit(X, X["d0"])
    with pytest.warns(FirstStageWarning, match="fails to learn"):
        fit.set_params(first_stage=Ridge()).fit(X, X["d0"])


def test_any_weights_by_the_chance_of_treatment_are_checked():
    X, y = iv_data()
    noise = np.random.default_rng(1).logistic(size=len(y))
    fit = model(GLMSandwich(), plug_in=InverseProbability())
    with pytest.warns(FirstStageWarning, match="overlap poorly"):
        fit.fit(X.assign(d0=3 * X["z0"] > noise), y)
    X["d0"] = 0.3 * X["z0"] > noise
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fit.fit(X, y)
    with pytest.warns(FirstStageWarning, match="bias passes into the estimate"):
        fit.set_params(first_stage=Ridge(), n_draws=50).fit(X, y)
