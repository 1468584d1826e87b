import literal
import numpy as np
import pandas as pd
import pytest
import two_step_designs as designs
from helpers import plain, plain_data
from numpy.testing import assert_allclose
from sklearn.linear_model import Ridge

from sktse import DataWarning, FirstStageWarning, SimulatedTwoStage

pytestmark = pytest.mark.filterwarnings("error::sktse.TwoStageWarning")


def panel(**settings):
    return designs.staggered_adoption(np.random.default_rng(0), 40, **settings)[:3]


@pytest.mark.parametrize("second_stage", [None, designs.NO_INTERCEPT])
def test_statas_did2s(shared_file, second_stage):
    data = pd.read_csv(shared_file("castle.csv")).astype({"sid": "category", "year": "category"})
    model = panel()[0].set_params(
        instruments=["sid", "year"], controls=[], clusters="sid", cov_type="HC0"
    )
    X = data.assign(untreated=data["l_homicide"].where(data["post"] == 0))
    model.set_params(second_stage=second_stage).fit(X, data["l_homicide"], "popwt")
    assert_allclose([model.coef_[0], model.stderr_[0]], [0.0751416, 0.0353795], atol=1e-7)
    assert model.summary().to_frame()["pvalue"].iloc[1:].gt(0.9).all()


def test_an_event_study_has_the_stacked_sandwich_and_keeps_a_units_one_untreated_row():
    model, X, y = panel(term="t0")
    model.set_params(cov_type="HC0").fit(X, y)
    z = pd.get_dummies(X[["unit", "period"]], dtype=float).to_numpy()[:, :-1]
    x, known = X.filter(regex=r"t-?\d").to_numpy(float), X["untreated"].notna().to_numpy()
    effects = np.linalg.lstsq(z[known], y[known], rcond=None)[0]

    def moments(params):
        left = y - z @ params[12:]
        rows = np.c_[x * (left - x @ params[:12])[:, None], z * (left * known)[:, None]]
        return rows.reshape(40, 10, -1).sum(axis=1)

    params = np.r_[model.coef_, effects]
    assert_allclose(moments(params).sum(axis=0), 0, atol=1e-8)
    expected = np.sqrt(np.diag(literal.stacked_sandwich(moments, params)))
    assert_allclose(model.stderr_[3:], expected[3:12], rtol=1e-5)


def test_a_residual_outcome_leaves_each_row_out_of_its_own_prediction():
    model, X, y, *_ = designs.residual_outcome(np.random.default_rng(0))
    z, x = np.c_[np.ones(300), X.filter(like="z")], X["x"] - X["x"].mean()
    hat = z @ np.linalg.pinv(z)
    left, leverage = y - hat @ y, np.diag(hat)
    expected = x @ (left + left * (leverage - 1 / 300) / (1 - leverage)) / (x @ x)
    assert model.fit(X, y).debiased_coef_[0] == pytest.approx(expected)


def test_a_unit_that_is_always_treated_is_named():
    model, X, y = panel()
    X.loc[X["unit"] == 3, "untreated"] = np.nan
    with pytest.raises(ValueError, match="'untreated' is missing.*'unit_3'.*always treated"):
        model.fit(X, y)


def test_effects_in_the_wrong_role_or_type_warn():
    model, X, y = panel()
    with pytest.warns(DataWarning, match="'unit' labels the clusters"):
        model.fit(X.astype({"unit": int}), y)
    with pytest.warns(FirstStageWarning, match="list them as instruments"):
        model.set_params(instruments=None, absorb=["unit", "period"]).fit(X, y)


def test_a_learner_is_sound_only_beside_an_independent_regressor():
    _, X, y, *_ = designs.residual_outcome(np.random.default_rng(0))
    model = SimulatedTwoStage(Ridge(), generated="y", second_stage_only="x", plug_in="offset")
    low, high = model.set_params(random_state=0).fit(X, y).conf_int(0.999)[0]
    assert low < 1 < high
    with pytest.warns(FirstStageWarning, match="'x' is predictable"):
        model.fit(X.assign(x=X["x"] + X["z0"]), y)


def test_a_residual_outcome_warns_of_a_correlated_regressor():
    model, X, y, *_ = designs.residual_outcome(np.random.default_rng(0))
    with pytest.warns(FirstStageWarning, match="'x' is correlated"):
        model.fit(X.assign(x=X["x"] + X["z0"]), y)


def test_another_columns_prediction_keeps_the_degrees_of_freedom():
    X, y = plain_data()
    model = plain(plug_in="offset", missing="by_stage")
    whole = model.fit(X, y).conf_int_
    assert_allclose(model.fit(X.assign(d=X["d"].where(X.index > 0)), y).conf_int_, whole, atol=0.02)


def test_dropping_the_treated_rows_is_refused():
    model, X, y = panel()
    with pytest.raises(ValueError, match="pass missing='by_stage'"):
        model.set_params(missing="drop").fit(X, y)
