"""What a newcomer's plug-in may do with its arrays: each works, or is told its fix."""

import pickle

import numpy as np
import pytest
from helpers import POISSON, assert_same_fit, count_data, model
from numpy.testing import assert_allclose

from sktse import PlugIn

X, Y = count_data(300)
X["k"] = np.arange(300) // 100  # sorted, so that a block of rows lacks levels


class Functions(PlugIn):
    extra_columns = ("w1", "k")

    def __init__(self, make_columns, make_offset=None):
        self.make_columns = make_columns
        self.make_offset = make_offset

    def columns(self, predicted, observed):
        return self.make_columns(predicted, observed)

    def offset(self, predicted, observed):
        return self.make_offset and self.make_offset(predicted, observed)


def fit(*functions):
    settings = {"instruments": ["z0", "z1"], "n_draws": 50}
    return model(None, POISSON, plug_in=Functions(*functions), **settings).fit(X, Y)


def in_place(predicted, observed):
    residual = predicted["d0"]
    residual -= observed["d0"]
    residual *= -2
    observed["w1"] += 1
    return {"d0": observed["d0"], "v": residual, "vw": np.tanh(residual) * observed["w1"]}


def out_of_place(predicted, observed):
    residual = 2 * (observed["d0"] - predicted["d0"])
    return {"d0": observed["d0"], "v": residual, "vw": np.tanh(residual) * (observed["w1"] + 1)}


def offset_in_place(predicted, observed):
    observed["d0"][:] = 0
    return np.divide(predicted["d0"], 10, out=predicted["d0"])


def test_arrays_may_be_changed_in_place():
    before = X.copy()
    found = fit(in_place, offset_in_place)
    expected = fit(out_of_place, lambda predicted, observed: predicted["d0"] / 10)
    assert_same_fit(found, expected)
    assert_allclose(found.predict(X), expected.predict(X))
    assert_allclose(found.marginal_effects(X).to_frame(), expected.marginal_effects(X).to_frame())
    assert X.equals(before)


def slopes(predicted, observed, levels):
    return {f"d at {k:.0f}": predicted["d0"] * (observed["k"] == k) for k in levels}


def each_level(predicted, observed):
    return slopes(predicted, observed, np.unique(observed["k"]))


def but_the_first(predicted, observed):
    return slopes(predicted, observed, np.unique(observed["k"])[1:])


@pytest.mark.parametrize(("columns", "levels"), [(each_level, [0, 1, 2]), (but_the_first, [1, 2])])
def test_levels_may_be_taken_from_the_rows(columns, levels):
    found = pickle.loads(pickle.dumps(fit(columns)))
    expected = fit(lambda predicted, observed: slopes(predicted, observed, levels))
    assert_same_fit(found, expected)
    assert_allclose(found.predict(X[150:160]), expected.predict(X[150:160]))
    with pytest.raises(ValueError, match=r"'d at 7'.*list the levels yourself"):
        found.predict(X.assign(k=7))


@pytest.mark.parametrize(
    ("columns", "error", "advice"),
    [
        (lambda p, o: {"d0": p["d0"] * X[["w0"]].to_numpy()}, ValueError, "in extra_columns"),
        (lambda p, o: {"d0": p["d0"] * X["w0"].to_numpy()}, ValueError, "in extra_columns"),
        (lambda p, o: {"d0": p["d0"] * o["w0"]}, KeyError, "'w0' is not among.*extra_columns"),
        (lambda p, o: {"d0": p["w1"]}, KeyError, "generated columns alone"),
        (lambda p, o: {f"d{len(o['k'])}": p["d0"]}, ValueError, "list the levels yourself"),
    ],
)
def test_a_mistake_is_told_its_fix(columns, error, advice):
    with pytest.raises(error, match=advice):
        fit(columns)
