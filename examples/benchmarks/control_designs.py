"""Designs whose controls act nonlinearly. Each takes a generator, and returns a `Case`."""

import numpy as np
import pandas as pd
from hard_designs import LOGIT, build, shocks
from lightgbm import LGBMClassifier, LGBMRegressor
from scipy import special
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
from sklearn.neighbors import KNeighborsClassifier, KNeighborsRegressor

BOOSTING = {"n_estimators": 50, "learning_rate": 0.12, "num_leaves": 8, "n_jobs": 1, "verbose": -1}
FOREST = {"n_estimators": 10, "min_samples_leaf": 5, "max_features": 0.5}
LEARNERS = {  # a regressor, and its classifier
    "boosting": (LGBMRegressor(**BOOSTING), LGBMClassifier(**BOOSTING)),
    "forest": (RandomForestRegressor(**FOREST), RandomForestClassifier(**FOREST)),
    "neighbours": (KNeighborsRegressor(15), KNeighborsClassifier(15)),
}


def smooth(rng, n=1000, strength=1.0, dependence=0.0, effect=lambda z: np.sin(1.5 * z) + 0.3 * z):
    """Three controls, with curves and a product that d and y share."""
    w, (v, e) = rng.normal(size=(n, 3)), rng.normal(size=(2, n))
    z = rng.normal(size=n) + dependence * (w[:, 0] ** 2 - 1)
    both = np.sin(2 * w[:, 1]) + w[:, 1] * w[:, 2] / 2
    d = strength * effect(z) + np.abs(w[:, 0]) + both + v
    return build(d + w[:, 0] ** 2 / 2 + both + 0.7 * (v + e), d, z, w)


def smooth_with_a_dependent_instrument(rng, strength=1.0):
    return smooth(rng, strength=strength, dependence=0.7)


def steps_with_a_binary_instrument(rng, strength=1.0):
    w, (v, u) = rng.uniform(-2, 2, (1000, 4)), shocks(rng, 1000, 0.6)
    corner, band = 1.0 * (w[:, 0] > 0.3) * (w[:, 1] < 0.8), 1.0 * (np.abs(w[:, 2]) > 1.1)
    z = 1.0 * (rng.uniform(size=1000) < 0.25 + 0.3 * corner + 0.2 * band)
    d = 1.5 * strength * z + 1.5 * corner - band + w[:, 3] * (w[:, 0] > 0) / 2 + v
    return build(d + 2 * corner + 1.5 * band + np.floor(w[:, 3]) / 2 + u, d, z, w)


def twenty_controls(rng, strength=1.0):
    w, (v, u) = rng.normal(size=(1000, 20)), shocks(rng, 1000, 0.6)
    w[:, 1:] += w[:, :-1] / 2
    fading = np.cos(1.5 * w) @ (1 / np.arange(1, 21))
    z = w[:, 0] * w[:, 7] / 3 + fading / 2 + rng.normal(size=1000)
    d = 0.8 * strength * z + np.tanh(2 * w[:, 2]) + fading + w[:, :5].sum(axis=1) / 4 + v
    return build(d + w[:, 0] * w[:, 7] / 2 + fading + np.abs(w[:, 12]) + u, d, z, w)


def binary_treatment(rng, strength=1.0):
    """An offer that depends on the controls, and take-up that they move too."""
    w, (v, u) = rng.normal(size=(1000, 3)), shocks(rng, 1000, 0.6)
    need = np.abs(w[:, 0]) + np.tanh(w[:, 1] * w[:, 2]) - 0.8
    z = 1.0 * (rng.uniform(size=1000) < 0.15 + 0.7 * special.expit(2 * need))
    d = 1.0 * (1.8 * strength * (z - 0.5) + need + v > 0)
    return build(d + 1.5 * need + np.exp(w[:, 1] / 2) + u, d, z, w)


def cells_of_two_categories(rng):
    (v, u), cell = shocks(rng, 1000, 0.6), rng.integers(48, size=1000)
    effect, w = (
        np.sqrt(2) * np.sin(cell**2.0),
        pd.DataFrame(np.c_[divmod(cell, 6)], dtype="category"),
    )
    z = 0.6 * effect + rng.normal(size=1000)
    d = 0.7 * z + 0.5 * effect + v
    return build(d + 0.6 * effect + u, d, z, w)


def hot_spots_on_a_map(rng):
    w, (v, u) = rng.uniform(size=(1000, 2)), shocks(rng, 1000, 0.6)
    spots = np.random.default_rng(0).uniform(size=(15, 1, 2))
    effect = 2 * np.exp(-((w - spots) ** 2).sum(axis=2) / 0.012).sum(axis=0) - 1
    z = effect + rng.normal(size=1000)
    d = 0.7 * z + 0.5 * effect + v
    return build(d + effect + u, d, z, w)


def a_curve_in_one_index(rng, curve=lambda s: (s**2 - 1) / 1.4):
    w, (v, u) = rng.normal(size=(1000, 15)), shocks(rng, 1000, 0.6)
    effect = curve(w.sum(axis=1) / 15**0.5)
    z = 1.0 * (rng.uniform(size=1000) < special.expit(1.5 * effect))
    d = 1.5 * z + 0.5 * effect + v
    return build(d + effect + u, d, z, w)


def a_ramp_in_one_index(rng):
    return a_curve_in_one_index(rng, lambda s: 1.5 * np.tanh(2 * s))


def logit_control_function(rng, curve=1.0):
    w, v = rng.normal(size=(1000, 3)), rng.normal(size=1000)
    effect = curve * (1.5 * np.abs(w[:, 0]) + np.sin(2 * w[:, 1]) - 1.2)
    z = effect / 2 + rng.normal(size=1000)
    d = 0.7 * z + effect + v
    y = rng.uniform(size=1000) < special.expit(0.5 * d - 1.2 * effect + 0.7 * v)
    return build(y, d, z, w, truth=0.5, second_stage=LOGIT, plug_in="residual")


def logit_with_linear_controls(rng):
    """The few terms that chance lets in must not carry y's own noise."""
    return logit_control_function(rng, 0.0)


def linear_instrument(rng):
    return smooth(rng, effect=lambda z: 0.7 * z)


def squared_instrument(rng):
    return smooth(rng, effect=lambda z: 0.6 * (z**2 - 1) + 0.1 * z)


def linear_controls(rng):
    w, z, (v, u) = rng.normal(size=(1000, 3)), rng.normal(size=1000), shocks(rng, 1000, 0.7)
    d = np.sin(1.5 * z) + 0.3 * z + w @ [1, -0.5, 0.3] + v
    return build(d + w @ [0.5, 1, 0] + u, d, z, w)


DESIGNS = [
    smooth,
    smooth_with_a_dependent_instrument,
    steps_with_a_binary_instrument,
    twenty_controls,
    binary_treatment,
]
# No single term shows much of these.
SPREAD = [cells_of_two_categories, hot_spots_on_a_map, a_curve_in_one_index, a_ramp_in_one_index]
LOGITS = [logit_control_function, logit_with_linear_controls]
