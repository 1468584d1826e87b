"""A second stage written by hand gets what the built-in one does."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special
from sklearn.linear_model import LinearRegression, LogisticRegression, PoissonRegressor

from sktse import (
    GMM,
    Estimated,
    MEstimator,
    MinimumDistance,
    PredictionPowered,
    Probit,
    SecondStage,
    SimulatedTwoStage,
    Terms,
)

N = 300
BUILT_IN = {
    "probit": Probit(),
    "logit": LogisticRegression(C=np.inf),
    "poisson": PoissonRegressor(alpha=0),
    "linear": LinearRegression(),
}
MEANS = {"probit": special.ndtr, "logit": special.expit, "poisson": np.exp, "linear": np.asarray}
LIKELIHOODS = {
    "probit": lambda index, y: special.log_ndtr((2 * y - 1) * index),
    "logit": lambda index, y: y * index - np.logaddexp(0, index),
    "poisson": lambda index, y: y * index - np.exp(index),
}


def make_data(family, n_controls=2, n=N):
    """The first control is a rare indicator, and `g` labels clusters of unequal sizes."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(n, n_controls))).add_prefix("w")
    X["w0"] = 1.0 * (np.arange(n) % 25 == 0)
    z, v, e = rng.normal(size=(3, n))
    X.insert(0, "d", 3 + 0.5 * z + 0.2 * X.sum(axis=1) + v)
    index = 0.4 * (X["d"] - 3) + 0.6 * v
    y = {"poisson": rng.poisson(np.exp(index / 2)), "linear": index + e}.get(family, index + e > 0)
    return X.assign(z=z, g=rng.integers(40, size=n) ** 2 // 40), np.asarray(y, dtype=float)


def with_constant(X):
    return np.column_stack([np.ones(len(X)), X])


def as_likelihood(family, size):
    def objective(theta, X, y):
        return LIKELIHOODS[family](with_constant(X) @ theta, y)

    return MEstimator(objective, [0] * size, mean=lambda t, X: MEANS[family](with_constant(X) @ t))


def as_moments(family, size):
    def moments(theta, X, y):
        return with_constant(X) * (y - MEANS[family](with_constant(X) @ theta))[:, None]

    return GMM(moments, [0] * size, mean=lambda t, X: MEANS[family](with_constant(X) @ t))


class MixedPoisson(SecondStage):
    """Its scores are moments, summed and reversed, so that their Jacobian is no Hessian."""

    def fit(self, X, y, sample_weight=None):
        self.coef_ = as_moments("poisson", X.shape[1] + 1).fit(X, y, sample_weight).coef_
        return self

    def row_scores(self, params, X, y):
        moments = with_constant(X) * (y - self.predict_at(params, X))[:, None]
        return -np.cumsum(moments, axis=1)[:, ::-1]

    def predict_at(self, params, X):
        return np.exp(with_constant(X) @ params)


def fit_quietly(stage, X, y, weights=None, **settings):
    """The fit, and the classes of its warnings."""
    controls = [name for name in X if name.startswith("w")]
    settings = {"instruments": "z", "controls": controls, "n_draws": 100} | settings
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        fit = SimulatedTwoStage(None, stage, random_state=0, **settings).fit(X, y, weights)
    return fit, sorted(warning.category.__name__ for warning in seen)


def assert_agrees(by_hand, built_in, places=slice(1, None), tolerance=0.03):
    """In standard errors. `places` are those of the built-in's coefficients."""
    stderr = built_in.stderr_
    gaps = (by_hand.debiased_coef_[places] - built_in.debiased_coef_) / stderr
    assert_allclose(gaps, 0, atol=tolerance)
    gaps = (by_hand.conf_int_[places] - built_in.conf_int_) / stderr[:, None]
    assert_allclose(gaps, 0, atol=2 * tolerance)


@pytest.mark.parametrize(
    ("family", "spell", "plug_in", "variation"),
    [
        ("probit", as_likelihood, "residual", "many controls"),
        ("probit", as_likelihood, "prediction", "weights"),
        ("logit", as_likelihood, "residual", "clusters"),
        ("logit", as_moments, "prediction", "many controls"),
        ("poisson", as_likelihood, "prediction", "calendar years"),
        ("poisson", as_moments, "residual", "calendar years"),
        ("poisson", as_likelihood, "residual", "squared years"),
        ("probit", as_likelihood, "prediction", "squared years"),
        ("poisson", as_moments, "prediction", "squared years"),
        ("poisson", lambda *_: MixedPoisson(), "residual", "squared years"),
        ("poisson", lambda *_: MixedPoisson(), "residual", "clusters"),
        ("poisson", lambda *_: MixedPoisson(), "prediction", "weights"),
    ],
)
def test_a_glm_by_hand_is_the_built_in(family, spell, plug_in, variation):
    n_controls = 12 if variation == "many controls" else 2
    X, y = make_data(family, n_controls)
    weights = np.exp(np.cos(np.arange(N))) if variation == "weights" else None
    if variation == "calendar years":
        X = X.assign(w1=2020 + np.sign(X["w1"].round()), d=1e4 * (X["d"] + 100))
    if variation == "squared years":
        years = 2000.0 + np.arange(N) % 21
        X = X.assign(w0=years, w1=years**2)
    settings = {"plug_in": plug_in, "clusters": "g" if variation == "clusters" else None}
    stage = spell(family, n_controls + 2 + (plug_in == "residual"))
    by_hand, its_warnings = fit_quietly(stage, X, y, weights, **settings)
    built_in, expected_warnings = fit_quietly(BUILT_IN[family], X, y, weights, **settings)

    assert its_warnings == expected_warnings
    assert_agrees(by_hand, built_in)
    assert_allclose(by_hand._estimates.df[1:], built_in._estimates.df[:-1], rtol=0.02)
    for name in ("strength", "first_stage_f", "endogeneity_statistic"):
        found, expected = (getattr(fit.diagnostics_, name) for fit in (by_hand, built_in))
        assert found is expected is None or np.allclose(found, expected, rtol=0.01), name
    found, expected = (fit.marginal_effects(X).to_frame() for fit in (by_hand, built_in))
    assert_allclose((found["lower"] - expected["lower"]) / expected["stderr"], 0, atol=0.06)


def test_it_needs_no_parameter_to_be_a_columns_plain_coefficient():
    """The function rescales and centres its columns, and makes the square itself."""
    X, y = make_data("poisson", 10)

    def objective(theta, X, y):
        d = X["d"] - 3
        index = (theta[0] + theta[1]) * d**2 + theta[1] * d + theta[2] + X[:, 1:] @ theta[3:] / 10
        return y * index - np.exp(index)

    by_hand, _ = fit_quietly(MEstimator(objective, [0] * 13), X, y, debias="mean")
    terms = Terms("I(d_prediction - 3) + I((d_prediction - 3) ** 2)")
    built_in, _ = fit_quietly(BUILT_IN["poisson"], X, y, plug_in=terms, debias="mean")
    j = list(built_in.coef_names_).index("I(d_prediction - 3)")
    assert by_hand.coef_[1] == pytest.approx(built_in.coef_[j], rel=1e-6)
    gap = by_hand.debiased_coef_[1] - built_in.debiased_coef_[j]
    assert abs(gap) < 0.03 * built_in.stderr_[j]


def test_a_parameter_may_scale_the_mean_in_place_of_an_intercept():
    X, y = make_data("poisson", 6)

    def objective(theta, X, y):
        mean = theta[0] * np.exp(X @ theta[1:])
        return y * np.log(mean) - mean

    by_hand, _ = fit_quietly(MEstimator(objective, [1] + [0] * 7), X, y)
    built_in, _ = fit_quietly(BUILT_IN["poisson"], X, y)
    gaps = (by_hand.debiased_coef_[1:] - built_in.debiased_coef_) / built_in.stderr_
    assert_allclose(gaps, 0, atol=0.03)


def test_a_likelihood_with_a_variance_gets_the_corrections_of_least_squares():
    """Its scores are no line in y, so its rows are weighed by their observed leverage."""
    X, y = make_data("linear", 12)

    def normal(theta, X, y):
        errors = y - with_constant(X) @ theta[1:]
        return -theta[0] - errors**2 / (2 * np.exp(2 * theta[0]))

    def distance(theta, X, y):
        return y - with_constant(X) @ theta

    settings = {"plug_in": "residual", "debias": "mean", "clusters": "g"}
    built_in, _ = fit_quietly(BUILT_IN["linear"], X, y, **settings)
    squares, _ = fit_quietly(MinimumDistance(distance, [0] * 15), X, y, **settings)
    likelihood, _ = fit_quietly(MEstimator(normal, [0] * 16), X, y, **settings)
    assert_agrees(squares, built_in)
    gaps = (likelihood.debiased_coef_[2:] - built_in.debiased_coef_) / built_in.stderr_
    assert_allclose(gaps, 0, atol=0.06)
    assert_allclose(likelihood._estimates.df[2:], built_in._estimates.df[:-1], rtol=0.25)


def test_strength_is_beyond_the_columns_that_the_model_uses():
    """A regressor that is nearly the good instrument leaves only the useless one."""
    X, y = make_data("poisson")
    X["proxy"] = X["z"] + np.cos(np.arange(N)) / 100
    X["useless"] = np.sin(np.arange(N) ** 2)

    def without_proxy(theta, X, y):
        return LIKELIHOODS["poisson"](with_constant(X[["d", "w0", "w1"]]) @ theta, y)

    def strength(stage, **settings):
        fit, _ = fit_quietly(stage, X, y, instruments=["z", "useless"], debias="mean", **settings)
        return fit.diagnostics_.strength

    used = strength(as_likelihood("poisson", 5), second_stage_only="proxy")
    unused = strength(MEstimator(without_proxy, [0] * 4), second_stage_only="proxy")
    assert used == pytest.approx(strength(BUILT_IN["poisson"], second_stage_only="proxy"), 0.01)
    assert unused == pytest.approx(strength(BUILT_IN["poisson"]), 0.1)
    assert used < unused / 2


@pytest.mark.parametrize("spell", [as_likelihood, as_moments])
@pytest.mark.parametrize("last", [lambda years: years**3, lambda years: years**2 - years])
def test_columns_that_rounding_cannot_tell_apart_are_refused(spell, last):
    X, y = make_data("poisson")
    years = 2000.0 + np.arange(N) % 21
    columns = np.column_stack([X["d"], years, years**2, last(years)])
    with pytest.raises(ValueError, match="centre columns"):
        spell("poisson", 5).fit(columns, y)


@pytest.mark.parametrize(
    ("of_errors", "advice"),
    [
        (lambda errors: -np.abs(errors), "is not smooth"),
        (lambda errors: -errors * (0.25 - (errors < 0)), "is not smooth"),
        (lambda errors: -(errors.astype(np.float32) ** 2), "float64"),
        (np.square, "negate a loss"),
    ],
)
def test_a_failure_is_put_down_to_its_cause(of_errors, advice):
    stage = MEstimator(lambda theta, X, y: of_errors(y - with_constant(X) @ theta), [0] * 4)
    with pytest.raises(ValueError, match=advice):
        fit_quietly(stage, *make_data("linear"))


def test_few_events_are_warned_of():
    X, _ = make_data("logit")
    y = 1.0 * (np.arange(N) % 55 == 0)
    assert "SecondStageWarning" in fit_quietly(as_likelihood("logit", 4), X, y)[1]


def test_independent_draws_do_not_mind_calendar_years():
    X, y = make_data("poisson")
    X = X[["d", "w1"]].assign(error=0.1)
    fits = [
        SimulatedTwoStage(Estimated("error"), as_moments("poisson", 3), 100, random_state=0).fit(
            frame, y
        )
        for frame in (X, X.assign(w1=X["w1"] + 2020))
    ]
    assert_allclose(fits[1].stderr_[1:], fits[0].stderr_[1:], rtol=0.01)


class Median(SecondStage):
    """Its scores are steps, so it gives its own Hessian."""

    def fit(self, X, y):
        self.coef_ = np.array([np.median(y - X["d"])])
        return self

    def row_scores(self, params, X, y):
        return np.sign(y - X["d"] - params[0])[:, None]

    def negative_hessian(self, params, X, y, weights):
        return [[weights @ (np.abs(y - X["d"] - params[0]) < 0.5) * 2]]


def test_scores_that_are_not_smooth_keep_their_degrees_of_freedom():
    X, y = make_data("linear")
    fit, _ = fit_quietly(Median(), X, y)
    assert fit._estimates.df[0] > 250


OUTSIDE = np.cos(np.arange(N))
READS_OTHER_ROWS = {
    "a mean": lambda X, y: X["d"] - X["d"].mean(),
    "a control's mean": lambda X, y: X["d"] + X["w1"] - X["w1"].mean(),
    "a lag": lambda X, y: np.roll(X["d"], 1),
    "a lag of y": lambda X, y: X["d"] + np.roll(y, 1),
    "a running sum": lambda X, y: np.cumsum(X["d"]),
    "a rank": lambda X, y: X["d"].argsort().argsort(),
    "a maximum": lambda X, y: X["d"] / X["d"].max(),
    "a group's sum": lambda X, y: np.bincount(g := X["w0"].astype(int), X["d"])[g],
    "the number of rows": lambda X, y: X["d"] / len(y),
    "an array from outside": lambda X, y: X["d"] + OUTSIDE,
    "the start of one": lambda X, y: X["d"] + np.resize(OUTSIDE, len(y)),
}


def line_in(regressor):
    return MEstimator(lambda t, X, y: -((y - t[0] - t[1] * regressor(X, y)) ** 2), [0, 0])


@pytest.mark.parametrize("name", READS_OTHER_ROWS)
def test_a_score_that_reads_other_rows_is_refused(name):
    with pytest.raises(ValueError, match=r"(stacked|cut).*that row of X and y alone"):
        fit_quietly(line_in(READS_OTHER_ROWS[name]), *make_data("linear"), n_draws=1000)


def test_other_rows_may_be_read_where_that_changes_nothing():
    X, y = make_data("linear")
    level = X["w1"].mean()
    plain = line_in(lambda X, y: X["d"] + X["w1"] - level)
    expected, _ = fit_quietly(plain, X, y)

    # These few draws are evaluated on all the rows at once.
    uncut, _ = fit_quietly(line_in(READS_OTHER_ROWS["a control's mean"]), X, y)
    assert_allclose(uncut.conf_int_, expected.conf_int_, rtol=1e-5)

    shifted = MEstimator(lambda t, X, y: plain.objective(t, X, y) + X["d"].std(), [0, 0])
    assert_allclose(
        fit_quietly(shifted, X, y, n_draws=1000)[0].conf_int_,
        fit_quietly(plain, X, y, n_draws=1000)[0].conf_int_,
        rtol=1e-5,
    )

    frame = pd.DataFrame({"d": X["d"].where(X.index < 100), "guess": X["d"] + X["z"]})
    never_stacked = PredictionPowered(
        line_in(READS_OTHER_ROWS["a mean"]), predictions={"d": "guess"}
    )
    assert np.isfinite(never_stacked.fit(frame, y).conf_int_).all()
