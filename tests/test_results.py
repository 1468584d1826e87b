import pickle
import shutil
import subprocess
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from helpers import POISSON, count_data, model
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.exceptions import NotFittedError

CASES = {
    "root": {},
    "mean": {"debias": "mean"},
    "median": {"debias": "median"},
    "Poisson": {"second_stage": POISSON},
    "clustered root": {"clusters": "g"},
    "clustered Poisson": {"second_stage": POISSON, "clusters": "g"},
}


@pytest.fixture(scope="module", params=CASES)
def fit(request):
    X, y = count_data()
    X["g"] = np.arange(500) // 12
    return model(instruments=["z0", "z1", "z2"], **CASES[request.param]).fit(X, y)


def test_zero_is_the_intervals_end_at_its_pvalue(fit):
    for j in (1, 2):
        assert np.abs(fit.conf_int(1 - fit.pvalues_[j])[j]).min() < 1e-7


@pytest.mark.parametrize("method", ["debiased", "simulated", "normal"])
def test_one_sided_intervals_share_ends_with_two_sided_ones(fit, method):
    two, lower, upper = (
        fit.conf_int(level, method, side)
        for level, side in ((0.9, "two-sided"), (0.95, "lower"), (0.95, "upper"))
    )
    assert_allclose(lower, np.c_[np.full(3, -np.inf), two[:, 1]])
    assert_allclose(upper, np.c_[two[:, 0], np.full(3, np.inf)])


def test_cdfs_match_the_intervals(fit):
    for cdf, centre, method in (
        (fit.cdf_, fit.coef_, "simulated"),
        (fit.debiased_cdf_, fit.debiased_coef_, "debiased"),
    ):
        ends = centre - cdf.quantile([0.975, 0.025]) / np.sqrt(500)
        assert_allclose(ends.T, fit.conf_int(method=method), atol=1e-5)


def test_cdf_shapes_inverse_and_pickle(fit):
    cdf = pickle.loads(pickle.dumps(fit.cdf_))
    assert cdf(0.0).shape == (3,)
    assert cdf(np.zeros((4, 5))).shape == (4, 5, 3)
    assert_allclose(cdf([-np.inf, np.inf]), [[0] * 3, [1] * 3])
    levels = np.array([1e-6, 0.3, 0.999])
    assert_allclose(cdf(cdf.quantile(levels)[:, 1])[:, 1], levels, rtol=1e-6)
    assert cdf.joint([np.median(cdf.draws[:, 0]), np.inf, np.inf]) == 0.5
    assert cdf.joint(np.zeros((7, 3))).shape == (7,)


def test_functions_and_restrictions(fit):
    interval = fit.function_conf_int(lambda coef: np.exp(coef["d0"]))
    assert_allclose(np.log(interval), fit.conf_int_[0], atol=0.02 * fit.stderr_[0])
    assert fit.function_conf_int(lambda coef: coef[:2]).shape == (2, 2)
    assert fit.wald_test("w1").pvalue == pytest.approx(fit.pvalues_[2], abs=0.04)
    by_name = fit.wald_test([{"d0": 1, "w0": -1}, "w1"], [0.1, 0])
    assert by_name == fit.wald_test([[1, -1, 0], [0, 0, 1]], [0.1, 0])
    gap = np.array([[1, -1, 0], [0, 0, 1]]) @ fit.debiased_coef_ - [0.1, 0]
    spread = np.cov(np.array([[1, -1, 0], [0, 0, 1]]) @ fit.debiased_cdf_.draws.T) / 500
    assert by_name.statistic == pytest.approx(gap @ np.linalg.solve(spread, gap), rel=0.15)
    assert by_name.pvalue >= stats.chi2.sf(by_name.statistic, 2) - 1e-12
    assert fit.wald_test(["w0", "w1", {"w0": 1, "w1": -1}]) == fit.wald_test(["w0", "w1"])
    with pytest.raises(ValueError, match="linearly dependent, and their values contradict"):
        fit.wald_test(["w0", "w0"], [0, 1])
    with pytest.raises(ValueError, match="'educ'"):
        fit.wald_test("educ")


def test_wald_test_matches_pandas_objects_by_name(fit):
    matrix = [[1, -1, 0], [0, 0, 1]]
    expected = fit.wald_test(matrix, [0.1, 0])
    frame = pd.DataFrame(matrix, ["gap", "last"], ["d0", "w0", "w1"]).iloc[:, ::-1]
    assert fit.wald_test(frame, [0.1, 0]) == expected
    assert fit.wald_test(frame, pd.Series({"last": 0, "gap": 0.1})) == expected
    assert fit.wald_test([frame.loc["gap"], "w1"], [0.1, 0]) == expected
    assert fit.wald_test(pd.DataFrame(matrix), pd.Series([0.1, 0])) == expected
    assert fit.wald_test(frame.loc["last"]) == fit.wald_test("w1")
    values = pd.Series({"w1": 0, "d0": 0.1})
    for given in (values, values.to_frame(), values.to_dict()):
        assert fit.wald_test(["d0", "w1"], given) == fit.wald_test(["d0", "w1"], [0.1, 0])


@pytest.mark.parametrize(
    ("restrictions", "values", "message"),
    [
        (pd.DataFrame([[1, 0, 0]], columns=["d0", "w0", "educ"]), 0, "names 'educ'"),
        (pd.DataFrame([[1, 0, 0]], columns=["d0", "w0", "w0"]), 0, "must have 'w0' once"),
        (pd.DataFrame([{"d0": 1}, {"w0": 1}]), 0, "must be finite"),
        (["d0", "w1"], pd.Series({"d0": 1}), "values is read by name, and must have 'w1'"),
        ([{"d0": 1}, {"w1": 1}], pd.Series({"w1": 0, "d0": 1}), "the restrictions have none"),
    ],
)
def test_wald_test_refuses_names_that_it_cannot_match(fit, restrictions, values, message):
    with pytest.raises(ValueError, match=message):
        fit.wald_test(restrictions, values)


def test_summary_holds_the_attributes(fit):
    frame = fit.summary().to_frame()
    assert list(frame.index) == ["d0", "w0", "w1", "intercept"]
    expected = np.c_[fit.coef_, fit.debiased_coef_, fit.stderr_, fit.conf_int_, fit.pvalues_]
    assert_allclose(frame[:3], expected)
    for word in ("500 in the first", "OLSSandwich", fit.debias_, "Strength", "Monte Carlo error"):
        assert word in str(fit.summary())


def test_monte_carlo_errors_describe_the_seeds_effect():
    X, y = count_data(200, 30)
    fits = [model(None, POISSON, n_draws=200, random_state=s).fit(X, y) for s in range(40)]
    found = fits[0].diagnostics_
    assert 0.6 < np.std([f.debiased_coef_[0] for f in fits]) / found.monte_carlo_error[0] < 1.5
    assert (
        0.5 < np.std([f.conf_int_[0, 1] for f in fits]) / found.interval_monte_carlo_error[0] < 1.5
    )


def test_column_names_stay_text(tmp_path):
    X, y = count_data()
    names = ["<b>", "a_%&", r"[$x^2$\input{~}#"]
    X = X.rename(columns=dict(zip(["d0", "w0", "w1"], names, strict=True)))
    summary = model(generated=names[0], controls=names[1:], debias="mean").fit(X, y).summary()
    assert all(name in str(summary) for name in names)

    parser, tags, texts = HTMLParser(), set(), []
    parser.handle_starttag, parser.handle_data = lambda tag, _: tags.add(tag), texts.append
    parser.feed(summary._repr_html_())
    assert "b" not in tags
    assert all(name in "".join(texts) for name in names)

    latex = summary.to_latex()
    assert r"a\_\%\&" in latex
    assert r"\textless{}b\textgreater{}" in latex
    assert r"\input" not in latex
    if shutil.which("pdflatex"):
        source = rf"\documentclass{{article}}\begin{{document}}{latex}\end{{document}}"
        (tmp_path / "table.tex").write_text(source, "utf-8")
        subprocess.run(["pdflatex", "-halt-on-error", "table.tex"], cwd=tmp_path, check=True)


def test_results_are_frozen(fit):
    with pytest.raises(AttributeError):
        fit.diagnostics_.strength = 100


def test_results_need_a_fit():
    with pytest.raises(NotFittedError):
        model().summary()
