"""One messy frame keeps the same rows, and gives the same errors, however a model is fitted."""

import warnings

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import assert_same_fit
from numpy.testing import assert_array_equal

from sktse import DataWarning, PredictionPowered, SimulatedTwoStage, _two_stage
from sktse._columns import Table, column_gaps, use_rows, weight_column
from sktse._formula import FactorReader
from sktse._labels import prediction_powered

N = 240
ROW = np.arange(N)
SPELLINGS = ("roles", "formula", "dask")
WAYS = [(kind, spelling) for kind in ("two stages", "labels") for spelling in SPELLINGS]
each_way = pytest.mark.parametrize("way", WAYS, ids=" by ".join)
pytestmark = pytest.mark.filterwarnings(
    "ignore::sktse.LabelWarning", "ignore::sktse.FewClustersWarning"
)


def clean_frame():
    z, w, v, e = np.random.default_rng(0).standard_normal((4, N))
    d = 2 * z + v
    columns = {
        "y": d + w + e,
        "d": d,
        "label": np.where(ROW % 3 == 0, d, np.nan),
        "z": z,
        "w": w,
        "k": np.array(["a", "b"], dtype=object)[ROW // 7 % 2],
        "g": [f"firm {row % 40}" for row in ROW],
        "p": 1.0 + ROW % 4,
    }
    return pd.DataFrame(columns, index=1000 + ROW)


CLEAN = clean_frame()


def spoilt(**cells):
    """The frame with a value put in some rows of each column: `w=([3, 4], np.nan)`."""
    changed = {
        name: CLEAN[name].mask(np.isin(ROW, rows), value) for name, (rows, value) in cells.items()
    }
    return CLEAN.assign(**changed)


def fit(way, frame, missing="raise"):
    """y on d, w and k, with clusters and weights. z instruments d, or predicts its labels."""
    kind, spelling = way
    settings = {"clusters": "g", "missing": missing, "random_state": 0, "n_draws": 20}
    if kind == "labels":
        settings["formula"] = "y ~ label + w + k" if spelling == "formula" else None
        model = PredictionPowered(predictions={"label": "z"}, **settings)
    elif spelling == "formula":
        model = SimulatedTwoStage(formula="y ~ w + k | d ~ z", **settings)
    else:
        model = SimulatedTwoStage(generated="d", instruments="z", controls=["w", "k"], **settings)
    if spelling == "formula":
        return model.fit(frame, sample_weight="p")
    columns = ["label" if kind == "labels" else "d", "z", "w", "k", "g", "p"]
    with dask.config.set({"scheduler": "synchronous", "dataframe.convert-string": False}):
        frame = dd.from_pandas(frame, 2) if spelling == "dask" else frame
        return model.fit(frame[columns], frame["y"], "p")


MESSY = spoilt(
    y=([0, 130], np.nan), w=([5, 6], np.nan), k=([9], "."), g=([200], None), p=([12], np.nan)
)
MESSY.loc[1000 + np.array([20, 21]), ["p", "w", "k"]] = [0.0, np.inf, "only here"]
MESSY.loc[1005, ["p", "y"]] = [-1.0, np.inf]
KEPT = np.setdiff1d(ROW, [0, 130, 5, 6, 9, 200, 12, 20, 21])


@each_way
def test_the_same_rows_are_kept(way):
    expected = fit((way[0], "roles"), CLEAN.iloc[KEPT])
    assert_same_fit(fit(way, MESSY, "drop"), expected)


@each_way
@pytest.mark.parametrize(
    ("cells", "missing", "message"),
    [
        (
            {"w": ([150, 151], np.nan), "g": ([7, 200], None), "y": ([30], np.nan)},
            "raise",
            r"^Missing values \(NaN\) in 'g' \(2 rows\), 'y' \(1 rows\), 'w' \(2 rows\), first in "
            r"row 1007\. .*missing='drop'",
        ),
        ({"p": ([150], np.nan)}, "raise", r"^Missing values \(NaN\) in 'p' \(1 rows\), first in"),
        ({"p": ([150], -2.0)}, "drop", "^sample_weight has negative.* -2 in row 1150"),
        ({"p": (ROW, 0.0)}, "raise", "^sample_weight is all zero"),
        ({"w": ([150], np.inf)}, "drop", "^Column 'w' contains infinity in row 1150"),
        ({"y": ([150], np.inf)}, "drop", "^y contains infinity in row 1150"),
        (
            {"w": (ROW[1:], np.nan)},
            "drop",
            r"has 1 sample\(s\) with complete data, .* at least 3. Values are missing in 'w'",
        ),
    ],
    ids=["gaps", "no weight", "negative weight", "zero weights", "infinity", "infinite y", "few"],
)
def test_the_same_errors_are_given(way, cells, missing, message):
    with pytest.raises(ValueError, match=message):
        fit(way, spoilt(**cells), missing)


@each_way
def test_the_same_doubtful_labels_are_reported(way):
    """On Dask, each pair of spellings lies in different partitions."""
    frame = spoilt(g=([200], "Firm 0"))
    frame["k"] = frame["k"].mask((ROW >= N // 2) & (frame["k"] == "b"), "b ")
    with pytest.warns(DataWarning) as seen:
        fit(way, frame)
    messages = [str(one.message) for one in seen if one.category is DataWarning]
    clusters, levels = sorted(messages)
    assert clusters.startswith("In column 'g', labels that differ only by case")
    assert levels.startswith("In column 'k', spellings that differ only in spaces")


@each_way
def test_a_weight_that_is_text_in_a_dropped_row_is_no_error(way):
    frame = spoilt(w=([4], np.nan)).astype({"p": object})
    frame.loc[1004, "p"] = "n/a"
    assert_same_fit(fit(way, frame, "drop"), fit((way[0], "roles"), CLEAN.drop(1004)))


@pytest.mark.parametrize("on_dask", [False, True])
@pytest.mark.parametrize("kind", ["two stages", "labels"])
def test_a_regressor_named_y_does_not_hide_behind_the_outcome(kind, on_dask):
    frame = CLEAN.assign(outcome=CLEAN["y"], y=CLEAN["w"].mask(ROW == 3))
    frame.loc[1008, "outcome"] = np.nan
    frame = dd.from_pandas(frame, 1) if on_dask else frame
    if kind == "labels":
        model = PredictionPowered(predictions={"label": "z"})
        X = frame[["label", "z", "y"]]
    else:
        model = SimulatedTwoStage(controls="y")
        X = frame[["d", "z", "y"]]
    with pytest.raises(ValueError, match=r"'y' \(2 rows\), first in row 1003"):
        model.fit(X, frame["outcome"])


def test_an_infinite_cluster_is_refused_but_where_a_release_took_it():
    frame = CLEAN.assign(g=np.where(ROW % 40, ROW % 40, np.inf))
    for way in WAYS:
        if way in [("labels", "roles"), ("labels", "formula")]:
            with pytest.warns(DataWarning, match="'g' contains infinity in row 1000"):
                assert_same_fit(fit(way, frame), fit(way, CLEAN))
        else:
            with pytest.raises(ValueError, match="'g' contains infinity"):
                fit(way, frame)


@each_way
def test_a_blank_label_is_never_taken_in_silence(way):
    """In memory a blank marks an unlabelled row, so there it is missing in every column."""
    frame = spoilt(g=([150], ""))
    if way in [("labels", "roles"), ("labels", "formula")]:
        expected = pytest.raises(ValueError, match=r"Missing values \(NaN\) in 'g'")
    else:
        expected = pytest.warns(DataWarning, match="In column 'g', '' is read as a label")
    with expected:
        fit(way, frame)


def spy(monkeypatch, owner, name):
    """A list that gets each result of the function."""
    function = getattr(owner, name)
    results = []

    def recorded(*arguments, **options):
        results.append(function(*arguments, **options))
        return results[-1]

    monkeypatch.setattr(owner, name, recorded)
    return results


@pytest.mark.parametrize(
    "container", [lambda frame: frame, pl.from_pandas], ids=["pandas", "polars"]
)
@pytest.mark.parametrize("terms", [None, "w + k", "np.exp(w) + C(k) + lag(z) | block^k"])
def test_used_rows_know_their_positions_in_x(monkeypatch, container, terms):
    frame = MESSY.assign(block=ROW // 80).set_axis(ROW[::-1] // 2)
    frame = container(frame)
    settings = {"clusters": "g", "missing": "drop", "n_draws": 20}
    samples = spy(monkeypatch, _two_stage, "settle_rows")
    labelled = spy(monkeypatch, prediction_powered, "read_data")
    labels = PredictionPowered(predictions={"label": "z"}, **settings)
    with warnings.catch_warnings(action="ignore"):  # k is redundant beside its cells
        if terms is None:
            X = frame[["d", "z", "w", "k", "g", "p"]]
            SimulatedTwoStage(controls=["w", "k"], **settings).fit(X, frame["y"], "p")
            labels.fit(frame[["label", "z", "w", "k", "g", "p"]], frame["y"], "p")
        else:
            SimulatedTwoStage(formula=f"y ~ {terms} | d ~ z", **settings).fit(frame, None, "p")
            labels.set_params(formula=f"y ~ label + {terms}").fit(frame, None, "p")
    for table in (samples[0].table, labelled[0].table):
        assert_array_equal(table.source_rows, KEPT)
        assert_array_equal(table.take(KEPT % 2 == 0).source_rows, KEPT[KEPT % 2 == 0])
        assert_array_equal(table.with_names(["w"]).values(0), CLEAN["w"].iloc[KEPT])


def test_a_new_estimator_gets_the_rules_from_one_call():
    table = Table.of(MESSY, blanks_are_missing=True)
    w, k, g = map(table.names.index, "wkg")
    used = use_rows(
        table,
        weight_column(table, "p"),
        columns=[w, k],
        clusters=[g],
        gaps=column_gaps(table.beside(MESSY["y"], "y"), [0]),
        missing="drop",
    )
    assert_array_equal(used.table.source_rows, KEPT)
    assert_array_equal(np.flatnonzero(used.mask), KEPT)
    assert_array_equal(used.weights, CLEAN["p"].iloc[KEPT])


def test_a_factor_without_labels_is_not_evaluated_at_the_predictions(monkeypatch):
    values = spy(monkeypatch, FactorReader, "_evaluate")
    model = PredictionPowered(formula="y ~ label + np.exp(w)", predictions={"label": "z"})
    model.fit(CLEAN)
    assert {len(value.data) for value in values} == {N}


@pytest.mark.parametrize("missing", ["raise", "drop"])
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_a_missing_prediction_gets_the_mean_and_keeps_its_row(spelling, missing):
    frame = spoilt(z=([3, 4, 190], np.nan), p=([10], 0.0))
    filled = frame.fillna({"z": frame["z"].drop(1010).mean()})
    with pytest.warns(DataWarning, match=r"'z' predicts no .* 'label' in 3 row.*first in row 1003"):
        found = fit(("labels", spelling), frame, missing)
    assert_same_fit(found, fit(("labels", "roles"), filled))
    with pytest.raises(ValueError, match="'z' is missing in every row"):
        fit(("labels", spelling), CLEAN.assign(z=np.nan), missing)
