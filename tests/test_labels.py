import io

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from helpers import LOGIT, assert_same_fit, plain, plain_data
from numpy.testing import assert_allclose
from sklearn.ensemble import RandomForestRegressor

from sktse import DataWarning, PeerEffects, Probit
from sktse.datasets import make_school_network

pytestmark = pytest.mark.filterwarnings("error::sktse.TwoStageWarning")
X, Y = plain_data()
ROW = np.arange(len(Y))
YES = np.where(X["b"], "Yes", "No").astype(object)
CLEAN = X.assign(s=[f"Sé {g}" for g in X["g"]])
FORMS = ["Sé {}", " Sé {} ", "Se\u0301 {}", "Sé\u00a0{}", "\ufeffSé  {}", "\uff33é {}"]
SPELT = X.assign(s=[FORMS[i % 6].format(g) for i, g in enumerate(X["g"])])
ROLES = {
    "clusters": {"clusters": "s"},
    "absorb": {"absorb": "s"},
    "control": {"controls": ["w", "s"]},
    "instrument": {"instruments": ["z", "s"]},
    "second stage only": {"second_stage_only": "s"},
    "learner": {"first_stage": RandomForestRegressor(5), "controls": ["w", "s"]},
}


@pytest.mark.parametrize("role", ROLES)
def test_spaces_and_unicode_forms_make_no_new_level(role):
    expected = plain(**ROLES[role]).fit(CLEAN, Y)
    with pytest.warns(DataWarning, match="'s', spellings .* were merged: '") as seen:
        fit = plain(**ROLES[role]).fit(SPELT, Y)
    assert len(seen) == 1
    assert_same_fit(fit, expected)
    assert list(fit.coef_names_) == list(expected.coef_names_)
    assert_allclose(expected.predict(SPELT), fit.predict(CLEAN))


def test_peer_groups_are_labels_too():
    data = make_school_network(400, 4, 3, random_state=0)
    groups = [f"school {g}" + " " * (i % 2) for i, g in enumerate(data.groups)]
    with pytest.warns(DataWarning, match="merged"):
        fit = PeerEffects().fit(data.X, data.y, data.adjacency, groups)
    assert_same_fit(fit, PeerEffects().fit(data.X, data.y, data.adjacency, data.groups))


def test_a_label_as_a_number_and_as_text_is_one_level():
    mixed = X.assign(s=[str(g) if i % 2 else g for i, g in enumerate(X["g"])])
    with pytest.warns(DataWarning, match="merged"):
        assert_same_fit(plain(clusters="s").fit(mixed, Y), plain(clusters="g").fit(X, Y))


@pytest.mark.parametrize(("one", "other"), [("S", "s"), ("St. ", "St ")])
def test_case_and_full_stops_keep_labels_apart_with_a_warning(one, other):
    labels = [(one, other)[i % 2] + str(g) for i, g in enumerate(X["g"])]
    with pytest.warns(DataWarning, match=f"'{one}0' and '{other}0'|'{other}0' and '{one}0'"):
        fit = plain(clusters="s").fit(X.assign(s=labels), Y)
    assert_same_fit(fit, plain(clusters="s").fit(X.assign(s=2 * X["g"] + ROW % 2), Y))


def test_blanks_are_missing_where_that_is_allowed():
    blanked, rows = np.where(ROW % 30, YES, np.where(ROW % 60, ".", " ")), ROW % 30 > 0
    fit = plain(generated="k", missing="drop").fit(X.assign(k=blanked), Y)
    assert_same_fit(fit, plain(generated="b").fit(X[rows], Y[rows]))
    dotted = np.where(rows, Y.astype(object), ".")
    assert_same_fit(plain(missing="drop").fit(X, dotted), plain().fit(X[rows], Y[rows]))
    with pytest.warns(DataWarning, match=r"'k', '', '\.' is read as a label"):
        plain(controls="k").fit(X.assign(k=np.where(rows, "a", blanked)), Y)


def test_levels_come_from_the_rows_in_use():
    refused, y = X.assign(k=np.where(ROW < 10, "refused", YES)), np.where(ROW < 10, np.nan, Y)
    expected = plain(generated="b").fit(X[10:], Y[10:])
    assert_same_fit(plain(generated="k", missing="drop").fit(refused, y), expected)
    assert_same_fit(plain(generated="k").fit(refused, y, 1.0 * (ROW >= 10)), expected)


@pytest.mark.parametrize("container", [pl.DataFrame, pa.table])
def test_large_ids_stay_exact(container):
    ids = [None, *(10**18 + int(g) for g in X["g"][1:])]
    fit = plain(clusters="i", missing="drop").fit(container(X.to_dict("list") | {"i": ids}), Y)
    assert_same_fit(fit, plain(clusters="g").fit(X[1:], Y[1:]))


def test_ids_that_floats_have_rounded_get_a_warning():
    with pytest.warns(DataWarning, match="'i' holds labels as floats too large"):
        plain(clusters="i").fit(X.assign(i=(2**25 + ROW // 2).astype("float32")), Y)


@pytest.mark.parametrize("stage", [LOGIT, Probit()])
def test_a_two_level_y_suits_a_binary_model(stage):
    event, stata = 1 * (Y > 0), io.BytesIO()
    pd.DataFrame({"y": event}).to_stata(stata, value_labels={"y": {0: "well", 1: "ill"}})
    expected = plain(None, stage, plug_in="residual").fit(X, event)
    for y, one in (
        (pd.read_stata(io.BytesIO(stata.getvalue()))["y"], "'ill'"),
        (np.where(event, "yes", "no"), "'yes'"),
        (event + 1, "2"),
    ):
        fit = plain(None, stage, plug_in="residual").fit(X, y)
        assert_same_fit(fit, expected)
        assert f"1 is {one}" in str(fit.summary())
        assert fit.score(X, y) == expected.score(X, event)
        assert repr(fit.second_stage_.classes_.tolist()[1]) == one


@pytest.mark.parametrize("levels", [("employed", "unemployed"), ("yes", "no"), (0, 1), (1, 2)])
def test_heckman_selects_the_level_in_which_y_is_observed(levels):
    frame, y = X.assign(s=np.where(X["b"], *levels)), np.where(X["b"], Y, np.nan)
    fit = plain(generated="s", plug_in="mills").fit(frame, y)
    expected = plain(generated="b", plug_in="mills").fit(X, Y)
    assert_same_fit(fit, expected)
    assert fit.score(frame, y) == pytest.approx(expected.score(X, Y))
    assert f"{levels[0]!r}, not {levels[1]!r}" in str(fit.summary())
    if levels != (0, 1):
        with pytest.raises(ValueError, match="which level of 's' is selected"):
            plain(generated="s", plug_in="mills").fit(frame, Y)


def test_a_label_with_one_spelling_keeps_it():
    frame = X.assign(k=np.where(ROW % 2, " high", " low"))
    assert plain(controls="k").fit(frame, Y).coef_names_[1] == "k_ low"


def test_a_network_finds_people_however_they_are_spelt():
    data = make_school_network(400, 4, 3, random_state=0)
    people = [f"p{i}" for i in range(400)]
    padded = pd.Index(people) + " "
    matrix = pd.DataFrame(data.adjacency.toarray(), padded, padded).iloc[::-1, ::-1]
    fit = PeerEffects().fit(data.X.set_axis(people), data.y, matrix)
    assert_same_fit(fit, PeerEffects().fit(data.X, data.y, data.adjacency))
