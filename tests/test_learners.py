import numpy as np
import pandas as pd
import pytest
import sklearn
from helpers import assert_same_fit, plain, plain_data
from lightgbm import LGBMRegressor
from numpy.testing import assert_allclose
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.compose import TransformedTargetRegressor, make_column_transformer
from sklearn.cross_decomposition import PLSSVD
from sklearn.ensemble import (
    ExtraTreesRegressor,
    HistGradientBoostingRegressor,
    RandomForestRegressor,
    StackingRegressor,
    VotingRegressor,
)
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.impute import SimpleImputer
from sklearn.linear_model import (
    BayesianRidge,
    LassoCV,
    LinearRegression,
    LogisticRegression,
    Ridge,
    RidgeClassifier,
)
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import Pipeline, make_pipeline, make_union
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from sktse import Bootstrap, CrossFit, DataWarning, OLSSandwich, Posterior, Probit

X, Y = plain_data()
ALPHAS = [0.1, 0.01, 0.001]  # the default path of 100 is slow, and shows no more
ROW = np.arange(len(Y))
COUNTS = np.clip(np.round(3 + 2 * X["z"]), 0, 6).astype(int)
TEXT = X.assign(t=["good " * k + "bad " * (6 - k) + "the" for k in COUNTS])
BINARY = X.assign(d=X["b"]), Y - 2 * X["d"] + 2 * X["b"]


def assert_near_the_truth(fit):
    assert abs(fit.debiased_coef_[0] - 2) < 3 * fit.stderr_[0] < 1


class Supervised(TransformerMixin, BaseEstimator):
    def fit(self, X, y=None):
        self.slopes_ = LinearRegression().fit(X, y).coef_
        return self

    def transform(self, X):
        return np.asarray(X) @ self.slopes_[:, None]


class Recording(Ridge):
    def fit(self, X, y, sample_weight=None):
        SEEN.append(sample_weight)
        return super().fit(X, y, sample_weight)


class Halved(LinearRegression):
    def fit(self, X, y, sample_weight=None):
        return super().fit(X, y / 2, sample_weight)


SEEN = []


@pytest.mark.parametrize(
    "learner",
    [
        StackingRegressor([("r", Ridge())]),
        VotingRegressor([("r", Ridge()), ("k", KNeighborsRegressor())]),
        make_pipeline(PLSSVD(1), LinearRegression()),
        make_pipeline(Supervised(), LinearRegression()),
        Halved(),
    ],
)
def test_what_is_not_plain_least_squares_is_cross_fitted(learner):
    fit = plain(learner).fit(X, Y)
    assert isinstance(fit.first_stage_, CrossFit)
    assert_near_the_truth(fit)


@pytest.mark.parametrize(
    "learner",
    [
        RidgeClassifier(),
        *(
            LGBMRegressor(objective=o, n_estimators=30, verbose=-1)
            for o in ("cross_entropy", "binary")
        ),
        TransformedTargetRegressor(
            Ridge(), func=lambda p: np.arcsin(np.sqrt(p)), inverse_func=np.sin, check_inverse=False
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:invalid value")
def test_learners_of_a_bounded_column(learner):
    assert_near_the_truth(plain(learner).fit(*BINARY))


@pytest.mark.parametrize(
    "learner",
    [
        make_pipeline(TfidfVectorizer(), Ridge()),
        make_pipeline(TfidfVectorizer(), LinearRegression()),
        make_pipeline(make_union(TfidfVectorizer(), TfidfVectorizer(binary=True)), Ridge()),
        VotingRegressor([("a", make_pipeline(TfidfVectorizer(), Ridge()))]),
        make_pipeline(make_column_transformer((TfidfVectorizer(), "t")), Ridge()),
    ],
)
def test_text_beside_controls(learner):
    fit = plain(learner, instruments="t").fit(TEXT, Y)
    assert_near_the_truth(fit)
    assert fit.score(TEXT, Y) > 0.4


@pytest.mark.parametrize("as_text", [False, True])
@pytest.mark.parametrize(
    "stage",
    [
        LassoCV(alphas=ALPHAS),
        RandomForestRegressor(5),
        make_pipeline(StandardScaler(), LinearRegression()),
        Bootstrap(Ridge(), 50),
        Posterior(BayesianRidge()),
    ],
)
def test_a_learner_that_cannot_read_categories_gets_indicators(stage, as_text):
    level = X["g"] % 8
    frame = X.assign(d=X["d"] + 2 * np.sin(level**2))
    labelled = frame.assign(k=[f"k{v}" for v in level] if as_text else pd.Categorical(level))
    indicators = pd.get_dummies(labelled, columns=["k"], dtype=float)
    fit = plain(stage, instruments=["z", "k"]).fit(labelled, Y)
    expected = plain(stage, instruments=["z", *indicators.filter(like="k_")]).fit(indicators, Y)
    assert_same_fit(fit, expected, 1e-6)
    assert_allclose(fit.predict(labelled[:3]), expected.predict(indicators[:3]))


@pytest.mark.parametrize(
    ("learner", "columns"),
    [
        (HistGradientBoostingRegressor(max_iter=10), ["z", "w", "g", "k"]),
        (LGBMRegressor(n_estimators=10, verbose=-1), ["z", "w", "g", "k"]),
        (
            make_pipeline(
                make_column_transformer((OneHotEncoder(), ["g"]), remainder="passthrough"), Ridge()
            ),
            ["z", "w", "g", "k_a", "k_b"],
        ),
    ],
)
def test_a_learner_keeps_the_categories_that_it_can_read(learner, columns):
    frame = X.assign(g=pd.Categorical(X["g"] % 5), k=np.where(ROW % 2, "a", "b"))
    fit = plain(learner, instruments=["z", "g", "k"]).fit(frame, Y)
    assert list(fit.first_stage_.estimators_[0].feature_names_in_) == columns
    assert np.isfinite(fit.predict(frame[:1])).all()


@pytest.mark.parametrize("routing", [False, True])
def test_an_inner_search_splits_by_cluster(routing):
    for learner in (
        GridSearchCV(Ridge(), {"alpha": [1, 2]}, cv=GroupKFold(3)),
        LassoCV(alphas=ALPHAS, cv=GroupKFold(3)),
        StackingRegressor([("r", Ridge())], cv=GroupKFold(3)),
        GridSearchCV(LassoCV(alphas=ALPHAS, cv=GroupKFold(2)), {"tol": [0.01]}, cv=GroupKFold(2)),
    ):
        with sklearn.config_context(enable_metadata_routing=routing):
            fit = plain(learner, clusters="g").fit(X, Y)
        assert_near_the_truth(fit)
        with pytest.raises(ValueError, match="needs groups.*clusters="):
            plain(learner).fit(X, Y)


def test_an_imputer_inside_posterior():
    stage = Posterior(make_pipeline(SimpleImputer(), BayesianRidge()))
    holed = X.assign(z=X["z"].where(ROW > 9))
    filled = plain(stage).fit(holed.fillna(holed["z"].mean()), Y)
    assert_same_fit(plain(stage).fit(holed, Y), filled)


def test_estimators_inside_a_grid_are_seeded():
    trees = ExtraTreesRegressor(3, min_samples_leaf=10)
    grid = GridSearchCV(Pipeline([("m", Ridge())]), [{"m": [trees]}], cv=2)
    assert_same_fit(plain(grid).fit(X, Y), plain(grid).fit(X, Y))
    assert trees.random_state is None


@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.parametrize("adapter", [CrossFit, lambda learner: Bootstrap(learner, 2)])
@pytest.mark.parametrize(
    "learner",
    [
        Recording(),
        make_pipeline(StandardScaler(), Recording()),
        VotingRegressor([("r", Recording())]),
        VotingRegressor([("r", make_pipeline(StandardScaler(), Recording()))]),
        StackingRegressor([("r", Recording())], cv=2),
        TransformedTargetRegressor(Recording()),
        GridSearchCV(make_pipeline(StandardScaler(), Recording()), {"recording__alpha": [1]}, cv=2),
    ],
)
def test_weights_reach_the_learner_with_mean_one(learner, adapter, routing):
    SEEN.clear()
    with sklearn.config_context(enable_metadata_routing=routing):
        plain(adapter(learner)).fit(X, Y, 1000.0 * (1 + X["g"]))
    assert SEEN
    assert all(np.std(seen) > 0.3 and abs(np.mean(seen) - 1) < 0.15 for seen in SEEN)


def test_the_weights_scale_is_irrelevant_and_dropping_them_is_not_silent():
    stage, weights = Posterior(BayesianRidge()), 1.0 + X["g"]
    assert_same_fit(plain(stage).fit(X, Y, 1000 * weights), plain(stage).fit(X, Y, weights))
    assert_same_fit(plain(stage).fit(X, Y, np.full(len(Y), 1000)), plain(stage).fit(X, Y))
    with pytest.warns(DataWarning, match="KNeighborsRegressor.* learns unweighted"):
        plain(KNeighborsRegressor()).fit(X, Y, weights)


@pytest.mark.parametrize("base", [LinearRegression, LogisticRegression, Probit, OLSSandwich])
def test_a_subclass_with_its_own_fit_is_not_replaced(base):
    own = type("Own", (base,), {"fit": lambda self, X, y: base.fit(self, X, y)})()
    with pytest.raises(TypeError, match="Own.* (of its own|overrides)"):
        plain(*([own] if base is OLSSandwich else [None, own])).fit(X, Y > 0)


@pytest.mark.parametrize(
    "stages", [(Ridge(alpha=-1),), (LinearRegression(fit_intercept="no"),), (None, Ridge(alpha=-1))]
)
def test_parameters_are_validated(stages):
    with pytest.raises(ValueError, match="parameter of (Ridge|LinearRegression) must be"):
        plain(*stages).fit(X, Y)


def test_a_search_that_encodes_many_categories_itself_gets_them():
    rng = np.random.default_rng(0)
    frame, y = plain_data(4000)
    frame["k"] = [f"judge {j}" for j in rng.integers(100, size=4000)]
    encoder = make_column_transformer((OneHotEncoder(), ["k"]), remainder="passthrough")
    search = GridSearchCV(make_pipeline(encoder, Ridge()), {"ridge__alpha": [1]}, cv=2)
    fit = plain(search, instruments=["z", "k"]).fit(frame, y)
    assert list(fit.first_stage_.estimators_[0].feature_names_in_) == ["z", "w", "k"]
    assert_allclose(fit.predict(frame.assign(k=frame["k"] + " ")), fit.predict(frame))


def test_categories_that_a_pipeline_insists_on_reading_as_numbers_are_refused():
    learner = make_pipeline(make_column_transformer(("passthrough", ["g", "z"])), Ridge())
    with pytest.raises(ValueError, match="categories of 'g' as numbers"):
        plain(learner, instruments=["z", "g"]).fit(X.astype({"g": "category"}), Y)
