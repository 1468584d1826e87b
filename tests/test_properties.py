import numpy as np
import pandas as pd
import pytest
from helpers import POISSON, count_data, model
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import Ridge
from sklearn.tree import DecisionTreeRegressor

from sktse import SplineBasis

quick = settings(max_examples=25, derandomize=True, deadline=None, database=None)
samples = st.builds(count_data, st.integers(150, 300), st.just(3), st.integers(0, 10_000))
choices = st.sampled_from(
    [
        {},
        {"debias": "mean"},
        {"debias": "median", "cov_type": "HC3"},
        {"cov_type": "HAC", "debias": "mean"},
        {"second_stage": POISSON},
        {"second_stage": POISSON, "plug_in": "residual"},
        {"second_stage": POISSON, "first_stage": SplineBasis(3)},
    ]
)


def table(choice, X, y):
    return model(n_draws=200, **choice).fit(X, y).summary().to_frame().sort_index()


@quick
@given(samples, choices, st.lists(st.integers(-9, 9), min_size=6, max_size=6))
def test_scale_of_columns(sample, choice, powers):
    X, y = sample
    scales = pd.Series(10.0 ** np.array(powers), X.columns)
    expected, found = table(choice, X, y), table(choice, X * scales, y)
    factors = [scales.get(term.removesuffix("_residual"), 1) for term in found.index]
    assert_allclose(found.iloc[:, :5].mul(factors, axis=0), expected.iloc[:, :5], 1e-6, 1e-8)


@quick
@given(samples, choices, st.permutations(range(6)))
def test_order_of_columns(sample, choice, order):
    X, y = sample
    assert_allclose(table(choice, X.iloc[:, order], y), table(choice, X, y), 1e-6, 1e-8)


def test_order_and_scale_of_many_columns():
    X, y = count_data(600, 90)
    moved = X.iloc[:, ::-1].assign(z7=-1e6 * X["z7"])
    assert_allclose(table({"debias": "mean"}, moved, y), table({"debias": "mean"}, X, y), 1e-6)


@quick
@given(samples, choices, st.integers(0, 100))
def test_order_of_rows(sample, choice, seed):
    X, y = sample
    order = np.random.default_rng(seed).permutation(len(y))
    assert_allclose(
        table(choice, X.iloc[order], y[order])["coef"], table(choice, X, y)["coef"], 1e-7
    )


@quick
@given(samples, choices, st.lists(st.floats(0.01, 0.9999), min_size=2, max_size=4))
def test_intervals_nest_and_cdfs_rise(sample, choice, levels):
    fit = model(n_draws=200, **choice).fit(*sample)
    for method in ("debiased", "simulated", "normal"):
        intervals = np.array([fit.conf_int(level, method) for level in sorted(levels)])
        ends = np.concatenate([intervals[::-1, :, 0], intervals[:, :, 1]])
        assert (ends[:-1] <= ends[1:] + 1e-12).all()
    for cdf in (fit.cdf_, fit.debiased_cdf_):
        values = cdf(np.linspace(-30, 30, 500))
        assert (np.diff(values, axis=0) >= -2e-16).all()  # SciPy 1.12's t CDF rounds near 1
        assert 0 <= values.min() <= values.max() <= 1


@quick
@given(
    samples, choices | st.just({"first_stage": DecisionTreeRegressor(max_depth=2)}), st.booleans()
)
def test_inputs_are_unchanged(sample, choice, as_array):
    X, y = sample
    X = X.to_numpy().copy() if as_array else X
    weights = np.linspace(1, 2, len(y))
    estimator = model(generated=0, controls=[4, 5], n_draws=20, **choice)
    before = [np.array(values) for values in (X, y, weights)]
    states = [dict(vars(stage)) for stage in choice.values() if hasattr(stage, "fit")]
    estimator.fit(X, y, weights).predict(X)
    for values, copy in zip((X, y, weights), before, strict=True):
        assert_array_equal(values, copy)
    assert states == [vars(stage) for stage in choice.values() if hasattr(stage, "fit")]


SPELLINGS = ["é{}", "é{} ", " é{}", "e\u0301{}", "é{}\u00a0", "\u200bé{}\t"]
JUNK = [np.nan, np.inf, -1.0, 1e300, ".", "refused", pd.Timestamp("2020")]
label_roles = st.sampled_from(
    [{"clusters": "g"}, {"absorb": "g"}, {"controls": ["w0", "g"]}, {"instruments": ["z0", "g"]}]
)
stages = st.sampled_from([{}, {"second_stage": POISSON}, {"first_stage": Ridge()}])


def labelled(sample, roles, stage):
    X, y = sample
    settings = {"instruments": ["z0", "z1"], "missing": "drop"} | roles | stage
    return X.assign(g=[f"é{i % 31}" for i in range(len(y))]), y, settings


@quick
@given(samples, label_roles, stages, st.integers(0, 100), st.sampled_from([object, "category"]))
def test_spelling_of_labels(sample, roles, stage, seed, dtype):
    X, y, choice = labelled(sample, roles, stage)
    forms = np.random.default_rng(seed).choice(SPELLINGS, len(y))
    spelt = pd.Series(
        [form.format(g[1:]) for form, g in zip(forms, X["g"], strict=True)], dtype=dtype
    )
    pd.testing.assert_frame_equal(table(choice, X.assign(g=spelt), y), table(choice, X, y))


@quick
@given(samples, label_roles, stages, st.lists(st.sampled_from(JUNK), min_size=1, max_size=4))
def test_unused_columns_and_dropped_rows(sample, roles, stage, junk):
    X, y, choice = labelled(sample, roles, stage)
    rows = pd.DataFrame([[value] * X.shape[1] for value in junk], columns=X.columns)
    padded = pd.concat([rows, X], ignore_index=True)
    padded.insert(0, "unused", [[*junk, [1]][i % (len(junk) + 1)] for i in range(len(padded))])
    found = table(choice, padded, np.r_[np.full(len(junk), np.nan), y])
    pd.testing.assert_frame_equal(found, table(choice, X, y))


@quick
@given(samples, stages, st.floats(-1e3, 1e3).filter(lambda v: abs(v) > 1e-3), st.floats(-10, 10))
def test_any_rescaling_of_the_generated_column_is_refused(sample, stage, scale, shift):
    X, y = sample
    with pytest.raises(ValueError, match="'d0' is a copy of 'c'"):
        table(stage, X.assign(c=(scale * (X["d0"] + shift)).astype("float32")), y)
