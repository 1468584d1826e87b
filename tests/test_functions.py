"""Covariances, contrasts, bands and joint tests, against the same model written another way."""

import pickle
import warnings

import joint_designs
import numpy as np
import pandas as pd
import pytest
from helpers import LOGIT, POISSON
from linearmodels.iv import IV2SLS
from numpy.testing import assert_allclose
from scipy import special, stats
from sklearn.linear_model import LinearRegression

from sktse import (
    Estimated,
    FewClustersWarning,
    PredictionPowered,
    PropensityWeights,
    SimulatedTwoStage,
    SimulationWarning,
    WeakIdentificationWarning,
)


def make_frame(n=900, seed=0):
    rng = np.random.default_rng(seed)
    frame = joint_designs.sample(rng, n, 40)
    treated = 1.0 * (frame["z"] + 2 * rng.standard_normal(n) > 0)
    return frame.assign(
        since=rng.integers(20, size=n),
        region=rng.integers(35, size=n),
        event=1.0 * (frame["y"] + 3 * rng.logistic(size=n) > 0),
        count=rng.poisson(np.exp(0.15 * frame["d"])),
        treated=treated,
        label=treated.where(rng.random(n) < 0.4),
        guess=np.abs(treated - (rng.random(n) < 0.1)),
        partly=frame["d"].where(rng.random(n) < 0.4),
        se=0.3,
    )


FRAME = make_frame()
LABELS = {"predictions": {"label": "guess"}}
# The outcome, what follows the controls in the formula, and the estimator's other parameters.
MODELS = {
    "linear IV": ("y", "| d ~ z", {}),
    "clusters": ("y", "| d ~ z + z2", {"clusters": "firm"}),
    "two ways": ("y", "| d ~ z", {"clusters": ["firm", "region"]}),
    "series": ("y", "| d ~ z", {"cov_type": "HAC"}),
    "LIML": ("y", "| d ~ z + z2", {"debias": "liml"}),
    "one step": ("y", "| d ~ z", {"debias": "mean"}),
    "median": ("count", "| d ~ z", {"second_stage": POISSON, "debias": "median"}),
    "control function": ("y", "| d ~ z", {"plug_in": "residual"}),
    "logit": ("event", "| d ~ z", {"second_stage": LOGIT, "plug_in": "residual"}),
    "estimated": ("y", "| d ~ 1", {"first_stage": Estimated("se")}),
    "weights": ("event", "| treated ~ z", {"second_stage": LOGIT, "plug_in": PropensityWeights()}),
    "labelled": ("y", "| partly ~ z", {"missing": "by_stage", "debias": "labelled"}),
    "labels": ("y", "+ label", LABELS),
}


def fit(name, controls, frame=FRAME):
    outcome, rest, options = MODELS[name]
    kind = PredictionPowered if options is LABELS else SimulatedTwoStage
    model = kind(formula=f"{outcome} ~ {controls} {rest}", n_draws=400, random_state=0, **options)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FewClustersWarning)
        return model.fit(frame)


def assert_same_rows(found, expected, tolerance):
    """In units of the expected interval's width."""
    columns = ["debiased_coef", "stderr", "lower", "upper"]
    found, expected = (np.atleast_2d(table[columns]) for table in (found, expected))
    widths = expected[:, [3]] - expected[:, [2]]
    assert_allclose(found / widths, expected / widths, rtol=0, atol=tolerance)


def slack(name):
    """Labels have a weight for each coefficient, and a sum's median is not that of its terms."""
    return {"labels": 0.06, "median": 0.06}.get(name, 0.01)


@pytest.mark.parametrize("name", MODELS)
def test_a_contrast_is_the_coefficient_of_the_same_model_written_for_it(name):
    model = fit(name, "w + since")
    written = fit(name, "w + I(since - 3 * w)").summary().to_frame().loc["w"]
    weights = {"w": 1, "since": 3}
    found = model.contrast({"sum": weights, "same": lambda b: b["w"] + 3 * b["since"]}).to_frame()
    assert_same_rows(found, pd.DataFrame([written, written]), slack(name))
    assert_allclose(found["coef"], written["coef"], rtol=1e-6)
    assert_allclose(*found.to_numpy(), rtol=1e-5, atol=1e-12)

    covariance = model.covariance()
    assert list(covariance.index) == list(covariance.columns) == [*model.coef_names_, "intercept"]
    assert_allclose(np.diag(covariance)[:-1], model.stderr_**2)
    assert_allclose(np.diag(model.covariance("conventional"))[:-1], model.conventional_stderr_**2)
    vector = pd.Series(weights).reindex(covariance.index, fill_value=0)
    # Each variance may be raised to a floor, which no matrix can hold for every combination.
    tolerance = {"two ways": 0.1, "logit": 0.02, "weights": 0.02, "labels": 0.02}.get(name, 1e-9)
    assert_allclose(np.sqrt(vector @ covariance @ vector), found["stderr"], rtol=tolerance)

    # A coefficient alone, and any multiple of it, keeps its own row.
    first = model.coef_names_[0]
    table = model.contrast({"one": first, "flipped": {first: -2}}).to_frame()
    assert_allclose(table.loc["one"], model.summary().to_frame().loc[first, table.columns])
    assert_allclose(table.loc["flipped", ["upper", "lower"]], -2 * model.conf_int_[0])
    again = pickle.loads(pickle.dumps(model))
    assert again.contrast({"sum": weights}).to_frame().equals(found[:1])


@pytest.mark.parametrize("name", MODELS)
def test_functions_and_effects_do_not_hang_on_the_origin(name):
    tables = []
    tests = []
    for start in (0, 2000):
        frame = FRAME.assign(year=start + FRAME["since"])
        model = fit(name, "year + year^2", frame)
        last = start + 19

        def level(b, year=last):
            return b["intercept"] + year * b["year"] + year**2 * b["I(year ** 2)"]

        functions = {
            "slope": {"year": 1, "I(year ** 2)": 2 * last},
            "level": level,
            "chance": lambda b, level=level: special.expit(level(b)),
        }
        effects = model.marginal_effects(frame).to_frame()
        tables.append(pd.concat([effects, model.contrast(functions).to_frame()]))
        tests.append(model.wald_test(["year", "I(year ** 2)"]).statistic)
    assert_allclose(*tests, rtol=10 * slack(name))
    assert_same_rows(*tables, slack(name))
    assert_allclose(*(table["upper"] - table["lower"] for table in tables), rtol=0.03)


@pytest.mark.parametrize("name", ["linear IV", "clusters", "weights", "logit"])
def test_a_monotone_function_gets_the_function_of_the_interval(name):
    model = fit(name, "w")
    first = model.coef_names_[0]
    total = model.contrast({"sum": {first: 1, "w": 2}}).to_frame().iloc[0]
    found = model.function_conf_int(lambda b: np.exp([b[first], -b[first] - 2 * b["w"]]))
    assert_allclose(np.log(found[0]), model.conf_int_[0], atol=0.01 * model.stderr_[0])
    assert_allclose(-np.log(found[1]), total[["upper", "lower"]], atol=0.01 * total["stderr"])
    odds = model.contrast({"odds": lambda b: np.exp(b[first]) - 1}).to_frame().iloc[0]
    assert odds["stderr"] == pytest.approx(np.exp(model.debiased_coef_[0]) * model.stderr_[0], 1e-4)
    assert odds["pvalue"] == pytest.approx(model.pvalues_[0], abs=0.005)


@pytest.mark.parametrize("clusters", [None, "firm"])
@pytest.mark.parametrize("second_stage", [None, POISSON], ids=["linear", "Poisson"])
def test_a_contrast_has_its_own_degrees_of_freedom(second_stage, clusters):
    """With a rare base every level's coefficient has few, and the gap between two has many."""
    is_rare = np.arange(len(FRAME)) < 3 if clusters is None else FRAME["firm"] < 3
    frame = FRAME.assign(kind=np.where(is_rare, 0, 1 + FRAME["group"] % 2), y=FRAME["count"] + 1)
    frame.loc[:2, "y"] = [1, 3, 6]
    fits = []
    for reference in (0, 1):
        formula = f"y ~ i(kind, ref={reference}) | d ~ z"
        model = SimulatedTwoStage(None, second_stage, formula=formula, clusters=clusters)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FewClustersWarning)
            fits.append(model.set_params(random_state=0).fit(frame))
    rare, usual = fits
    assert rare.cdf_.df[1:].max() < 5 < usual.cdf_.df[2]
    gap = {rare.coef_names_[2]: 1, rare.coef_names_[1]: -1}
    found = rare.contrast({"gap": gap}).to_frame()
    assert_same_rows(found, usual.summary().to_frame().iloc[2], 0.01)
    assert rare.wald_test(gap).pvalue == pytest.approx(
        usual.wald_test(usual.coef_names_[2]).pvalue, abs=0.005
    )
    assert_allclose(rare.function_conf_int(lambda b: b["d"]), rare.conf_int_[0])


@pytest.mark.parametrize("cov_type", ["HC0", "classical"])
def test_the_conventional_covariance_is_that_of_linearmodels(cov_type):
    peer = IV2SLS(FRAME["y"], FRAME[["w"]].assign(intercept=1), FRAME["d"], FRAME[["z", "z2"]])
    expected = peer.fit(cov_type="robust" if cov_type == "HC0" else "unadjusted").cov
    for plug_in in ("prediction", "residual"):
        model = SimulatedTwoStage(formula="y ~ w | d ~ z + z2", cov_type=cov_type, plug_in=plug_in)
        found = model.fit(FRAME).covariance("conventional")
        assert_allclose(found.loc[expected.index, expected.columns], expected, rtol=1e-8)


def test_what_a_weak_instrument_leaves_bounded():
    rng = np.random.default_rng(1)
    frame = FRAME.assign(noise=rng.standard_normal(len(FRAME)), d=FRAME["d"] + 5)
    with pytest.warns(WeakIdentificationWarning):
        model = SimulatedTwoStage(formula="y ~ 1 | d ~ noise").fit(frame)
    assert np.isinf(np.diag(model.covariance())).all()
    assert np.isnan(model.covariance().iloc[0, 1])
    table = model.contrast(
        {"mean": {"intercept": 1, "d": frame["d"].mean()}, "bent": lambda b: np.tanh(b["d"])}
    ).to_frame()
    assert table.loc["mean", "lower"] < frame["y"].mean() < table.loc["mean", "upper"] < np.inf
    assert np.isinf(table.loc["bent", ["stderr", "lower", "upper"]]).all()
    with warnings.catch_warnings(action="error"):
        assert np.isinf(model.function_conf_int(lambda b: np.log(b["d"] - 100))).all()


def test_a_band_has_the_critical_value_of_the_largest_statistic():
    model = SimulatedTwoStage(formula="y ~ w + I(w + z2 / 3) + since | d ~ z", cov_type="HC0")
    model.fit(FRAME)
    covariance = model.covariance("conventional").to_numpy()[:-1, :-1]
    normal = stats.multivariate_normal(cov=covariance, seed=0)
    low, high = (model.conf_int(0.9, "conventional", simultaneous=True) - model.coef_[:, None]).T
    assert normal.cdf(high, lower_limit=low) == pytest.approx(0.9, abs=0.004)
    high = model.conf_int(0.9, "conventional", "lower", simultaneous=True)[:, 1] - model.coef_
    assert normal.cdf(high) == pytest.approx(0.9, abs=0.004)

    band = model.conf_int(simultaneous=True)
    assert (np.diff(band) > 1.15 * np.diff(model.conf_int_)).all()
    table = model.contrast(list(model.coef_names_), simultaneous=True).to_frame()
    assert_allclose(table[["lower", "upper"]], band)
    twice = model.contrast({"a": "d", "b": {"d": 2}}, simultaneous=True).to_frame()
    assert_allclose(twice.loc["a", ["lower", "upper"]], model.conf_int_[0], rtol=1e-3)


def test_all_of_an_event_studys_leads_are_one_restriction_fewer():
    rng = np.random.default_rng(0)
    unit, period = np.divmod(np.arange(600), 6)
    since = np.where(unit % 3 == 0, -99, period - 2 - unit % 3)
    y = rng.standard_normal(100)[unit] + (since >= 0) + rng.standard_normal(600)
    leads = {f"lead{k}": since == -k for k in (4, 3, 2, 1)}
    X = pd.DataFrame({"unit": unit, "period": period}).astype("category")
    X = X.assign(untreated=np.where(since < 0, y, np.nan), post=since >= 0, **leads)
    model = SimulatedTwoStage(
        None,
        LinearRegression(fit_intercept=False),
        generated="untreated",
        instruments=["unit", "period"],
        controls=[],
        second_stage_only=[*leads, "post"],
        plug_in="offset",
        missing="by_stage",
        clusters="unit",
    ).fit(X, y)
    assert X[list(leads)].sum() @ model.coef_[1:] == pytest.approx(0, abs=1e-9)
    assert model.wald_test(list(leads)) == model.wald_test(list(leads)[:3])
    assert model.wald_test([*leads, "post"]).df == 4
    assert model.wald_test(list(leads), [0, 0, 0, 5]).pvalue < 1e-6
    # If the first stage fits something other than y, no identity holds.
    other = X.assign(untreated=X["untreated"] + rng.standard_normal(600))
    assert model.fit(other, y).wald_test(list(leads)).df == 4


def test_all_the_classes_shares_are_one_restriction_fewer():
    truth = np.array(["a", "b", "c"])[FRAME["since"] % 3]
    X = pd.DataFrame({"guess": np.where(FRAME["w"] > 1, "a", truth)})
    model = PredictionPowered(y_prediction="guess").fit(X, pd.Series(truth).where(X.index < 300))
    every = model.wald_test(list(model.coef_names_), 1 / 3)
    assert every == model.wald_test(list(model.coef_names_[:2]), 1 / 3)
    assert every.df == 2
    assert model.wald_test(list(model.coef_names_), [1 / 3, 1 / 3, 0.9]).pvalue < 1e-6


def test_more_restrictions_than_clusters_are_refused():
    with pytest.warns(FewClustersWarning):
        model = SimulatedTwoStage(formula="y ~ C(since) | d ~ z", clusters="group").fit(FRAME)
    with pytest.raises(ValueError, match="fewer clusters than restrictions"):
        model.wald_test(list(model.coef_names_[1:]))


def test_the_warning_of_few_clusters_names_the_worst_coefficients():
    frame = FRAME.assign(firm=FRAME["firm"] % 20, rare=FRAME["w"] * (FRAME["firm"] % 20 < 2))
    with pytest.warns(FewClustersWarning, match=r"freedom are [12]\.\d for 'rare', .* for 'd'"):
        SimulatedTwoStage(formula="y ~ since + rare | d ~ z", clusters="firm").fit(frame)


def test_a_function_that_is_often_undefined():
    model = fit("linear IV", "since")
    edge = model.debiased_coef_[1] - 2 * model.stderr_[1]
    with pytest.warns(SimulationWarning, match="not finite at"):
        model.function_conf_int(lambda b: np.log(b["since"] - edge))
    with pytest.raises(ValueError, match="defined near"):
        model.function_conf_int(lambda b: np.log(edge - b["since"]))


def test_a_function_of_few_draws_warns_and_one_that_is_zero_is_not_rejected():
    model = SimulatedTwoStage(n_draws=10, formula="y ~ w | d ~ z").fit(FRAME)
    with pytest.warns(SimulationWarning, match="rests on 10 draws"):
        model.function_conf_int(np.exp)
    model.set_params(n_draws=100).fit(FRAME)
    assert model.contrast({"zero": lambda b: 0 * b["d"]}).to_frame()["pvalue"].item() == 1


def test_a_function_that_turns_within_the_noise_warns():
    model = fit("linear IV", "w + since")
    centre = model.debiased_coef_
    for function in (
        lambda b: (b - centre + 0.001).max(),
        lambda b: (b[2] - centre[2] + 1e-3) ** 2,
    ):
        with pytest.warns(SimulationWarning, match="turns, or has a kink"):
            model.function_conf_int(function)
    with warnings.catch_warnings(action="error"):
        model.function_conf_int(lambda b: [b[0] / b[1], b[0] ** 2, max(b[2] - centre[2], -1e-3)])


def test_a_curve_of_predictions_needs_few_calls_for_each_point():
    calls = []

    def curve(b):
        calls.append(b)
        return np.exp(b["d"] + b["w"] * np.linspace(0.1, 1, 50))

    fit("linear IV", "w").function_conf_int(curve)
    assert len(calls) < 2000


def test_the_forms_of_a_contrast():
    model = fit("linear IV", "w")
    expected = model.contrast({"gap": {"d": 1, "w": -1}}).to_frame()
    for given in (
        {"gap": [1, -1]},
        {"gap": pd.Series({"w": -1, "d": 1})},
        pd.DataFrame({"w": [-1], "d": [1]}, index=["gap"]),
    ):
        assert model.contrast(given).to_frame().equals(expected)
    both = model.contrast({"odds": np.exp}, level=0.9)
    assert list(both.to_frame().index) == ["odds[0]", "odds[1]"]
    assert "90% lower" in str(both)
    for given, message in (
        ({"d": 1, "w": -1}, "names each one"),
        ({}, "names each one"),
        ({"gap": {"educ": 1}}, "'gap' names 'educ'"),
        ({"gap": [1, 2, 3]}, "'gap' must have one column for each of the 2"),
        ({"gap": {"d": np.nan}}, "'gap' must be finite"),
        ({"gap": {"d": 0}}, "no coefficient any weight"),
    ):
        with pytest.raises(ValueError, match=message):
            model.contrast(given)
