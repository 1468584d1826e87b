"""PredictionPowered's marginal effects, against statsmodels and against full labels."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import LOGIT, POISSON
from numpy.testing import assert_allclose

from sktse import MEstimator, PredictionPowered


def make(n=1500, seed=0, share=0.25, unequal=False):
    rng = np.random.default_rng(seed)
    w, noise = rng.standard_normal((2, n))
    true = 1.0 * (w + rng.logistic(size=n) > 0)
    data = pd.DataFrame({"w": w, "true": true, "g": rng.choice(list("abc"), n)})
    data["guess"] = np.where(rng.random(n) < 0.9, true, 1 - true)
    data["chance"] = np.where(data.guess == 1, 0.4, 0.1) if unequal else share
    data["lab"] = data.true.where(rng.random(n) < data.chance)
    data["y"] = true + w + 3 * true * w + 0.3 * noise
    data["event"] = 1 * (true + w + rng.logistic(size=n) > 0.5)
    return data


def fit(formula, data, *stage, **options):
    model = PredictionPowered(*stage, formula=formula, predictions={"lab": "guess"}, **options)
    return model.fit(data)


def test_a_line_s_effects_are_its_coefficients():
    data = make()
    model = fit("y ~ lab + w + g", data)
    expected = model.summary().to_frame().drop(index="intercept")
    found = pickle.loads(pickle.dumps(model)).marginal_effects(data).to_frame()
    assert_allclose(found, expected[found.columns], rtol=1e-6)


@pytest.mark.filterwarnings("ignore::sktse.LabelWarning")
def test_with_every_label_they_are_statsmodels_margins():
    data = make(4000).assign(lab=lambda own: own.true)
    found = fit("event ~ lab + w", data, LOGIT, cov_type="HC0").marginal_effects(data).to_frame()
    peer = smf.logit("event ~ lab + w", data).fit(cov_type="HC0", disp=0).get_margeff(dummy=True)
    assert_allclose(found["debiased_coef"], peer.margeff, rtol=1e-5)
    assert_allclose(found["stderr"], peer.margeff_se, rtol=0.01)


def test_an_effect_that_needs_no_label_is_averaged_over_all_rows():
    data = make()
    model = fit("y ~ lab * w", data)
    b = dict(zip(model.coef_names_, model.debiased_coef_, strict=True))
    effects = model.marginal_effects(data, data.w**2).to_frame()["debiased_coef"]
    labelled = data.dropna()
    assert_allclose(effects["lab"], b["lab"] + b["lab:w"] * np.average(data.w, weights=data.w**2))
    share = np.average(labelled.lab, weights=labelled.w**2)
    assert_allclose(effects["w"], b["w"] + b["lab:w"] * share)
    assert_allclose(
        model.marginal_effects(data.assign(lab=1)).to_frame().iloc[1, 1], b["w"] + b["lab:w"]
    )
    with pytest.raises(ValueError, match="Only 0 row.* have 'lab'"):
        model.marginal_effects(data.assign(lab=np.nan))


@pytest.mark.filterwarnings("ignore::sktse.LabelWarning")
@pytest.mark.parametrize("unequal", [False, True])
def test_the_error_counts_the_labels_that_stand_for_the_other_rows(unequal):
    errors, stderr = [], []
    for seed in range(120):
        data = make(800, seed, unequal=unequal)
        model = fit("y ~ lab * w", data, labelling_probability="chance", n_draws=10)
        row = model.marginal_effects(data).to_frame().loc["w"]
        errors.append(row.debiased_coef - 1 - 3 * data.true.mean())
        stderr.append(row.stderr)
    assert 0.8 < np.sqrt(np.mean(np.square(errors)) / np.mean(np.square(stderr))) < 1.2


def test_roles_arrays_text_labels_and_ones_own_objective_agree_with_the_formula():
    data = make().assign(y=lambda own: np.exp(own.y / 9))
    expected = fit("y ~ lab + w", data, POISSON).marginal_effects(data).to_frame()
    X = data[["lab", "guess", "w"]]
    words = {0: "calm", 1: "rude"}
    text = X.assign(lab=X.lab.map(words), guess=X.guess.map(words))

    def mean(theta, X):
        return np.exp(theta["level"] + theta["lab"] * X["lab"] + theta["w"] * X["w"])

    def likelihood(theta, X, y):
        return y * np.log(mean(theta, X)) - mean(theta, X)

    own = MEstimator(likelihood, {"lab": 0, "w": 0, "level": 0}, mean=mean)
    for stage, rows, predictions, tolerance in (
        (POISSON, X, {"lab": "guess"}, 1e-6),
        (POISSON, X.to_numpy(), {0: 1}, 1e-6),
        (POISSON, text, {"lab": "guess"}, 1e-6),
        (own, X, {"lab": "guess"}, 0.02),
    ):
        model = PredictionPowered(stage, predictions=predictions).fit(rows, data.y)
        found = model.marginal_effects(rows).to_frame()
        assert_allclose(found["debiased_coef"], expected["debiased_coef"], tolerance)


def test_absorbed_effects_and_a_labelled_outcome():
    data = make().assign(
        known=lambda own: own.y.where(own.lab.notna()), near=lambda own: own.y + 1 - own.guess
    )
    model = PredictionPowered(formula="known ~ w + w^2 | g", y_prediction="near").fit(data)
    slope, curve = model.debiased_coef_
    effect = model.marginal_effects(data.drop(columns="known")).to_frame()["debiased_coef"]
    assert_allclose(effect, [slope + 2 * curve * data.w.mean()], rtol=1e-6)
