"""A first stage of the user's own is held to what refits of it do."""

# Users' stages draw from the global generator.
# ruff: noqa: NPY002

import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same_fit, iv_data, model
from matrix_stages import LinearInfluence, with_constant
from scipy import special
from stored_cases import JointLine

from sktse import FirstStage, FirstStageWarning

N = 300


class Descent(FirstStage):
    """exp(xγ), by a fixed number of gradient steps, on columns that `fit` standardises."""

    def _design(self, X):
        return with_constant((X - self.centre_) / self.scale_)

    def fit(self, X, y):
        self.centre_ = np.mean(np.asarray(X), axis=0)
        self.scale_ = np.std(np.asarray(X), axis=0)
        design = self._design(X)
        self.params_ = np.zeros(design.shape[1])
        for _ in range(25):
            self.params_ += 0.2 * (y - np.exp(design @ self.params_)) @ design / len(y)
        return self

    def predict_draws(self, X, params):
        return np.exp(self._design(X) @ params.T)

    def influence(self, X, y):
        design = self._design(X)
        mean = np.exp(design @ self.params_)
        return (y - mean)[:, None] * design @ np.linalg.inv(design.T * mean @ design)


class Logit(JointLine):
    def fit(self, X, y):
        self.params_ = np.zeros(X.shape[1] + 1)
        for _ in range(8):
            self.params_ += self.influence(X, y).sum(axis=0)
        return self

    def predict_draws(self, X, params):
        return special.expit(super().predict_draws(X, params))

    def influence(self, X, y):
        design = self._design(X)
        p = special.expit(design @ self.params_)
        return (y - p)[:, None] * design @ np.linalg.inv(design.T * (p * (1 - p)) @ design)


class LeverageCorrected(JointLine):
    def influence(self, X, y):
        leverage = np.sum(np.linalg.qr(self._design(X))[0] ** 2, axis=1)
        return super().influence(X, y) / np.sqrt(1 - leverage)[:, None]


class SummedByCluster(JointLine):
    """Each cluster of ten rows has its whole influence in its first row."""

    def influence(self, X, y):
        rows = super().influence(X, y)
        sums = np.zeros_like(rows)
        sums[::10] = np.add.reduceat(rows, np.arange(0, len(rows), 10))
        return sums


class Noisy(JointLine):
    """Its solver's error, from the global generator, is a few standard errors."""

    def fit(self, X, y):
        self.params_ = self._fit(X, y) + 0.2 * np.random.standard_normal(X.shape[1] + 1)
        return self


class FittedBefore(JointLine):
    def fit(self, X, y):
        self.params_ = np.array([0, 1.1, 0.2, 0.2, 0.3, 0])
        return self


class NeedsAllRows(JointLine):
    def fit(self, X, y):
        return super().fit(X, y + np.zeros(N))


def case(name, seed=0):
    """A sound stage, and the arguments of a function that fits it."""
    X, y = iv_data(N, 100 if name == "many instruments" else 3, seed=seed)
    rng = np.random.default_rng([seed, 1])
    d = X["d0"]
    stage, columns, settings = {
        "linear": (JointLine, {}, {}),
        "iterated": (Descent, {"d0": rng.poisson(np.exp(0.3 * d))}, {}),
        "binary": (Logit, {"d0": 1.0 * (d > 1)}, {}),
        "weighted": (LinearInfluence, {}, {}),
        "many instruments": (LeverageCorrected, {}, {}),
        "heavy tails": (JointLine, {"d0": d + rng.standard_t(2, N), "z1": np.exp(2 * X["z1"])}, {}),
        "clustered": (SummedByCluster, {"g": np.arange(N) // 10}, {"clusters": "g"}),
        "few clusters": (JointLine, {"g": rng.integers(6, size=N)}, {"clusters": "g"}),
        "partly labelled": (JointLine, {"d0": d[::2]}, {"missing": "by_stage", "debias": "mean"}),
        "random": (Noisy, {}, {}),
        "fitted before": (FittedBefore, {}, {}),
        "needs all rows": (NeedsAllRows, {}, {}),
    }[name]
    weights = rng.lognormal(size=N) if name == "weighted" else None
    return stage, (X.assign(**columns), y, weights, settings)


def complaints(stage, X, y, weights=None, settings=None):
    """What the checks warn of."""
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        model(stage, n_draws=20, **settings or {}).fit(X, y, weights)
    words = (".influence", ".least_squares_columns")
    return [each for each in seen if any(word in str(each.message) for word in words)]


def scaled(stage, factor):
    class Scaled(stage):
        def influence(self, X, y, **options):
            return factor * stage.influence(self, X, y, **options)

        def fit(self, X, y, sample_weight=None):
            fitted = stage().fit(X, y, *([] if sample_weight is None else [sample_weight]))
            vars(self).update(vars(fitted))
            return self

    return Scaled()


CHECKED = ["linear", "iterated", "binary", "weighted", "many instruments", "heavy tails"]
CHECKED += ["clustered", "few clusters", "partly labelled"]
SOUND = [*CHECKED, "random", "fitted before", "needs all rows"]


@pytest.mark.parametrize("name", SOUND)
@pytest.mark.parametrize("n_samples", [1, pytest.param(100, marks=pytest.mark.slow)])
def test_a_sound_influence_passes(name, n_samples):
    for seed in range(n_samples):
        np.random.seed(seed)
        stage, data = case(name, seed)
        assert not complaints(stage(), *data)


@pytest.mark.parametrize("name", CHECKED)
@pytest.mark.parametrize(("factor", "fix"), [(-1, "flip"), (N, "divide"), (1 / N, "multiply")])
def test_an_influence_of_another_sign_or_scale_is_refused(name, factor, fix):
    stage, data = case(name)
    with pytest.raises(ValueError, match=f"To mend it, ({fix}|check its scale)") as error:
        complaints(scaled(stage, factor), *data)
    assert fix in str(error.value) or name != "linear"


@pytest.mark.parametrize("factor", [0.5, 2.5])
def test_an_influence_that_is_somewhat_off_is_warned_of(factor):
    stage, data = case("linear")
    (warning,) = complaints(scaled(stage, factor), *data)
    assert warning.category is FirstStageWarning


def test_the_check_costs_one_refit_and_leaves_no_trace(monkeypatch):
    sizes = []

    class Counted(JointLine):
        def fit(self, X, y):
            sizes.append(len(y))
            self.drawn_ = np.random.random()
            return super().fit(X, y)

    def run():
        np.random.seed(0)
        return model(Counted(), n_draws=20).fit(*iv_data(N)), np.random.random()

    checked, next_draw = run()
    assert sizes == [N, 0.9 * N]
    monkeypatch.setattr("sktse._first_stage.first_stage.check_influence", lambda *_: None)
    unchecked, expected_draw = run()
    assert_same_fit(checked, unchecked, 0)
    assert checked.first_stage_.drawn_ == unchecked.first_stage_.drawn_
    assert next_draw == expected_draw


class Learned(FirstStage):
    """`learn(X, y)` returns the function that makes the basis."""

    def __init__(self, learn):
        self.learn = learn

    def fit(self, X, y):
        self.basis_ = self.learn(np.asarray(X), y)
        return self

    def least_squares_columns(self, X):
        return self.basis_(np.asarray(X))


def group_means(X, y):
    means = pd.Series(y).groupby(X[:, 0]).mean()
    return lambda X: means.reindex(X[:, 0]).to_numpy()[:, None]


def noisy_group_means(X, y):
    return group_means(X, y + np.random.normal(0, 0.1, len(y)))


def best_columns(X, y):
    chosen = np.abs(np.corrcoef(X.T, y)[-1, :-1]) > 0.3
    assert chosen.any()
    return lambda X: X[:, chosen]


def knots(X, y):
    cuts = np.quantile(X[:, 1], [0.3, 0.6])
    return lambda X: np.maximum(X[:, 1:2] - cuts, 0)


def in_units_of_y(X, y):
    slopes = np.linalg.lstsq(X, y, rcond=None)[0]
    return lambda X: X * slopes


def random_features(X, y):
    mix = np.random.standard_normal((X.shape[1], 8))
    return lambda X: np.tanh(X @ mix)


@pytest.mark.parametrize(
    ("learn", "n_warnings"),
    [
        (group_means, 1),
        (noisy_group_means, 1),
        (best_columns, 1),
        (knots, 0),
        (in_units_of_y, 0),  # which leaves the span as it is
        (random_features, 0),
    ],
)
def test_a_basis_that_is_learned_from_y_is_warned_of(learn, n_warnings):
    np.random.seed(0)
    X, y = iv_data(N)
    found = complaints(Learned(learn), X.assign(z1=X["z0"], z0=np.arange(N) // 4), y)
    assert len(found) == n_warnings
    assert all("CrossFit" in str(warning.message) for warning in found)
