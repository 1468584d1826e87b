"""On Dask, a fit gives what it does in memory, however the rows are partitioned."""

import pickle

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from helpers import POISSON, assert_same_fit, iv_data, model
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.linear_model import LinearRegression, Ridge

from sktse import DataWarning, LabelWarning, PredictionPowered, SplineBasis

X, Y = iv_data(600, 4, 2)
ROW = np.arange(600)
X = X.assign(
    y=Y, g=ROW * 7 % 41, k=np.array(["b", "a", "c"])[ROW // 200], weight=np.exp(np.sin(ROW)),
    year=2000.0 + ROW % 9, label=X["d0"].where(ROW * 5 % 7 < 2), chance=0.2 + ROW % 2 / 5,
    y_label=np.where(ROW * 5 % 7 < 2, Y, np.nan), z3=np.exp(X["z3"]),
)  # fmt: skip
ROLES = {"instruments": ["z0", "z1", "z3"], "controls": ["w0", "k", "year"]}


@pytest.fixture(autouse=True)
def one_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


def both(estimator, frame, y="y", weight=None):
    """In memory; and shuffled, in partitions of which one is empty."""
    parts = dd.from_pandas(frame.sample(frac=1, random_state=0).reset_index(drop=True), 4)
    parts = parts.repartition(divisions=[0, 5, 150, 400, 599])
    parts = dd.concat([parts, parts.partitions[0].query("y > 99")])
    own = list(frame.columns.drop(["y", "y_label"]))
    return [clone(estimator).fit(data[own], data[y], weight) for data in (frame, parts)]


@pytest.mark.parametrize(
    ("settings", "weight"),
    [
        ({}, None),
        ({"generated": ["d0", "d1"], "cov_type": "HC3"}, "weight"),
        ({"instruments": "z3", "second_stage": LinearRegression(fit_intercept=False)}, "weight"),
        ({"clusters": "g"}, "weight"),
        ({"clusters": "g", "cov_type": "HC1", "generated": "label", "missing": "drop"}, None),
    ],
)
def test_linear_iv(settings, weight):
    memory, summed = both(model(**ROLES | settings), X, weight=weight)
    assert_same_fit(summed, memory)
    assert_allclose(summed.pvalues_, memory.pvalues_, atol=1e-9)
    assert_allclose(summed.conventional_stderr_, memory.conventional_stderr_)
    tables = (fit.first_stage_summary().to_frame() for fit in (summed, memory))
    assert_allclose(*tables, rtol=1e-6, atol=1e-9)
    for name, value in vars(memory.diagnostics_).items():
        found = getattr(summed.diagnostics_, name)
        assert (
            found == value
            if value is None or name == "dropped_columns"
            else np.allclose(found, value)
        ), name
    assert_allclose(pickle.loads(pickle.dumps(summed)).predict(X), memory.predict(X))
    spreads = [np.ptp(fit.conf_int(method="normal"), axis=1) for fit in (summed, memory)]
    assert_allclose(*spreads, rtol=0.03)


def test_a_categorys_only_row_and_a_redundant_column_are_dropped():
    frame = X.assign(k=X["k"].where(ROW > 0, "d"), z1=2 * X["w0"])
    with pytest.warns(DataWarning):
        memory, summed = both(model(**ROLES), frame)
    assert_same_fit(summed, memory)
    assert (summed.diagnostics_.n_leverage_one, summed.diagnostics_.dropped_columns) == (1, ["z1"])


@pytest.mark.filterwarnings("ignore::sktse.LabelWarning")
@pytest.mark.parametrize(
    ("settings", "columns", "y"),
    [
        ({"y_prediction": "z0"}, [], "y_label"),
        (
            {"predictions": {"label": "z0"}, "labelling_probability": "chance"},
            ["label", "k", "chance"],
            "y",
        ),
        ({"y_prediction": "z0", "clusters": "g"}, ["w0", "g"], "y_label"),
    ],
)
def test_prediction_powered(settings, columns, y):
    frame = X[["y", "y_label", "z0", "weight", *columns]]
    memory, summed = both(PredictionPowered(**settings), frame, y, "weight")
    assert_same_fit(summed, memory)
    assert summed.diagnostics_.sampling_pvalue == pytest.approx(memory.diagnostics_.sampling_pvalue)
    assert str(summed.summary(True)) == str(memory.summary(True))


def test_a_workers_warning_reaches_the_caller():
    frame = dd.from_pandas(X.assign(y=X["y"].where(X["z0"] > 0)), 3)
    with pytest.warns(LabelWarning, match="unlike a random sample"):
        PredictionPowered(y_prediction="z0").fit(frame[["z0"]], frame["y"])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"first_stage": Ridge()}, "first_stage=CrossFit.*Ridge"),
        ({"first_stage": SplineBasis()}, "first_stage=SplineBasis"),
        ({"second_stage": POISSON}, "second_stage=Poisson"),
        ({"plug_in": "residual"}, "residual would need all rows"),
        ({"absorb": "g", "cov_type": "HAC"}, "cov_type='HAC' and absorb"),
        ({"clusters": ["g", "k"]}, "multi-way clusters"),
        ({"generated": "label"}, r"Missing values \(NaN\) in 'label' \(428 rows"),
        ({"controls": "y"}, "'y' is constant, or a combination"),
    ],
)
def test_what_needs_all_rows_is_refused_by_name(settings, message):
    frame = dd.from_pandas(X, 2)
    with pytest.raises(ValueError, match=message):
        model(**ROLES | settings).fit(frame, frame["y"])


def test_nothing_is_gathered_silently():
    frame, fit = dd.from_pandas(X, 2), model(**ROLES)
    with pytest.raises(ValueError, match="y is a Dask collection"):
        fit.fit(X, frame["y"])
    with pytest.raises(ValueError, match="y must be a Dask series"):
        fit.fit(frame, Y)
    with pytest.raises(ValueError, match=r"X.map_partitions\(model.predict, meta=np.zeros\(0\)\)"):
        fit.fit(X, Y).predict(frame)
    assert_allclose(frame.map_partitions(fit.predict, meta=np.zeros(0)).compute(), fit.predict(X))


@pytest.mark.parametrize("method", ["predict", "predict_structural"])
def test_empty_partitions_are_predicted(method):
    predict = getattr(model(**ROLES).fit(X, Y), method)
    frame = in_parts(X, [0, 200, 0, 400])
    assert_allclose(frame.map_partitions(predict, meta=np.zeros(0)).compute(), predict(X))


def in_parts(values, sizes=(150, 150, 150, 150), restart=False):
    """Partitions of these sizes, with unknown divisions. Read from files, each index restarts."""
    ends = np.cumsum(sizes)
    parts = [values.iloc[end - size : end] for size, end in zip(sizes, ends, strict=True)]
    parts = [part.reset_index(drop=True) if restart else part for part in parts]
    return dd.from_map(lambda j: parts[j], range(len(parts)), meta=values.iloc[:0])


@pytest.mark.parametrize("missing", ["raise", "drop"])
@pytest.mark.parametrize(
    ("frame", "beside"),
    [
        (lambda: in_parts(X, restart=True), lambda values: dd.from_pandas(values, 4)),
        (lambda: in_parts(X, restart=True), lambda values: in_parts(values, restart=True)),
        (lambda: dd.from_pandas(X.set_axis(2 * ROW), 4), lambda values: dd.from_pandas(values, 4)),
        (lambda: dd.from_pandas(X, 4), lambda values: dd.from_pandas(values.to_frame(), 3)),
        (lambda: in_parts(X, [0, 7, 0, 593, 0]), lambda values: in_parts(values, [3, 0, 597, 0])),
    ],
    ids=["X restarts", "all restart", "another index", "other divisions", "empty partitions"],
)
def test_y_and_weights_are_paired_by_position(frame, beside, missing):
    fit = model(**ROLES, missing=missing).fit(frame(), beside(X["y"]), beside(X["weight"]))
    assert_same_fit(fit, model(**ROLES).fit(X, X["y"], "weight"))


def test_labels_are_paired_by_position():
    labelled = PredictionPowered(y_prediction="z0", random_state=0)
    fit = clone(labelled).fit(in_parts(X[["z0"]], restart=True), dd.from_pandas(X["y_label"], 4))
    assert_same_fit(fit, labelled.fit(X[["z0"]], X["y_label"]))


def test_columns_of_one_shuffled_frame_stay_together():
    groups = pd.DataFrame({"g": range(41), "size": np.cos(np.arange(41))})
    frame = dd.from_pandas(X, 4).merge(dd.from_pandas(groups, 2), on="g", broadcast=False)
    fit = model(instruments="z0", controls="size")
    expected = clone(fit).fit(X.merge(groups, on="g"), X["y"], "weight")
    assert_same_fit(fit.fit(frame.drop(columns="y"), frame["y"], frame["weight"]), expected)


GROUPS = pd.DataFrame({"g": range(41), "size": np.cos(np.arange(41))})
SHUFFLES = {
    "merge": lambda frame: frame.merge(dd.from_pandas(GROUPS, 3), on="g", broadcast=False),
    "broadcast": lambda frame: frame.merge(dd.from_pandas(GROUPS, 2), on="g", broadcast=True),
    "set_index": lambda frame: frame.set_index("g"),
    "sort": lambda frame: frame.sort_values("g", ignore_index=True),
    "shuffle": lambda frame: frame.shuffle("g", ignore_index=True),
}


@pytest.mark.parametrize("method", ["disk", "tasks", "p2p"])
@pytest.mark.parametrize("shuffle", SHUFFLES)
def test_a_shuffle_that_one_side_would_do_again_is_refused(shuffle, method):
    fit = model(**ROLES)
    with dask.config.set({"dataframe.shuffle.method": "tasks"}):
        held = SHUFFLES[shuffle](dd.from_pandas(X, 4)).persist()
    with dask.config.set({"dataframe.shuffle.method": method}):
        lazy = SHUFFLES[shuffle](dd.from_pandas(X, 4))
        for frame, other in [(held, lazy), (lazy, held)]:
            with pytest.raises(ValueError, match="X and y do not come from the same shuffle"):
                fit.fit(frame, other["y"])
            with pytest.raises(ValueError, match="X and sample_weight do not come from the same"):
                fit.fit(frame, frame["y"], other["weight"])


@pytest.mark.parametrize("shuffle", SHUFFLES)
def test_a_shuffled_frame_is_paired_lazy_or_persisted_at_once(shuffle):
    frame = SHUFFLES[shuffle](dd.from_pandas(X, 4))
    whole = frame.persist()
    expected = model(**ROLES).fit(X, X["y"], "weight")
    for given in [
        (frame, frame["y"], frame["weight"]),
        (whole, whole["y"], whole["weight"]),
        dask.persist(frame.drop(columns=["y", "weight"]), frame["y"], frame["weight"]),
    ]:
        assert_same_fit(model(**ROLES).fit(*given), expected)


@pytest.mark.parametrize("prepare", [lambda *given: given, dask.persist], ids=["lazy", "persisted"])
def test_the_advice_for_weights_by_group_works(prepare):
    frame = dd.from_pandas(X, 4)
    by_group = frame.groupby("g")["weight"].transform("mean", meta=("weight", float))
    frame, y, weight = prepare(frame.drop(columns="y"), frame["y"], by_group)
    with pytest.raises(ValueError, match=r"X.assign\(y=y, sample_weight=sample_weight\), and take"):
        model(**ROLES).fit(frame, y, weight)
    frame = frame.assign(y=y, sample_weight=weight)
    fit = model(**ROLES).fit(frame, frame["y"], frame["sample_weight"])
    expected = model(**ROLES).fit(X, X["y"], X.groupby("g")["weight"].transform("mean"))
    assert_same_fit(fit, expected)


@pytest.mark.parametrize("name", ["y", "sample_weight"])
@pytest.mark.parametrize(
    ("beside", "message"),
    [
        (lambda own: own.repartition(npartitions=2), "X and {} have 4 and 2 partitions"),
        (lambda own: own[own > 0.5], r"X and {} have 150 and \d+ rows in one partition"),
        (lambda own: in_parts(own.compute(), [599]), "X and {} have inconsistent numbers"),
        (lambda own: in_parts(own.compute()[::-1]), "{} has the same index as X, in another order"),
        (lambda own: own.to_dask_array(), "{} must be a Dask series"),
    ],
)
def test_rows_that_cannot_be_paired_are_refused(name, beside, message):
    frame = in_parts(X)
    given = {"y": frame["y"]} | {name: beside(frame["weight"])}
    with pytest.raises(ValueError, match=message.format(name)):
        model(**ROLES).fit(frame, **given)


def test_one_frame_cut_in_two_ways_is_paired():
    frame = dd.from_pandas(X, 4)
    fit = model(**ROLES).fit(frame.repartition(npartitions=2), frame["y"])
    assert_same_fit(fit, model(**ROLES).fit(X, X["y"]))


def test_parquet_files_that_dask_merges_are_paired(tmp_path):
    """Dask merges the partitions of a read that uses few of the columns."""
    dd.from_pandas(X, 8).to_parquet(tmp_path)
    frame = dd.read_parquet(tmp_path)
    fit = model(**ROLES).fit(frame.persist(), frame["y"], "weight")
    assert_same_fit(fit, model(**ROLES).fit(X, X["y"], "weight"))


@pytest.mark.parametrize("ordered", [False, True])
def test_categories_keep_the_order_that_parquet_stores(tmp_path, ordered):
    whole = X.assign(k=pd.Categorical(X["k"], ["unused", "c", "a", "b"], ordered))
    for start in range(0, 600, 100):
        whole[start : start + 100].to_parquet(tmp_path / f"{start:03}.parquet")
    frame = dd.read_parquet(tmp_path)
    fit = model(**ROLES).fit(frame, frame["y"], "weight")
    assert list(fit.coef_names_) == ["d0", "w0", "k_a", "k_b", "year"]
    assert_same_fit(fit, model(**ROLES).fit(whole, whole["y"], "weight"))
