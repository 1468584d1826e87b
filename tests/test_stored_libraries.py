"""A stored model outlives the changes in scikit-learn and pandas, and needs no pyarrow."""

import copy
import gzip
import pickle
import pickletools
import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import stored_release
from helpers import (
    HAS_ALPHA,
    LOGIT,
    POISSON,
    assert_reports,
    assert_same_fit,
    count_data,
    logit,
    model,
)
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, special
from sklearn.base import clone
from sklearn.ensemble import BaggingClassifier
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import (
    GammaRegressor,
    LogisticRegression,
    PoissonRegressor,
    Ridge,
    TweedieRegressor,
)
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sktse import CrossFit, GLMSandwich, OLSSandwich, TwoStageWarning

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")

UNDER_1_6 = Path(__file__).with_name("stored") / "release-0.2-sklearn-1.6.gz"
RELEASE_0_2 = pickle.loads(gzip.decompress(UNDER_1_6.read_bytes()))
X, COUNTS = count_data(300)


def modules_named(stored):
    """The libraries whose classes a pickle needs, other than NumPy."""
    texts = [text for _, text, _ in pickletools.genops(stored) if isinstance(text, str)]
    pattern = r"(sklearn|pandas|scipy|pyarrow|_loss)(\.\w+)*"
    return {text for text in texts if re.fullmatch(pattern, text)}


def through_pickle(value):
    return pickle.loads(pickle.dumps(value))


def through_skops(value):
    skops = pytest.importorskip("skops.io")
    stored = skops.dumps(value)
    return skops.loads(stored, trusted=skops.get_untrusted_types(data=stored))


def holding(value):
    stage = OLSSandwich()
    stage.held_ = value
    return stage


@pytest.mark.parametrize("name", RELEASE_0_2)
def test_a_model_that_release_0_2_stored_under_scikit_learn_1_6_reports_what_it_did(name):
    fit = pickle.loads(RELEASE_0_2[name]["fitted"])
    found = stored_release.report(fit, stored_release.make_frame())
    assert_reports(found, RELEASE_0_2[name]["results"], 1e-5)


@pytest.mark.parametrize(("name", "mean"), [("Poisson", np.exp), ("logit", special.expit)])
def test_its_glm_is_one_of_the_installed_scikit_learn(name, mean):
    fit = pickle.loads(RELEASE_0_2[name]["fitted"])
    stage = fit.second_stage_
    rows = np.eye(len(fit.coef_))
    found = stage.predict_proba(rows)[:, 1] if name == "logit" else stage.predict(rows)
    assert_allclose(found, mean(fit.coef_ + fit.intercept_))
    expected = stored_release.make_cases()[name].second_stage.get_params()
    assert fit.second_stage.get_params() == stage.get_params() == expected
    assert_allclose(stored_release.fit(clone(fit), stored_release.make_frame()).coef_, fit.coef_)


@pytest.mark.filterwarnings("ignore::sktse.TwoStageWarning")
@pytest.mark.parametrize("reopen", [through_pickle, through_skops, copy.deepcopy])
@pytest.mark.parametrize(
    ("first", "second"),
    [
        (None, None),
        (LOGIT, POISSON),
        (GLMSandwich(POISSON), logit(3, solver="newton-cg")),
        (CrossFit(PoissonRegressor(), controls="linear"), GammaRegressor(alpha=0)),
        (make_pipeline(POISSON), TweedieRegressor(power=1.5, alpha=0, fit_intercept=False)),
        ([LOGIT], Ridge(2.0)),
    ],
)
def test_built_in_glms_are_stored_as_plain_settings(first, second, reopen):
    frame = X.assign(d0=1.0 * (X["d0"] > 0))
    y = COUNTS > 0 if isinstance(second, LogisticRegression) else COUNTS + 0.5
    fit = model(first, second, n_draws=50).fit(frame, y)
    assert not modules_named(pickle.dumps(fit))
    found = reopen(fit)
    assert repr(found.get_params()) == repr(fit.get_params())
    assert repr(found.first_stage_) == repr(fit.first_stage_)
    assert vars(found.second_stage_).keys() == vars(fit.second_stage_).keys()
    rows = np.eye(3)
    assert_array_equal(found.second_stage_.predict(rows), fit.second_stage_.predict(rows))
    assert_array_equal(found.predict(frame), fit.predict(frame))
    assert_same_fit(clone(found).fit(frame, y), fit)


def test_a_fitted_pipeline_keeps_its_other_steps():
    pipeline = make_pipeline(StandardScaler(), PoissonRegressor()).fit(X, COUNTS)
    stored = pickle.dumps(holding(pipeline))
    assert modules_named(stored) == {"sklearn.preprocessing._data"}
    assert_array_equal(pickle.loads(stored).held_.predict(X), pipeline.predict(X))


@pytest.mark.parametrize("reopen", [through_pickle, through_skops, copy.deepcopy])
@pytest.mark.parametrize(
    "wrap",
    [
        FrozenEstimator,
        lambda own: FrozenEstimator(make_pipeline(FrozenEstimator(own))),
        lambda own: GridSearchCV(own, {"fit_intercept": [True, False]}, scoring="accuracy", cv=2),
        lambda own: BaggingClassifier(own, n_estimators=2, random_state=0),
    ],
    ids=["frozen", "nested", "search", "bagging"],
)
def test_a_logit_inside_a_wrapper_is_stored_as_plain_settings(wrap, reopen):
    wrapper = wrap(logit(3).fit(X, COUNTS > 0)).fit(X, COUNTS > 0)
    assert "sklearn.linear_model._logistic" not in modules_named(pickle.dumps(holding(wrapper)))
    found = reopen(holding(wrapper)).held_
    assert repr(found) == repr(wrapper)
    assert_array_equal(found.predict_proba(X), wrapper.predict_proba(X))


def opened(name, settings, penalty=None):
    """As another version of scikit-learn would have had it stored."""
    record = {"record": "scikit-learn settings", "fields": [name, settings, {}, penalty]}
    stage = OLSSandwich()
    stage.__setstate__(stage.__getstate__() | {"held_": record})
    return stage.held_


@pytest.mark.parametrize(
    ("settings", "strength", "l1_ratio"),
    [
        ({"penalty": None}, 0.0, 0.0),
        ({"alpha": 0}, 0.0, 0.0),
        ({"alpha": 20}, 20.0, 0.0),
        ({"C": 0.05, "l1_ratio": 0.5}, 20.0, 0.0),  # 1.6 ignores l1_ratio
        ({"C": 0.05, "l1_ratio": 0.5}, 20.0, 0.5),
        ({"C": 0.05, "penalty": "l1"}, 20.0, 1.0),
        ({"alpha": 20, "l1_ratio": 1}, 20.0, 1.0),
    ],
)
def test_a_logits_penalty_opens_in_the_installed_spelling(settings, strength, l1_ratio):
    solver = {"solver": "saga", "tol": 1e-10, "max_iter": 10_000}
    found = opened("LogisticRegression", settings | solver, [strength, l1_ratio])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        (coef,) = found.fit(X, COUNTS > 0).coef_
    # The conditions for a maximum of the penalised likelihood
    gradient = X.T @ ((COUNTS > 0) - found.predict_proba(X)[:, 1])
    penalty = strength * ((1 - l1_ratio) * coef + l1_ratio * np.sign(coef))
    assert coef.any()
    assert_allclose(gradient[coef != 0], penalty[coef != 0], atol=1e-4)


@pytest.mark.skipif(HAS_ALPHA, reason="scikit-learn 1.10 has this setting")
def test_a_setting_that_the_installed_version_lacks_is_warned_of():
    with pytest.warns(TwoStageWarning, match="PoissonRegressor sets l1_ratio"):
        assert opened("PoissonRegressor", {"alpha": 2, "l1_ratio": 0.5}).alpha == 2


def test_a_subclass_and_a_wrong_setting_are_stored_as_they_are():
    for stage in (OwnLogit(), LogisticRegression(C=0), LogisticRegression(C="large")):
        assert repr(through_pickle(holding(stage)).held_) == repr(stage)


class OwnLogit(LogisticRegression):
    pass


DAYS = pd.date_range("2020-03-28", periods=3)
LABELS = {
    "text": pd.Series(["b", "a", "c"]),
    "nullable text": pd.Series(["b", "a", "c"], dtype="string"),
    "objects": pd.Series(["b", 1, 2.5], dtype=object),
    "category": pd.Series(pd.Categorical(["b", "a", "c"], ["c", "b", "a", "z"], ordered=True)),
    "integers": pd.Series([3, 2**60, 2], dtype="Int64"),
    "bins": pd.Series(pd.cut([1, 2, 3], 3)),
    "dates": pd.Series(DAYS.date),
    "times": pd.Series(DAYS.to_numpy()),
    "local times": pd.Series(list(DAYS.tz_localize("Europe/Paris"))),
    "durations": pd.Series(pd.to_timedelta([1, 2, 3], "D")),
    "months": pd.Series(pd.period_range("2020-01", periods=3, freq="M")),
}


@pytest.mark.parametrize("reopen", [through_pickle, through_skops])
@pytest.mark.parametrize("kind", LABELS)
def test_pandas_objects_come_back_as_they_were(kind, reopen):
    labels = LABELS[kind]
    with_gap = labels.reindex([0, 1, 5]).rename("gap")
    frame = pd.DataFrame({0: labels, "a": [1.5, 2, 3]}).set_index(["a", labels], drop=False)
    held = holding({("a", 1): [pd.Index(labels, name="n")], "rest": (with_gap, frame, labels[0])})
    assert not modules_named(pickle.dumps(held))
    found = reopen(held).held_
    pd.testing.assert_index_equal(found["a", 1][0], pd.Index(labels, name="n"))
    pd.testing.assert_series_equal(found["rest"][0], with_gap)
    pd.testing.assert_frame_equal(found["rest"][1], frame)
    assert found["rest"][2] == labels[0]


@pytest.mark.parametrize("reopen", [through_pickle, through_skops])
@pytest.mark.parametrize("kind", [sparse.csr_array, sparse.csc_matrix, sparse.dia_array])
def test_sparse_matrices_come_back_as_they_were(kind, reopen):
    held = holding(kind(np.tri(4, 3, dtype=int)))
    assert not modules_named(pickle.dumps(held))
    found = reopen(held).held_
    assert (type(found), found.dtype) == (kind, held.held_.dtype)
    assert_array_equal(found.toarray(), np.tri(4, 3))


def test_a_dict_that_looks_like_a_record_stays_a_dict():
    value = {"record": "logit", "fields": []}
    assert through_pickle(holding(value)).held_ == value


@pytest.mark.parametrize("role", ["controls", "absorb"])
@pytest.mark.parametrize("kind", LABELS)
def test_skops_stores_a_model_with_any_kind_of_category(kind, role):
    frame = X.assign(k=LABELS[kind].astype("category").array[np.arange(300) % 3])
    fit = model(n_draws=50, **{role: "k"}).fit(frame, COUNTS)
    assert_array_equal(through_skops(fit).predict(frame), fit.predict(frame))


@pytest.mark.parametrize("name", stored_release.make_cases())
def test_skops_stores_models_by_formula_terms_and_labels(name):
    frame = stored_release.make_frame()
    fit = stored_release.fit(stored_release.make_cases()[name], frame)
    assert not modules_named(pickle.dumps(fit))
    found = stored_release.report(through_skops(fit), frame)
    np.testing.assert_equal(found, stored_release.report(fit, frame))


def test_a_stored_table_needs_no_pyarrow():
    fit = model(n_draws=50).fit(X, COUNTS)
    for table in (fit.summary(), fit.first_stage_summary(), fit.marginal_effects(X)):
        assert b"pyarrow" not in pickle.dumps(table)
        pd.testing.assert_frame_equal(through_pickle(table).to_frame(), table.to_frame())
        assert str(through_pickle(table)) == str(table)
