import numpy as np
import pandas as pd
import pytest
import two_step_designs as designs
from helpers import LOGIT, NO_PENALTY
from numpy.testing import assert_allclose
from scipy import special
from sklearn.base import clone
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LinearRegression, LogisticRegression
from spread import assert_unit_spread, interval_scores

from sktse import (
    Bootstrap,
    DataWarning,
    FirstStageWarning,
    GLMSandwich,
    OLSSandwich,
    PropensityWeights,
    SimulatedTwoStage,
)

pytestmark = pytest.mark.filterwarnings("error::sktse.TwoStageWarning")


def case(**settings):
    return designs.weights(np.random.default_rng(0), 400, n_draws=100, **settings)[:3]


def test_statas_teffects_ipw(shared_file):
    data = pd.read_csv(shared_file("cattaneo2.csv"))
    X = data[["mbsmoke", "mmarried", "mage", "mage2", "fbaby", "medu"]]
    model = SimulatedTwoStage(GLMSandwich("probit"), plug_in=PropensityWeights(), cov_type="HC0")
    model.fit(X, data["bweight"])
    assert model.coef_[0] == pytest.approx(-230.68864, abs=1e-4)
    assert model.stderr_[0] == pytest.approx(25.81524, rel=0.01)


def test_the_report_of_balance_and_overlap():
    model, X, y = case(estimand="att")
    report, d = model.fit(X, y).plug_in_, X["d"] == 1
    p, x = model.first_stage_.predict(X.drop(columns="d")), X["x0"]
    odds, spread = (p / (1 - p))[~d], np.sqrt((x[d].var(ddof=0) + x[~d].var(ddof=0)) / 2)
    gaps = x[d].mean() - np.array([x[~d].mean(), np.average(x[~d], weights=odds)])
    assert_allclose(report.balance_.loc["x0"], gaps / spread)
    assert_allclose(report.overlap_["effective_rows"], [odds.sum() ** 2 / (odds @ odds), d.sum()])
    assert "Balance" in str(model.summary())
    assert not hasattr(model.plug_in, "balance_")


def test_overlap_weights_balance_a_logits_columns_exactly():
    model, X, y = case(estimand="overlap", selection=3)
    assert_allclose(model.fit(X, y).plug_in_.balance_["weighted"], 0, atol=1e-8)


@pytest.mark.parametrize("stage", [None, OLSSandwich()])
def test_a_randomised_treatment_is_not_a_weak_instrument(stage):
    model, X, y = case(selection=0, first_stage=stage)
    X["d"] = np.where(X["d"], "treated", "control")
    model.set_params(plug_in__reference="control")
    assert np.isfinite(model.fit(X, y).conf_int_).all()
    assert model.diagnostics_.strength is model.diagnostics_.first_stage_f is None


def test_poor_overlap_warns():
    model, X, y = case(selection=3)
    with pytest.warns(FirstStageWarning, match="overlap poorly.*'overlap'"):
        model.fit(X, y)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"first_stage": RandomForestClassifier()}, "model of the outcome"),
        ({"first_stage": Bootstrap(LogisticRegression())}, NO_PENALTY),
        ({"plug_in": PropensityWeights("atu")}, "estimand must be"),
        ({"generated": "x0", "first_stage": OLSSandwich()}, "one treatment"),
        ({"plug_in": PropensityWeights(reference="no")}, "level of 'd', 0.0 or 1.0; got 'no'"),
        ({"first_stage": OLSSandwich()}, "chance of treatment of"),
    ],
)
def test_refusals(settings, message):
    model, X, y = case(selection=3)
    with pytest.raises(ValueError, match=message):
        model.set_params(**settings).fit(X, y)


@pytest.mark.parametrize("levels", [("control", "treated"), ("new drug", "standard")])
def test_without_a_reference_a_warning_names_the_treated_level(levels):
    model, X, y = case(estimand="att")
    expected = clone(model).fit(X, y)
    with pytest.warns(DataWarning, match=f"{levels[1]!r}, is taken as the treated.*reference="):
        model.fit(X.assign(d=np.where(X["d"], levels[1], levels[0])), y)
    assert_allclose(model.conf_int_, expected.conf_int_)


@pytest.mark.parametrize("term", [None, "d", "C(d)"])
@pytest.mark.parametrize(
    ("untreated", "treated"), [("standard", "new drug"), (1, 0), (True, False), (0, 1), (2.0, 5.0)]
)
def test_reference_is_the_untreated_level(term, untreated, treated):
    model, X, y = case(estimand="att")
    expected = clone(model).fit(X, y)
    recoded = X.assign(d=np.where(X["d"], treated, untreated))
    model.set_params(plug_in__reference=untreated)
    if term is None:
        model.fit(recoded, y)
    else:
        model.set_params(generated=0, formula=f"y ~ 1 | {term} ~ x0 + x1 + x2 + x3")
        model.fit(recoded.assign(y=y))
    assert_allclose(model.conf_int_, expected.conf_int_)
    assert_allclose(model.predict(recoded), expected.predict(X))


def test_the_order_of_categories_does_not_flip_zero_and_one():
    model, X, y = case(estimand="att")
    expected = clone(model).fit(X, y)
    model.fit(X.assign(d=pd.Categorical(X["d"].astype(int), [1, 0])), y)
    assert_allclose(model.conf_int_, expected.conf_int_)


def sites(seed=0, n=600, **fixed):
    """Four sites, of which those in `fixed` have one treatment. The effect is 1 + x."""
    rng = np.random.default_rng(seed)
    site = rng.choice(list("abcd"), n)
    x = rng.normal(size=n)
    d = 1 * (0.6 * x + rng.logistic(size=n) > 0.3)
    for name, treatment in fixed.items():
        d[site == name] = treatment
    y = d * (1 + x) + x + 3 * (site == "a") + rng.normal(size=n)
    return pd.DataFrame({"y": y, "d": d, "x": x, "site": site, "team": rng.integers(40, size=n)})


def weighted(estimand, formula="y ~ 1 | d ~ x + site", **settings):
    return SimulatedTwoStage(
        formula=formula, plug_in=PropensityWeights(estimand), n_draws=100, **settings
    )


@pytest.mark.parametrize(
    ("model", "fixed"),
    [
        (weighted("att"), {"a": 0}),
        (weighted("att", first_stage=GLMSandwich("probit")), {"c": 0}),
        (weighted("att", first_stage=[GLMSandwich()], clusters="team"), {"c": 0}),
        (weighted("att", "y ~ site | d ~ x"), {"a": 0}),
        (weighted("att", "y ~ 1 | d ~ site", first_stage=OLSSandwich()), {"b": 0}),
        (weighted("overlap"), {"a": 0, "d": 1}),
    ],
)
def test_a_separated_level_with_no_weight_is_as_if_absent(model, fixed):
    data = sites(**fixed)
    expected = clone(model).fit(data[~data["site"].isin(list(fixed))])
    with pytest.warns(FirstStageWarning, match=f"where 'site' is '{min(fixed)}' are untreated"):
        model = clone(model).fit(data)
    assert_allclose(model.coef_, expected.coef_, rtol=1e-6)
    assert_allclose(model.conf_int_, expected.conf_int_, rtol=1e-4)
    assert_allclose(model.plug_in_.overlap_, expected.plug_in_.overlap_, rtol=1e-6)
    assert len(model.predict(data)) == len(data)


@pytest.mark.parametrize("count", [60, pytest.param(2000, marks=pytest.mark.slow)])
def test_coverage_beside_a_level_with_no_treated_row(count):
    nodes, masses = special.roots_hermitenorm(60)
    truth = 1 + np.average(nodes, weights=masses * special.expit(0.6 * nodes - 0.3))
    with pytest.warns(FirstStageWarning, match="separation"):
        fits = [weighted("att").fit(sites(seed, a=0)) for seed in range(count)]
    covered = np.array([fit.conf_int_[0, 0] < truth < fit.conf_int_[0, 1] for fit in fits])
    assert abs(covered.mean() - 0.95) < 3 * np.sqrt(0.95 * 0.05 / count)
    assert_unit_spread([(fit.debiased_coef_[0] - truth) / fit.stderr_[0] for fit in fits])
    assert_unit_spread(
        [interval_scores(fit.debiased_coef_[0], truth, *fit.conf_int_[0]) for fit in fits]
    )


@pytest.mark.parametrize(
    ("model", "data", "message"),
    [
        (weighted("ate"), sites(a=0), "'site' is 'a' are untreated.*average effect is not def"),
        (weighted("att"), sites(a=0, c=1), "'site' is 'c' are treated.*'overlap'"),
        (weighted("ate", "y ~ 1 | d ~ site", first_stage=OLSSandwich()), sites(b=0), "is 'b'"),
        (
            weighted("att", "y ~ 1 | d ~ x + I(team < 5)"),
            sites().eval("d = d | (team < 5)"),
            r"'I\(team < 5\)' is 1 are treated",
        ),
        (weighted("ate", first_stage=Bootstrap(LOGIT)), sites(a=0), "'site' is 'a' are untreated"),
        (weighted("att", first_stage=Bootstrap(LOGIT)), sites(c=1), "'site' is 'c' are treated"),
        (
            weighted("ate", "y ~ 1 | d ~ site", first_stage=Bootstrap(LinearRegression())),
            sites(b=0),
            "'site' is 'b' are untreated",
        ),
        *(
            (
                weighted("ate", f"y ~ 1 | d ~ x + {cells}"),
                sites().eval("late = team % 2").eval("d = d * (site != 'a' or late > 0)"),
                "where 'site' is 'a' and 'late' is 0 are untreated",
            )
            for cells in ("site * late", "site:C(late)")
        ),
        (weighted("overlap"), sites().eval("d = x > 0.5"), r"completely.*'x' is 0.5\d* or more"),
        (
            weighted("overlap", "y ~ 1 | d ~ x + team"),
            sites().eval("d = 10 * x > team - 20"),
            "along '(x|team)', '(x|team)'",
        ),
    ],
)
def test_an_estimand_that_separation_leaves_undefined(model, data, message):
    with pytest.raises(ValueError, match=message):
        model.fit(data)


def test_many_covariates_do_not_widen_the_interval():
    model, X, y, *_ = designs.weights_with_many_covariates(np.random.default_rng(0))
    assert model.fit(X, y).debiased_coef_ == model.coef_
    assert (
        np.ptp(model.conf_int_) < 1.25 * 3.92 * model.set_params(cov_type="HC0").fit(X, y).stderr_
    )
