from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from helpers import LOGIT, POISSON, assert_same_fit, count_data, iv_data, model
from numpy.testing import assert_allclose
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sktse import DataWarning, FirstStageWarning, GLMSandwich, SimulatedTwoStage, SplineBasis

N = 400


def clean():
    """Values that every dtype below holds exactly."""
    X, y = iv_data(N)
    X = (8 * X).round() / 8
    kind = np.array(["a", "b", "c"])[np.arange(N) % 3]
    return X.assign(z1=X["z1"].round(), z2=1.0 * (X["z2"] > 0), kind=kind), y


SAME = {
    "nullable": lambda X: X.convert_dtypes(),
    "arrow": lambda X: X.convert_dtypes(dtype_backend="pyarrow"),
    "arrow dictionary": lambda X: X.astype({"kind": pd.ArrowDtype(pa.string())}).astype(
        {"kind": pd.ArrowDtype(pa.dictionary(pa.int32(), pa.string()))}
    ),
    "arrow table": pa.Table.from_pandas,
    "boolean": lambda X: X.astype({"z2": bool}),
    "nullable boolean": lambda X: X.astype({"z2": "boolean"}),
    "float32": lambda X: X.astype(dict.fromkeys(X.columns[:-1], "float32")),
    "objects": lambda X: X.astype(object),
    "decimals": lambda X: X.assign(w0=X["w0"].map(Decimal)),
    "pandas sparse": lambda X: X.astype({"z2": pd.SparseDtype(float, 0)}),
    "unused categories": lambda X: X.assign(kind=pd.Categorical(X["kind"], list("0abcz"))),
    "polars": pl.from_pandas,
    "polars categories": lambda X: pl.from_pandas(X).cast(
        {"kind": pl.Categorical, "z2": pl.Boolean}
    ),
    "odd index": lambda X: X.set_axis(["row"] * N),
}


@pytest.mark.parametrize("name", SAME)
def test_dtypes_and_containers_give_the_clean_result(name):
    X, y = clean()
    expected = model(controls=["w0", "w1", "kind"]).fit(X, y)
    fit = model(controls=["w0", "w1", "kind"]).fit(SAME[name](X), y)
    assert_same_fit(fit, expected)
    assert list(fit.coef_names_) == ["d0", "w0", "w1", "kind_b", "kind_c"]
    assert_allclose(fit.predict(SAME[name](X)), expected.predict(X))


@pytest.mark.parametrize(
    "wrap",
    [list, pd.DataFrame, pl.Series, pl.DataFrame, lambda y: y[:, None], lambda y: pd.array(y)],
)
def test_forms_of_y(wrap):
    X, y = clean()
    assert_same_fit(model().fit(X, wrap(y)), model().fit(X, y))


def test_integer_column_names():
    X, y = iv_data()
    expected = model().fit(X, y)
    for labels, generated, controls in (
        (range(6), 0, [4, 5]),
        (range(10, 16), 10, [14, 15]),
        (range(10, 16), 0, [4, 5]),
        (range(1, 7), 1, [5, 6]),
        ([5, 4, 3, 2, 1, 0], "5", ["1", "0"]),
        (["d", 1, 2, 3, "u", "v"], "d", ["u", "v"]),
    ):
        frame = X.set_axis(labels, axis=1)
        fit = model(generated=generated, controls=controls).fit(frame, y)
        assert_same_fit(fit, expected)
        assert_allclose(fit.predict(frame), expected.predict(X))
    with pytest.raises(ValueError, match="Column 5 is ambiguous"):
        model(generated=5, controls=[1, 0]).fit(X.set_axis([5, 4, 3, 2, 1, 0], axis=1), y)


def hole(values, value=np.nan):
    return pd.Series(values).where(np.arange(N) != 7, value)


BAD = {
    "decimal comma": (
        lambda X: X.assign(w0=X["w0"].astype(str).str.replace(".", ",")),
        "'w0'.*to_numeric",
    ),
    "thousands": (lambda X: X.assign(z0=[f"{1000 + i:,}" for i in range(N)]), "'z0'.*thousands"),
    "dot for missing": (lambda X: X.assign(z1=hole(X["z1"].astype(str), ".")), "'z1'.*na_values"),
    "dot among numbers": (
        lambda X: X.assign(z1=hole(X["z1"].astype(object), ".")),
        "'z1'.*na_values",
    ),
    "dot in a dummy": (
        lambda X: X.assign(z2=hole(X["z2"].astype(int).astype(str), ".")),
        "'z2'.*na_values",
    ),
    "digits as a control": (
        lambda X: X.assign(w0=[str(i % 9) for i in range(N)]),
        "'w0'.*category",
    ),
    "text generated": (lambda X: X.assign(d0=X["d0"].astype(str)), "'d0'.*to_numeric"),
    "dates": (lambda X: X.assign(t=pd.date_range("2020", periods=N)), "'t' holds dates"),
    "periods": (
        lambda X: X.assign(t=pd.period_range("2020", periods=N, freq="M")),
        "'t' holds dates",
    ),
    "date objects": (
        lambda X: X.assign(t=pd.date_range("2020", periods=N).date),
        "'t' holds dates",
    ),
    "dates as text": (
        lambda X: X.assign(t=[f"{i % 28 + 1}/03/2020" for i in range(N)]),
        "'t' holds dates",
    ),
    "months as text": (
        lambda X: X.assign(t=[f"20{i % 20:02}-{i % 9 + 1:02}" for i in range(N)]),
        "'t' holds dates",
    ),
    "duplicate names": (lambda X: X.rename(columns={"z1": "z0"}), "duplicate.*'z0'"),
    "misspelt": (lambda X: X.rename(columns={"w1": "W1 "}), "'w1'.*Did you mean 'W1 '"),
    "NaN": (lambda X: X.assign(z0=hole(X["z0"])), "'z0' \\(1 rows\\).*missing='drop'"),
    "NA": (lambda X: X.assign(z1=hole(X["z1"]).astype("Int64")), "'z1' \\(1 rows\\)"),
    "missing category": (lambda X: X.assign(kind=hole(X["kind"])), "'kind' \\(1 rows\\)"),
    "infinity": (lambda X: X.assign(w0=hole(X["w0"], -np.inf)), "'w0' contains infinity"),
    "infinite generated": (lambda X: X.assign(d0=hole(X["d0"], np.inf)), "'d0' contains infinity"),
    "copy of generated": (lambda X: X.assign(z0=2 * X["d0"] + 1), "'d0' is a copy of 'z0'"),
    "y among the columns": (lambda X: X.assign(wage=clean()[1]), "'wage' equals y"),
    "constant generated": (lambda X: X.assign(d0=1), "'d0' is constant"),
    "too wide": (
        lambda X: X.join(pd.DataFrame(np.eye(N)).add_prefix("z_")),
        "columns for 400.*LassoCV",
    ),
    "an ID": (lambda X: X.assign(id=[f"p{i}" for i in range(N)]), "'id' has 400 categories"),
}


@pytest.mark.parametrize("name", BAD)
def test_errors_name_the_column_and_leave_no_fit(name):
    X, y = clean()
    spoil, message = BAD[name]
    fit = model().fit(X, y)
    with pytest.raises(ValueError, match=message):
        fit.fit(spoil(X), y)
    assert not [attribute for attribute in vars(fit) if attribute.endswith("_")]
    with pytest.raises(NotFittedError):
        fit.predict(X)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"instruments": ["z0", "w0"]}, "'w0' is in both instruments and controls"),
        ({"instruments": 17}, "position 17"),
        ({"instruments": np.zeros(N)}, "names or positions"),
        ({"n_draws": 10**9}, "n_draws must be an integer from 2 to 1,000,000"),
        ({"n_draws": 100.0}, "n_draws"),
        ({"cov_type": "robust"}, "cov_type must be one of 'HC0'"),
        ({"confidence_level": 95}, "confidence_level"),
        ({"random_state": "seed"}, "random_state"),
        ({"cov_type": "HAC", "clusters": "kind"}, "must hold the periods"),
        ({"debias": "root", "second_stage": Ridge()}, "for linear IV"),
        ({"debias": "liml", "second_stage": Ridge()}, "for linear IV"),
        ({"plug_in": "instrument", "second_stage": Ridge()}, "needs least squares"),
        ({"debias": "labelled"}, "by_stage"),
        ({"plug_in": "mills"}, "1 in the selected rows"),
        ({"clusters": "z2"}, "'z2' has 2 cluster"),
        ({"second_stage": POISSON}, "y to be non-negative"),
        ({"second_stage": LOGIT}, "y to hold both 0 and 1"),
        ({"first_stage": GLMSandwich()}, "'d0' to hold both 0 and 1"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises(ValueError, match=message):
        model(**settings).fit(*clean())


def test_misaligned_or_broken_vectors():
    X, y = clean()
    shuffled = pd.Series(y).sample(frac=1, random_state=0)
    for arguments, message in (
        ((shuffled,), r"y.loc\[X.index\]"),
        ((shuffled.to_frame(),), r"y.loc\[X.index\]"),
        ((y, shuffled.abs()), r"sample_weight.loc\[X.index\]"),
        ((y, -np.ones(N)), "sample_weight has negative"),
        ((hole(y),), "'y' \\(1 rows\\)"),
        ((hole(y, np.inf),), "y contains infinity"),
        ((np.ones(N),), "y is constant"),
        ((y.astype(str),), "'y' holds numbers written as text"),
    ):
        with pytest.raises(ValueError, match=message):
            model().fit(X, *arguments)


def test_cluster_labels():
    X, y = clean()
    groups = np.arange(N) // 10
    expected = model(clusters="g").fit(X.assign(g=groups), y)
    for labels in (
        groups.astype(str),
        pd.to_datetime(groups, unit="D"),
        [(g, "x") for g in groups],
    ):
        assert_same_fit(model(clusters="g").fit(X.assign(g=labels), y), expected)
    for value, message in ((np.nan, "'g' \\(1 rows\\)"), (np.inf, "'g' contains infinity")):
        with pytest.raises(ValueError, match=message):
            model(clusters="g").fit(X.assign(g=hole(groups, value)), y)


def test_lost_names_point_to_set_output():
    with pytest.raises(ValueError, match="set_output"):
        make_pipeline(StandardScaler(), model()).fit(*iv_data())


@pytest.mark.parametrize("second_stage", [None, POISSON])
def test_redundant_columns_are_dropped_and_reported(second_stage):
    X, y = count_data()
    X["man"] = 1.0 * (X.index % 2)
    expected = model(None, second_stage, controls=["w0", "w1", "man"]).fit(X, y)
    padded = X.assign(woman=1 - X["man"], one=1.0, again=X["z1"])
    with pytest.warns(DataWarning, match="'woman', 'one', 'again'"):
        fit = model(None, second_stage, controls=["w0", "w1", "man", "woman", "one"]).fit(padded, y)
    assert_same_fit(fit, expected)
    assert fit.diagnostics_.dropped_columns == ["woman", "one", "again"]
    assert_allclose(fit.predict(padded), expected.predict(X))


@pytest.mark.parametrize("second_stage", [None, POISSON])
@pytest.mark.parametrize("column", ["d0", "income", "square", "man"])
def test_rescaling_by_a_billion_changes_one_coefficient(second_stage, column):
    X, y = count_data()
    income = 40_000 * np.exp(X.pop("w0") / 2)
    X = X.assign(income=income, square=income**2, man=1.0 * (X.pop("w1") > 0))
    estimator = model(None, second_stage, controls=["income", "square", "man"])
    expected = estimator.fit(X, y).summary().to_frame()
    expected.loc[column, :"upper"] /= 1e9
    found = estimator.fit(X.assign(**{column: 1e9 * X[column]}), y).summary().to_frame()
    assert_allclose(found, expected, rtol=1e-6)


@pytest.mark.parametrize("complete", [True, False])
def test_separation_names_the_column(complete):
    X, y = count_data()
    y = 1.0 * (y > 1)
    X["w1"] = y + 0.1 * X["w1"] if complete else y * (X["w1"] > 1)
    with pytest.raises(ValueError, match="along 'w1'.*separation"):
        model(None, LOGIT).fit(X, y)
    with pytest.warns(FirstStageWarning) as seen:
        fit = model(GLMSandwich("probit")).fit(X.assign(d0=y), X["d0"])
    assert "separation along 'w1'" in str(seen[0].message)
    assert any("predicts 'd0' exactly" in str(warning.message) for warning in seen) == complete
    certain = np.full(len(y), complete) | (X["w1"] == 1)
    assert_allclose(fit.first_stage_.predict(X.drop(columns="d0"))[certain], y[certain])


def test_splines_with_no_labelled_rows_are_refused():
    X, y = iv_data(2000, 1)
    X.loc[X["z0"].between(-1, 1), "d0"] = np.nan
    with pytest.raises(ValueError, match="no labelled rows.*'z0 \\(spline.*fewer knots"):
        model(SplineBasis(30), missing="by_stage").fit(X, y)


def test_new_categories_in_predict_are_named():
    X, y = clean()
    with pytest.raises(ValueError, match="'kind'.*'new'"):
        model().fit(X, y).predict(X.assign(kind=hole(X["kind"], "new")))


def test_digit_instruments_are_categories_but_not_silently():
    X, y = clean()
    codes = pd.Series(np.arange(N) % 9)
    with pytest.warns(DataWarning, match="'kind' holds digits"):
        fit = model().fit(X.assign(kind=codes.astype(str)), y)
    assert_same_fit(fit, model().fit(X.assign(kind=codes.astype("category")), y))


def test_a_huge_category_is_refused_before_allocating():
    X = pd.DataFrame({"d": np.arange(200_000.0), "id": pd.Categorical(np.arange(200_000) // 2)})
    with pytest.raises(ValueError, match="'id' has 100,000 categories.*limit is 15,000"):
        SimulatedTwoStage().fit(X, X["d"])
