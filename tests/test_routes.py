"""The table of routes: in the code, in the manual, and in what a fit says of itself."""

import re
from pathlib import Path

import pytest
from helpers import LOGIT
from numpy.testing import assert_array_equal
from sklearn.base import clone
from sklearn.linear_model import LinearRegression
from test_functions import FRAME

from sktse import Bootstrap, Estimated, GLMSandwich, Posterior, PropensityWeights, SimulatedTwoStage
from sktse._inference.routes import DEBIAS_METHODS, ROUTES

pytestmark = pytest.mark.filterwarnings("ignore::sktse.TwoStageWarning")
PROBIT = GLMSandwich("probit")
DRAWS = FRAME["z"].to_numpy() + 0.01 * FRAME["w"].to_numpy()[:60, None]
EXAMPLES = {
    "linear IV": ("y ~ w | d ~ z", {}),
    "instrument": ("y ~ w | treated ~ z", {"first_stage": PROBIT, "plug_in": "instrument"}),
    "control function": ("y ~ w | d ~ z", {"plug_in": "residual"}),
    "nonlinear first stage": ("y ~ w | treated ~ z", {"first_stage": PROBIT}),
    "other rows or columns": ("y ~ w | d ~ z", {"second_stage_only": "w"}),
    "estimated columns": ("y ~ w | d ~ 1", {"first_stage": Estimated("se")}),
    "offset": ("y ~ w | d ~ z", {"plug_in": "offset"}),
    "independent draws": ("y ~ w | d ~ z", {"first_stage": Posterior(draws=DRAWS)}),
    "weights": ("y ~ 1 | treated ~ z", {"plug_in": PropensityWeights()}),
    "labelled subsample": ("y ~ w | partly ~ z", {"missing": "by_stage", "debias": "labelled"}),
    "simulation": ("event ~ w | d ~ z", {"second_stage": LOGIT, "plug_in": "residual"}),
}


def model(route, **changes):
    formula, options = EXAMPLES[route]
    return SimulatedTwoStage(formula=formula, n_draws=60, random_state=0, **options | changes)


def test_the_manual_has_the_same_table():
    text = (Path(__file__).parents[1] / "docs" / "method.md").read_text("utf-8")
    rows = text.partition("## The routes")[2].partition("\n## ")[0]
    found = [line.split(" | ")[:3] for line in re.findall(r"^\| (.*) \|$", rows, re.MULTILINE)]
    expected = [
        [
            route.name,
            ", ".join(route.debias),
            "; ".join(condition.words for condition in route.conditions) or "nothing",
        ]
        for route in ROUTES
    ]
    assert found[2 : 2 + len(ROUTES)] == expected


@pytest.mark.parametrize("route", [route.name for route in ROUTES])
def test_a_fit_names_its_route_and_takes_its_own_debias_again(route):
    fitted = model(route).fit(FRAME)
    assert re.search(f"^Route +{route}$", str(fitted.summary()), re.MULTILINE)
    assert fitted.debias_ in DEBIAS_METHODS
    again = clone(fitted).set_params(debias=fitted.debias_).fit(FRAME)
    assert_array_equal(again.conf_int_, fitted.conf_int_)


@pytest.mark.parametrize(
    ("route", "changes", "message"),
    [
        ("simulation", {"debias": "root"}, "'control function', needs least squares as the second"),
        ("linear IV", {"debias": "none"}, "'weights', needs weights as the only plug-in"),
        ("linear IV", {"debias": "labelled"}, "needs a generated column that only some"),
        ("other rows or columns", {"debias": "liml"}, "on the same rows and controls"),
        ("instrument", {"debias": "liml"}, "debias='liml' is for linear IV"),
        (
            "labelled subsample",
            {"first_stage": Bootstrap(LinearRegression(), 20)},
            "needs a first stage other than Bootstrap",
        ),
    ],
)
def test_a_refusal_quotes_the_unmet_condition(route, changes, message):
    with pytest.raises(ValueError, match=message):
        model(route, **changes).fit(FRAME)
