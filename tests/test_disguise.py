import io

import numpy as np
import pandas as pd
import pytest
from helpers import LOGIT, POISSON, assert_same_fit, plain, plain_data
from numpy.testing import assert_allclose
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.linear_model import BayesianRidge, LassoCV, LinearRegression, Ridge

from sktse import Bootstrap, DataWarning, FirstStageWarning, PeerEffects, Posterior, SplineBasis
from sktse.datasets import make_school_network

X, Y = plain_data()
ROW = np.arange(len(Y))
DISGUISES = {
    "copy": lambda v: v,
    "float32": lambda v: v.astype("float32"),
    "rescaled": lambda v: 1000 - 3.7 * v,
    "rounded": lambda v: v.round(2),
    "exponential": np.exp,
    "rank": lambda v: (-v).argsort().argsort(),
}


@pytest.mark.parametrize("stage", [None, LassoCV(), SplineBasis(), Posterior(BayesianRidge())])
@pytest.mark.parametrize("name", DISGUISES)
def test_a_disguised_column_is_refused_under_any_first_stage(name, stage):
    disguise, d = DISGUISES[name], X["d"].to_numpy()
    with pytest.raises(ValueError, match="'d' is a copy of 'c'"):
        plain(stage, instruments=["z", "c"]).fit(X.assign(c=disguise(d)), Y)
    with pytest.raises(ValueError, match="'c' equals y"):
        plain(stage, controls=["w", "c"]).fit(X.assign(c=disguise(Y)), Y)


@pytest.mark.parametrize("name", DISGUISES)
def test_y_may_not_be_the_generated_column(name):
    with pytest.raises(ValueError, match="y is the generated column 'd'"):
        plain().fit(X, DISGUISES[name](X["d"].to_numpy()))


@pytest.mark.parametrize("labels", [["low", "mid", "high"], [7, 2, 4]])
def test_recoded_levels_are_refused(labels):
    grade = np.digitize(Y, [-1, 1])
    with pytest.raises(ValueError, match="'c' equals y"):
        plain(instruments=["z", "c"]).fit(X.assign(c=np.array(labels)[grade]), grade)
    frame = X.assign(out=pd.Categorical(Y > 0))
    with pytest.raises(ValueError, match="'out' equals y"):
        plain(instruments=None).fit(frame, frame["out"])


@pytest.mark.filterwarnings("error::sktse.TwoStageWarning")
def test_honest_columns_are_not_mistaken_for_disguises():
    # Two trends, columns that vary by group, a control function's square, a flawless predictor.
    trend, level = ROW + 0.02 * Y + ROW**2 / 300, np.sin(np.arange(40.0) ** 2)[X["g"]]
    for settings, frame, y in (
        ({"controls": ["w", "t"]}, X.assign(t=ROW), trend),
        ({"instruments": "z"}, X.assign(z=level, d=level + 0.3 * np.cos(X["g"])), Y),
        (
            {"plug_in": "residual", "second_stage_only": "square"},
            X.assign(d=X["d"] + 10, square=(X["d"] + 10) ** 2),
            Y,
        ),
        (
            {"missing": "by_stage", "debias": "labelled"},
            X.assign(z=X["d"], d=X["d"].where(ROW % 2 > 0)),
            Y,
        ),
        ({"absorb": "g"}, X.assign(d=X["d"] + 1e4 * level), Y),
    ):
        assert np.isfinite(plain(**settings).fit(frame, y).conf_int_[0]).all()


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_a_first_stage_that_reproduces_its_target_is_named():
    with pytest.warns(FirstStageWarning, match="GaussianProcessRegressor.* predicts 'd' exactly"):
        plain(Posterior(GaussianProcessRegressor())).fit(X[:200], Y[:200])
    for stage in (None, LassoCV()):
        with pytest.warns(FirstStageWarning, match="predicts 'd' exactly"):
            plain(stage).fit(X.assign(z2=(X["d"] - X["z"]).astype("float32")), Y)


def through_csv(frame):
    return pd.read_csv(io.StringIO(frame.astype("float32").to_csv(index=False)))


@pytest.mark.parametrize("second_stage", [None, POISSON])
@pytest.mark.parametrize(
    "store",
    [lambda f: f.astype("float32"), lambda f: f.astype("float32").astype(float), through_csv],
)
def test_rank_is_judged_at_float32s_precision(store, second_stage):
    shares = pd.DataFrame(np.random.default_rng(1).dirichlet([2, 2, 2], len(Y)), columns=[*"pqs"])
    estimator, y = plain(None, second_stage, controls=[*"pqs"]), np.exp(Y / 8)
    with pytest.warns(DataWarning, match="Dropped 1 redundant column.*'s'"):
        fit = estimator.fit(X.join(store(shares)), y)
    assert_same_fit(fit, plain(None, second_stage, controls=[*"pq"]).fit(X.join(shares), y), 1e-4)


@pytest.mark.filterwarnings("ignore::sktse.WeakIdentificationWarning", "error::sktse.DataWarning")
@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("role", ["absorb", "controls"])
def test_a_trends_origin_does_not_matter(role, dtype):
    def fit(start):
        unit, time = np.divmod(ROW, 10)
        units, year = pd.get_dummies(unit, dtype=float), time + start
        trends = pd.concat(
            [units.mul(year**k, axis=0).add_prefix(f"t{k}_") for k in (1, 2)], axis=1
        )
        roles = {"controls": ["w", *trends]}
        roles[role] = [*roles.get(role, []), "unit"]
        frame = X.assign(unit=pd.Categorical(unit)).join(trends.astype(dtype))
        return plain(**roles).fit(frame, Y)

    calendar, plain_time = fit(2001), fit(1)
    assert_allclose(calendar.conf_int_[:2], plain_time.conf_int_[:2], rtol=1e-6)


@pytest.mark.parametrize(
    "make",
    [
        LinearRegression,
        lambda **k: Bootstrap(Ridge(**k), 50),
        lambda **k: Posterior(BayesianRidge(**k)),
        lambda **k: LOGIT.__sklearn_clone__().set_params(**k),
    ],
)
def test_a_first_stage_keeps_the_seconds_intercept(make):
    frame = X.assign(z=X["z"] + 3, d=X["b"])
    without = make(fit_intercept=False)
    assert_same_fit(plain(without).fit(frame, Y), plain(make()).fit(frame, Y))
    assert "fit_intercept=False" in repr(without)


@pytest.mark.filterwarnings("error::sktse.DataWarning")
@pytest.mark.parametrize("second_stage", [None, POISSON])
def test_nested_absorbed_effects_get_no_warning(second_stage):
    frame, y = X.assign(region=X["g"] // 5), np.exp(Y / 8)
    fit = plain(None, second_stage, absorb=["g", "region"]).fit(frame, y)
    assert_same_fit(fit, plain(None, second_stage, absorb="g").fit(frame, y))


def test_a_constant_or_a_full_set_of_indicators_changes_no_peer_effect():
    data = make_school_network(600, 4, 3, random_state=0)
    padded = data.X.assign(const=1.0, not_x2=1 - data.X["x2"])
    with pytest.warns(DataWarning, match="'const', 'not_x2'"):
        fit = PeerEffects().fit(padded, data.y, data.adjacency)
    expected = PeerEffects().fit(data.X, data.y, data.adjacency)
    assert_same_fit(fit, expected)
    assert_allclose(fit.predict(padded, data.adjacency), expected.predict(data.X, data.adjacency))


def test_the_order_of_rows_hides_no_disguise():
    frame = X.assign(y=Y).sort_values("d")
    grade = np.digitize(frame["d"], [-1, 1])
    for spoilt in (frame.assign(z2=np.exp(frame["d"])), frame.assign(d=grade, z2=grade**2)):
        with pytest.raises(ValueError, match="'d' is a copy of 'z2'"):
            plain().fit(spoilt, frame["y"])


@pytest.mark.filterwarnings("error::sktse.DataWarning")
def test_whole_prices_by_state_and_decimal_years_are_taken_as_they_are():
    rng, state, year = np.random.default_rng(1), X["g"] % 20, 2001 + ROW % 30 / 10
    tax = rng.choice(np.arange(20, 300), 20, replace=False)
    frame = X.assign(z=tax[state], d=(tax + rng.integers(60, size=20))[state], t=year, t2=year**2)
    assert len(plain(controls=["t", "t2"]).fit(frame, Y).coef_) == 3
