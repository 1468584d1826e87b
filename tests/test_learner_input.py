"""The names, order and gaps of a learner's columns, and the trial fits that choose them."""

import os
import pickle
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from helpers import LOGIT, POISSON, assert_same_fit, plain, plain_data
from lightgbm import LGBMRegressor
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.compose import make_column_transformer
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures
from sklearn.tree import DecisionTreeRegressor

from sktse import (
    CrossFit,
    DataWarning,
    OLSSandwich,
    PredictionPowered,
    SimulatedTwoStage,
    first_stage_score,
)

pytestmark = pytest.mark.filterwarnings("error::sktse.TwoStageWarning")

X, Y = plain_data()
DATA = X.assign(y=Y, kind=np.array(list("abc"))[X["g"] % 3], k=X["g"] % 4)
TREE = DecisionTreeRegressor(min_samples_leaf=15)


def booster(library):
    if library == "lightgbm":
        return LGBMRegressor(n_estimators=10, verbose=-1, n_jobs=1)
    return pytest.importorskip("xgboost").XGBRegressor(n_estimators=10, max_depth=3, n_jobs=1)


def by_formula(stage, formula):
    return SimulatedTwoStage(stage, formula=formula, n_draws=100, random_state=0)


def names_seen(fit):
    return list(fit.first_stage_.estimators_[0].feature_names_in_)


@pytest.mark.parametrize("library", ["lightgbm", "xgboost"])
def test_boosters_fit_whatever_the_columns_are_called(library, capfd):
    awkward = {"z": "z[1]", "z2": "z(1)", "w": 'w<"2": {a, b}', "g": "a b", "k": "a_b"}
    frame = DATA.assign(age=pd.cut(DATA["w"], 3))
    controls = ["w", "g", "k", "age"]
    expected = plain(booster(library), controls=controls).fit(frame, Y)
    roles = {"instruments": ["z[1]", "z(1)"], "controls": [awkward.get(n, n) for n in controls]}
    renamed = frame.rename(columns=awkward)
    fit = plain(booster(library), **roles).fit(renamed, Y)
    assert_same_fit(fit, expected)
    assert np.isfinite(pickle.loads(pickle.dumps(fit)).predict(renamed)).all()
    assert names_seen(fit)[:2] == ["z(1)_2", "z(1)"]
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(("library", "product"), [("lightgbm", "w*z2"), ("xgboost", "w:z2")])
def test_only_the_names_that_a_booster_refuses_change(library, product):
    fit = by_formula(booster(library), "y ~ w + w:z2 + kind | d ~ z").fit(DATA)
    assert {"z", "w", product} <= set(names_seen(fit))
    assert abs(fit.debiased_coef_[0] - 2) < 3 * fit.stderr_[0] < 0.5


def test_a_pipeline_picks_columns_by_the_users_names():
    picker = make_column_transformer(("passthrough", ["z[1]", "w: a, b"]))
    renamed = X.rename(columns={"z": "z[1]", "w": "w: a, b"})
    roles = {"instruments": "z[1]", "controls": "w: a, b"}
    fit = plain(make_pipeline(picker, booster("lightgbm")), **roles).fit(renamed, Y)
    assert names_seen(fit) == ["z[1]", "w: a, b"]


def test_an_indicator_does_not_take_a_columns_name():
    fit = plain(Ridge(), controls=["kind", "kind_a"]).fit(DATA.assign(kind_a=DATA["w"]), Y)
    assert names_seen(fit) == ["z", "z2", "kind_a", "kind_a_2", "kind_b", "kind_c"]


def test_a_formula_leaves_the_columns_in_the_order_of_x():
    frame = DATA[["y", "d", "z", "k", "w", "z2"]]
    formula = "y ~ z2 + I(w**2) + w + C(k) | d ~ z"
    fit = by_formula(booster("lightgbm"), formula).fit(frame)
    assert names_seen(fit)[:4] == ["z", "C(k)", "w", "z2"]
    first = make_column_transformer((PolynomialFeatures(2), [0]))
    stage = OLSSandwich(transformer=first)
    assert_same_fit(
        by_formula(stage, "y ~ w | d ~ z").fit(frame),
        plain(stage, instruments="z", n_draws=100).fit(frame, Y),
    )


@pytest.mark.parametrize("order", [["z", "w"], ["w", "z"]])
def test_a_frozen_model_gets_its_columns_as_it_was_trained(order):
    trained = Ridge().fit(X[order], X["d"])
    fit = by_formula(FrozenEstimator(trained), "y ~ w | d ~ z").fit(DATA)
    assert abs(fit.debiased_coef_[0] - 2) < 3 * fit.stderr_[0] < 0.5


@pytest.mark.parametrize("order", [[0, 1], [1, 0]])
def test_a_frozen_lightgbm_that_respelt_its_names(order):
    def fit(control):
        frame = X.rename(columns={"w": control})
        trained = booster("lightgbm").fit(frame[["z", control]].iloc[:, order], X["d"])
        return plain(FrozenEstimator(trained), instruments="z", controls=control).fit(frame, Y)

    assert_allclose(fit("w kg").conf_int_, fit("w").conf_int_)


def test_a_frozen_model_is_not_matched_by_position_in_silence():
    def fit(columns):
        trained = booster("lightgbm").fit(columns, X["d"])
        return by_formula(FrozenEstimator(trained), "y ~ w | d ~ z").fit(DATA)

    expected = fit(X[["w", "z"]])
    with pytest.warns(DataWarning, match="trained on 'w', 'old_z', and is given 'w', 'z'"):
        assert_same_fit(fit(X[["w", "z"]].rename(columns={"z": "old z"})), expected)
    with pytest.warns(DataWarning, match="no names.*given 'z', 'w'"):
        fit(X[["z", "w"]].to_numpy())


def test_a_labels_learner_gets_names_that_it_takes():
    labelled = DATA[["d", "z", "w"]].assign(d=DATA["d"].where(DATA.index < 300))
    model = PredictionPowered(predictions={"d": booster("lightgbm")}, random_state=0)
    expected = model.fit(labelled, Y).conf_int_
    assert_allclose(model.fit(labelled.rename(columns={"z": "z[0]"}), Y).conf_int_, expected)


class Noisy(RegressorMixin, BaseEstimator):
    """Complains in every way of text, which only a trial gives it, and then refuses it."""

    meanwhile = None

    def fit(self, X, y):
        if "kind" in X:
            print("stdout")
            print("stderr", file=sys.stderr)
            os.write(1, b"native stdout")
            os.write(2, b"native stderr")
            warnings.warn("text", RuntimeWarning, stacklevel=1)
            if self.meanwhile is not None:
                thread = threading.Thread(target=self.meanwhile)
                thread.start()
                thread.join()
        self.line_ = LinearRegression().fit(X, y)
        return self

    def predict(self, X):
        return self.line_.predict(X)


def test_trial_fits_are_silent_in_any_number_of_threads(capfd, recwarn):
    def fit(_):
        return plain(CrossFit(Noisy(), controls="linear"), controls="kind").fit(DATA, Y)

    before = sys.stdout, sys.stderr, list(warnings.filters)
    fit(None)
    assert not recwarn
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(fit, range(6)))
    assert capfd.readouterr() == ("", "")
    assert (sys.stdout, sys.stderr, warnings.filters) == before
    os.write(1, b"after")
    assert capfd.readouterr().out == "after"


def test_other_threads_are_heard_during_a_trial(capfd, recwarn, monkeypatch):
    def speak(_):
        print("heard", flush=True)
        warnings.warn("elsewhere", FutureWarning, stacklevel=1)

    monkeypatch.setattr(Noisy, "meanwhile", speak)
    with open(1, "w", closefd=False) as stream, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", stream)
        plain(CrossFit(Noisy(), controls="linear"), controls="kind").fit(DATA, Y)
    assert set(capfd.readouterr().out.split()) == {"heard"}
    assert {warning.category for warning in recwarn} == {FutureWarning}


def confounded(seed, n=600):
    """The instrument is valid only given w, which is missing in a third of the rows."""
    rng = np.random.default_rng(seed)
    w, z, v, e = rng.normal(size=(4, n))
    z = z + w
    d = z + w + v
    gaps = rng.random(n) < 0.15 + 0.35 * (w > 0)
    frame = pd.DataFrame({"d": d, "z": z, "w": np.where(gaps, np.nan, w)})
    return frame, d + 2 * w + w**2 + v + e


@pytest.mark.parametrize("count", [20, pytest.param(400, marks=pytest.mark.slow)])
def test_a_missing_confounder_leaves_the_interval_covering(count):
    fits = [plain(TREE, instruments="z").fit(*confounded(seed)) for seed in range(count)]
    scores = np.array([(fit.debiased_coef_[0] - 1) / fit.stderr_[0] for fit in fits])
    assert abs(scores.mean()) < 3 / count**0.5
    assert scores.std() < 1 + 3 / (2 * count) ** 0.5


@pytest.mark.parametrize("family", ["linear", "logit", "poisson"])
def test_no_filled_value_reaches_a_coefficient(family):
    rng = np.random.default_rng(0)
    w, z, v, e = rng.normal(size=(4, 8000))
    z += 0.7 * w
    d = z + w + v
    index = 0.3 * d - 0.9 * w + 0.3 * v
    y, second = {
        "linear": (index + e, None),
        "logit": (1 * (index + rng.logistic(size=len(d)) > 0), LOGIT),
        "poisson": (rng.poisson(np.exp(index)), POISSON),
    }[family]
    complete = rng.random(len(d)) > 0.4
    frame = pd.DataFrame({"d": d, "z": z, "w": np.where(complete, w, np.nan)})
    model = plain(booster("lightgbm"), instruments="z", second_stage=second, plug_in="residual")
    fit = model.set_params(n_draws=100).fit(frame, y)
    names = list(fit.coef_names_)
    places = [names.index("d"), names.index("w")]
    assert (np.abs(fit.debiased_coef_[places] - [0.3, -0.9]) < 3 * fit.stderr_[places]).all()
    assert fit.diagnostics_.n_rows_second_stage == complete.sum()
    assert fit.diagnostics_.n_leverage_one == 0
    assert f"{(~complete).sum():,} row(s) lack 'w'" in str(fit.summary())
    pd.testing.assert_frame_equal(
        fit.marginal_effects(frame).to_frame(), fit.marginal_effects(frame[complete]).to_frame()
    )


@pytest.mark.parametrize("settings", [{"absorb": "k"}, {"controls": ["w", "kind"]}], ids=str)
def test_a_level_in_which_a_control_is_never_seen(settings):
    frame = DATA.assign(w=X["w"].where((DATA["k"] > 0) & (DATA["kind"] != "a")))
    fit = plain(TREE, **settings).fit(frame, Y)
    assert abs(fit.debiased_coef_[0] - 2) < 3 * fit.stderr_[0] < 1
    assert np.isfinite(fit.predict(frame)[frame["w"].notna()]).all()


def test_folds_that_have_no_complete_row():
    model = plain(TREE, cov_type="HAC")
    fit = model.fit(X.assign(w=X["w"].where(X.index > 0.3 * len(X))), Y)
    assert abs(fit.debiased_coef_[0] - 2) < 3 * fit.stderr_[0] < 1
    with pytest.raises(ValueError, match=r"in one fold.*missing='drop'"):
        model.fit(X.assign(w=X["w"].where(X.index > 0.85 * len(X))), Y)


def test_nan_in_a_control_reaches_the_learner():
    class Spy(DecisionTreeRegressor):
        def fit(self, X, y):
            self.gaps_ = X["w"].isna()
            return super().fit(X, y)

    frame, y = confounded(0)
    fit = plain(Spy(min_samples_leaf=15), instruments="z").fit(frame, y)
    seen = fit.first_stage_.estimators_[0].gaps_
    assert seen.equals(frame["w"].isna()[seen.index])
    assert list(fit.coef_names_) == ["d", "w"]
    assert np.isfinite(fit.first_stage_.predict(frame[["z", "w"]])).all()
    assert frame["w"].isna().any()


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"missing": "by_stage"},
        {"plug_in": "residual"},
        {"plug_in": "instrument"},
        {"absorb": "k", "clusters": "g"},
        {"second_stage": POISSON, "plug_in": "residual"},
        {"formula": "y ~ w + kind + w:z2 | d ~ z"},
    ],
    ids=str,
)
def test_models_with_gaps_in_their_controls(settings):
    frame = DATA.assign(w=X["w"].where(X.index % 7 > 0), kind=DATA["kind"].where(X.index % 11 > 0))
    truth = 2
    if "second_stage" in settings:
        truth = 0.2
        frame["y"] = np.random.default_rng(0).poisson(np.exp(truth * X["d"] + 0.1 * X["w"]))
    if "formula" in settings:
        model = by_formula(TREE, settings["formula"])
    else:
        model = plain(TREE, controls=["w", "kind"], **settings)
    fit = pickle.loads(pickle.dumps(model.fit(frame, frame["y"])))
    assert abs(fit.debiased_coef_[0] - truth) < 3 * fit.stderr_[0] < 0.5
    assert fit.diagnostics_.n_rows_second_stage == len(frame.dropna())
    assert np.isfinite([fit.predict(frame), fit.predict_structural(frame)]).all()
    assert first_stage_score(fit, frame) > 0.2
    if "absorb" not in settings:
        assert np.isfinite(fit.marginal_effects(frame).to_frame()["lower"]).all()


def test_gaps_in_an_array_and_a_sparse_matrix():
    frame, y = confounded(0)
    model = SimulatedTwoStage(booster("lightgbm"), instruments=1, random_state=0)
    expected = model.fit(frame, y).conf_int_
    for container in (frame.to_numpy(), sparse.csr_array(frame.to_numpy())):
        assert_allclose(model.fit(container, y).conf_int_, expected)


def test_drop_still_leaves_out_the_rows_with_gaps():
    frame, y = confounded(0)
    complete = frame["w"].notna()
    expected = plain(TREE, instruments="z").fit(frame[complete], y[complete])
    assert_same_fit(plain(TREE, instruments="z", missing="drop").fit(frame, y), expected)


@pytest.mark.parametrize(
    "settings",
    [
        {"first_stage": Ridge()},
        {"first_stage": CrossFit(TREE, controls="linear")},
        {"first_stage": CrossFit(TREE, controls=Ridge())},
        {"first_stage": TREE, "plug_in": "offset"},
    ],
    ids=str,
)
def test_gaps_are_refused_where_no_learner_takes_them(settings):
    with pytest.raises(ValueError, match=r"Missing values \(NaN\) in 'w'"):
        plain(instruments="z", **settings).fit(*confounded(0))


def test_a_control_that_is_hardly_ever_seen_is_refused():
    with pytest.raises(ValueError, match=r"Only 5 row.*missing in 'w'"):
        plain(TREE).fit(X.assign(w=X["w"].where(X.index < 5)), Y)
