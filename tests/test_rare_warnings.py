"""Warnings that no other test asks for. Each comes with a sound fit that must not give it."""

import numpy as np
import pandas as pd
import pytest
from helpers import LOGIT, POISSON, count_data, model, plain, plain_data

from sktse import (
    DataWarning,
    FewClustersWarning,
    FirstStageWarning,
    JointFit,
    LabelWarning,
    PeerEffects,
    PredictionPowered,
    PropensityWeights,
    SecondStageWarning,
    SimulatedTwoStage,
    SimulationWarning,
)
from sktse.datasets import make_school_network

pytestmark = pytest.mark.filterwarnings("error::sktse.TwoStageWarning")


def test_an_instrument_that_lies_in_one_cluster():
    X, y = plain_data(2000)
    X = X.assign(z2=X["z2"] * (X["g"] == 0))
    plain(instruments="z", clusters="g").fit(X, y)
    with pytest.warns(FirstStageWarning, match="non-zero in one cluster only"):
        plain(clusters="g").fit(X.assign(d=X["d"] + X["z2"]), y)


def test_too_few_draws_for_the_tails():
    X, y = count_data()
    model(None, POISSON, n_draws=1000).fit(X, y)
    with pytest.warns(SimulationWarning, match="rests on 10 draws"):
        model(None, POISSON, n_draws=10).fit(X, y)


def test_a_function_that_is_undefined_at_some_draws():
    fit = plain(n_draws=1000).fit(*plain_data())

    def log_of_excess(n_errors):
        floor = fit.debiased_coef_[0] - n_errors * fit.stderr_[0]
        return lambda coef: np.log(coef["d"] - floor) if coef["d"] > floor else np.nan

    fit.function_conf_int(log_of_excess(10))
    with pytest.warns(SimulationWarning, match=r"not finite at \d+ of 1000 draws"):
        assert np.isfinite(fit.function_conf_int(log_of_excess(1))).all()


def test_a_joint_fit_says_which_of_its_fits_warns():
    X, y = plain_data()
    X = X.assign(few=X["g"] % 6)
    JointFit({"fine": plain(clusters="g")}).fit(X, y)
    with pytest.warns(FewClustersWarning) as seen:
        JointFit({"coarse": plain(clusters="few")}).fit(X, y)
    assert any(str(warning.message).startswith("In the fit 'coarse'") for warning in seen)


def test_a_peer_effect_that_the_model_rules_out():
    data = make_school_network(400, 4, 3, signal=4, random_state=0)
    links = data.adjacency.toarray()
    network = links / np.maximum(links.sum(axis=1, keepdims=True), 1)
    drive = data.X.to_numpy().sum(axis=1) + 0.01 * np.random.default_rng(0).normal(size=400)

    def fit(effect):
        y = np.linalg.solve(np.eye(400) - effect * network, drive)
        return PeerEffects(contextual=False, random_state=0).fit(data.X, y, data.adjacency)

    fit(-0.5)
    with pytest.warns(SecondStageWarning, match=r"estimated at -1\.\d+, but the model needs"):
        fit(-1.2)


def test_weights_with_a_very_skewed_outcome():
    rng = np.random.default_rng(0)
    x, error = rng.normal(size=(2, 400))
    X = pd.DataFrame({"d": 1.0 * (rng.random(400) < 0.12), "x": x})
    weighted = SimulatedTwoStage(generated="d", plug_in=PropensityWeights())
    weighted.fit(X, error)
    with pytest.warns(SecondStageWarning, match="y is so skewed"):
        weighted.fit(X, np.exp(2 * error))


def labelled(n_labels=300):
    """A label and its noisy guess, for two columns. The first rows are labelled."""
    rng = np.random.default_rng(0)
    a, b, w, error, *noise = rng.normal(size=(6, 3000))
    known = np.arange(3000) < n_labels
    X = pd.DataFrame({"a": a, "b": b, "w": w, "a_guess": a + noise[0] / 2, "b_guess": b + noise[1]})
    return X.assign(a=X["a"].where(known), b=X["b"].where(known)), a + b + w + error


def test_rows_with_only_some_of_their_labels():
    X, y = labelled()
    powered = PredictionPowered(predictions={"a": "a_guess", "b": "b_guess"}, random_state=0)
    powered.fit(X, y)
    with pytest.warns(DataWarning, match="7 row.* only some of 'a', 'b'"):
        powered.fit(X.assign(b=X["b"].mask(X.index < 7)), y)


def test_a_few_labels_that_carry_a_variance():
    X, _ = labelled()
    powered = PredictionPowered(y_prediction="a_guess", random_state=0)
    regressors = X[["w", "a_guess"]]
    powered.fit(regressors, X["a"])
    with pytest.warns(LabelWarning, match="carry the variance"):
        powered.fit(regressors, (X["a"] + 200 * (X.index == 0)))


def test_a_regressor_that_separates_the_labelled_outcomes():
    X, _ = labelled()
    y = (X["a"] > 0).astype(float).where(X["a"].notna())
    regressors = pd.DataFrame(
        {"rare": 1.0 * (X.index % 10 == 0), "guess": 1.0 * (X["a_guess"] > 0)}
    )
    powered = PredictionPowered(LOGIT, y_prediction="guess", random_state=0)
    powered.fit(regressors, y)
    with pytest.warns(LabelWarning) as seen:
        powered.fit(regressors, y.mask((regressors["rare"] == 1) & y.notna(), 1.0))
    assert any("a regressor separates y" in str(warning.message) for warning in seen)
