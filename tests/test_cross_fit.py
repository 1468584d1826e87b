import numpy as np
import pandas as pd
import pytest
from helpers import LOGIT, POISSON, assert_same_fit, count_data, iv_data, model
from linearmodels import IV2SLS
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.dummy import DummyRegressor
from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestRegressor
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import Lasso, LinearRegression, LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, RepeatedKFold, ShuffleSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.tree import DecisionTreeRegressor

from sktse import (
    CrossFit,
    ExclusionWarning,
    FirstStageWarning,
    SimulatedTwoStage,
    SplineBasis,
    WeakIdentificationWarning,
    first_stage_path,
    first_stage_score,
)


class Spy(RegressorMixin, BaseEstimator):
    """Keeps what it was given, and predicts z0."""

    def fit(self, X, y):
        self.seen_ = X
        return self

    def predict(self, X):
        return X[:, [0]].toarray()[:, 0] if sparse.issparse(X) else X["z0"].fillna(0).to_numpy()

    def __sklearn_tags__(self):
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags


def test_it_is_iv_on_the_out_of_fold_prediction():
    X, y = iv_data()
    features, d, instrument = X.drop(columns="d0"), X["d0"], np.empty(400)
    for train, test in KFold(4).split(X):
        controls = X[["w0", "w1"]].iloc[train]
        net = d[train] - LinearRegression().fit(controls, d[train]).predict(controls)
        instrument[test] = Lasso(0.2).fit(features.iloc[train], net).predict(features.iloc[test])
    theirs = IV2SLS(y, X[["w0", "w1"]].assign(const=1), d, instrument).fit()
    fit = model(CrossFit(Lasso(0.2), KFold(4), controls="linear")).fit(X, y)
    assert_allclose(fit.coef_, theirs.params[fit.coef_names_])
    assert_allclose(fit.stderr_, theirs.std_errors[fit.coef_names_], rtol=0.04)
    assert fit.first_stage_.calibration_[0] > 1.1


@pytest.mark.parametrize("cv", [4, GroupKFold(4)])
def test_folds_keep_clusters_whole(cv):
    X, y = iv_data()
    X["g"] = np.arange(400) % 40
    fit = model(CrossFit(Spy(), cv), clusters="g").fit(X, y)
    for learner in fit.first_stage_.estimators_:
        assert set(X["g"][learner.seen_.index].value_counts()) == {10}
        assert len(learner.seen_) == 300


def test_bad_splitters_are_refused():
    X, y = iv_data()
    with (
        pytest.raises(ValueError, match="splits a cluster"),
        pytest.warns(UserWarning, match="groups"),
    ):
        model(CrossFit(Ridge(), KFold(4)), clusters="g").fit(X.assign(g=np.arange(400) % 40), y)
    with pytest.raises(ValueError, match="exactly once"):
        model(CrossFit(Ridge(), ShuffleSplit(3))).fit(X, y)


def test_the_learner_gets_the_columns_untouched():
    X, y = iv_data()
    X = X.assign(
        text=[f"note {i}" for i in range(400)],
        kind=pd.Categorical(np.arange(400) % 3),
        z1=X["z1"].where(X.index > 9).astype("Float32"),
    )
    seen = model(Spy()).fit(X, y).first_stage_.estimators_[0].seen_
    pd.testing.assert_frame_equal(seen, X.drop(columns="d0").loc[seen.index])
    thin = sparse.csr_array(iv_data()[0].to_numpy())
    assert sparse.issparse(SimulatedTwoStage(Spy()).fit(thin, y).first_stage_.estimators_[0].seen_)


def test_nan_reaches_only_learners_that_take_it():
    X, y = iv_data()
    X.loc[:9, "z1"] = np.nan
    fit = model(HistGradientBoostingRegressor(max_iter=10)).fit(X, y)
    assert fit.diagnostics_.n_rows_first_stage == 400
    assert np.isfinite(fit.predict(X)).all()
    with pytest.raises(ValueError, match="'z1' \\(10 rows\\)"):
        model(make_pipeline(StandardScaler(), Lasso())).fit(X, y)


def test_the_outer_seed_reaches_unseeded_learners_only():
    X, y = iv_data()
    forest = make_pipeline(StandardScaler(), RandomForestRegressor(3))
    search = GridSearchCV(
        forest, {"randomforestregressor__max_depth": [3]}, cv=KFold(2, shuffle=True)
    )
    assert_same_fit(model(search).fit(X, y), model(search, n_jobs=2).fit(X, y), rtol=1e-10)
    assert forest[-1].random_state is None
    assert search.cv.random_state is None
    fit = model(DecisionTreeRegressor(random_state=7)).fit(X, y)
    assert {tree.random_state for tree in fit.first_stage_.estimators_} == {7}


@pytest.mark.parametrize("second_stage", [None, POISSON])
def test_repeats_steady_the_estimate_and_count_the_splits(second_stage):
    X, y = count_data(300)
    tree = DecisionTreeRegressor(min_samples_leaf=3)

    def fits(n_repeats):
        adapter = CrossFit(tree, 2, n_repeats=n_repeats, controls="linear")
        return [
            model(adapter, second_stage, random_state=s, n_draws=20).fit(X, y) for s in range(30)
        ]

    single, repeated = fits(1), fits(9)
    spread = [np.std([fit.coef_[0] for fit in group]) for group in (single, repeated)]
    assert spread[1] < 0.7 * spread[0]
    claimed = np.mean([fit.diagnostics_.split_error[0] for fit in repeated])
    assert 0.5 < claimed / spread[1] < 2
    by_splitter = model(CrossFit(tree, RepeatedKFold(n_splits=2, n_repeats=3))).fit(X, y)
    assert len(by_splitter.first_stage_.estimators_) == 6


def test_new_rows_are_calibrated_like_the_out_of_fold_ones():
    X, y = iv_data(2000)
    first = model(DecisionTreeRegressor()).fit(X, y).first_stage_
    new, _ = iv_data(5000, seed=1)
    predicted = first.predict(new.drop(columns="d0"))
    assert np.polyfit(predicted, new["d0"], 1)[0] == pytest.approx(1, abs=0.08)
    assert_allclose(first.predict(new.drop(columns="d0")[::-1]), predicted[::-1])


def test_classifiers_and_frozen_learners():
    X, y = iv_data()
    X["d0"] = 1.0 * (X["d0"] > 0)
    features = X.drop(columns="d0")
    other, _ = iv_data(seed=1)
    trained = LogisticRegression().fit(other.drop(columns="d0"), other["d0"] > 0)
    as_instrument = X[["d0", "w0", "w1"]].assign(z=trained.predict_proba(features)[:, 1])
    frozen = model(CrossFit(FrozenEstimator(trained), controls="linear")).fit(X, y)
    assert_same_fit(frozen, model().fit(as_instrument, y))
    crossed = model(LogisticRegression()).fit(X, y)
    assert abs(crossed.coef_[0] - frozen.coef_[0]) < 0.5 * frozen.stderr_[0]


def test_a_learner_that_finds_nothing_is_not_mistaken_for_signal():
    with pytest.raises(ValueError, match="not identified for 'd0'"):
        model(DummyRegressor(), controls=[]).fit(*iv_data())


def test_a_backward_learner_gives_no_bounded_interval():
    X, y = iv_data()
    with pytest.warns(WeakIdentificationWarning):
        fit = model(Spy(), controls=[]).fit(X.assign(z0=-X["z0"]), y)
    assert fit.confidence_set()["d0"] == [(-np.inf, np.inf)]


def test_a_noisy_learner_warns_before_a_nonlinear_stage():
    X, y = count_data()
    X["d0"] += 2 * np.random.default_rng(2).standard_normal(len(y))  # a full tree learns this too
    with pytest.warns(FirstStageWarning, match="mostly noise"):
        model(DecisionTreeRegressor(), POISSON).fit(X, y)


def test_a_text_column_reaches_a_vectoriser():
    X, y = iv_data()
    X = X[["d0"]].assign(note=np.where(X["z0"] > 0, "strict judge", "mild judge"))
    fit = model(make_pipeline(TfidfVectorizer(), Ridge()), controls=None).fit(X, y)
    dummy = model(controls=None).fit(X, y)
    assert abs(fit.coef_[0] - dummy.coef_[0]) < 0.2 * dummy.stderr_[0]
    assert np.isfinite(fit.predict(X)).all()


def test_searches_and_paths_over_first_stages():
    X, y = iv_data()
    tree = model(DecisionTreeRegressor(), n_draws=50)
    grid = [{"first_stage__max_depth": [1, 3]}, {"first_stage": [None, SplineBasis(12)]}]
    search = GridSearchCV(tree, grid, scoring=first_stage_score, cv=3).fit(X, y)
    assert search.best_params_ == {"first_stage": None}  # the truth is linear
    features = X.drop(columns="d0")
    assert first_stage_score(search, X) == search.best_estimator_.first_stage_.score(
        features, X["d0"]
    )

    path = first_stage_path(
        tree, X, y, param_name="first_stage__max_depth", param_range=[1, 3], cv=3
    )
    rows = path[path["term"] == "d0"]
    assert_allclose(rows["score"], search.cv_results_["mean_test_score"][:2])
    expected = tree.set_params(first_stage__max_depth=3).fit(X, y).conf_int_[0]
    assert_allclose(rows[["lower", "upper"]].iloc[1], expected)


def test_progress_is_shown_only_when_asked(capsys):
    model(Ridge()).fit(*iv_data())
    assert capsys.readouterr().err == ""
    model(Ridge(), verbose=1).fit(*iv_data())
    assert "5/5" in capsys.readouterr().err


def test_pan_chen_labels_break_the_exclusion(shared_file):
    data = pd.read_csv(shared_file("panchen.csv"))
    X, y = data.drop(columns="SendOrNot"), data["SendOrNot"]
    roles = {"generated": "countyWrong", "instruments": "pred_countyWrong", "missing": "by_stage"}
    with pytest.warns(ExclusionWarning, match="other than through.*endogenous"):
        SimulatedTwoStage(None, LOGIT, random_state=0, **roles).fit(X, y)
    fit = SimulatedTwoStage(None, LOGIT, debias="labelled", random_state=0, **roles).fit(X, y)
    assert -0.45 < fit.debiased_coef_[0] < -0.10
    assert fit.stderr_[0] <= 0.235


@pytest.mark.filterwarnings("ignore::sktse.TwoStageWarning")
@pytest.mark.parametrize("count", [3, 4])
def test_with_few_clusters_each_is_a_fold(count):
    X, y = iv_data()
    X["g"] = np.arange(400) % count
    fit = model(Spy(), clusters="g").fit(X, y)
    trained_on = [set(X["g"][one.seen_.index]) for one in fit.first_stage_.estimators_]
    assert sorted(min(set(range(count)) - own) for own in trained_on) == list(range(count))
    with pytest.raises(ValueError, match=f"CrossFit's cv.* from 2 to {count}"):
        model(CrossFit(Spy(), 10), clusters="g").fit(X, y)
