"""Designs for bands and joint fits. Each fits a sample, and says what is true of its terms."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import signal, special
from sklearn.linear_model import LinearRegression, PoissonRegressor, Ridge

from sktse import (
    CrossFit,
    JointFit,
    PredictionPowered,
    Probit,
    PropensityWeights,
    SimulatedTwoStage,
)


class Fitted(NamedTuple):
    model: object
    truth: dict  # of the terms that are judged


def iv(formula, *stages, n_draws=200, **options):
    return SimulatedTwoStage(*stages, n_draws, formula=formula, random_state=0, **options)


def linear(formula, **options):
    return iv(formula, None, None, **options)


def sample(rng, n=800, n_clusters=0):
    """y = d + w + error. Clusters are of unequal size, and share part of z and of each error."""
    z, z2, w, v, e, e2 = rng.standard_normal((6, n))
    sizes = rng.gamma(4, size=n_clusters or 1)
    firm = rng.choice(len(sizes), n, p=sizes / sizes.sum())
    if n_clusters:
        z, v, e, e2 = (x + 0.6 * rng.standard_normal(n_clusters)[firm] for x in (z, v, e, e2))
    d = z + 0.7 * z2 + 0.3 * w + v
    error = (0.5 * v + e) * (0.7 + 0.3 * np.abs(z))
    frame = pd.DataFrame({"z": z, "z2": z2, "w": w, "v": v, "d": d, "firm": firm})
    return frame.assign(
        group=rng.integers(4, size=n),
        y=d + w + error,
        y2=d + 0.8 * error + 0.6 * e2,
        y3=d - w - 0.5 * error + e2,
    )


def effects_by_group(rng, n_clusters=0):
    formula = "y ~ w + C(group) | d:C(group) ~ z:C(group)"
    model = linear(formula, clusters="firm" if n_clusters else None)
    model.fit(sample(rng, 1200, n_clusters))
    return Fitted(model, {name: 1.0 * ("d:" in name or name == "w") for name in model.coef_names_})


def effects_by_group_in_clusters(rng):
    return effects_by_group(rng, 50)


def probit_control_function(rng):
    frame = sample(rng)
    index = 0.4 * frame["d"] - 0.3 * frame["w"] + 0.3 * frame["v"]
    frame["b"] = rng.random(len(frame)) < special.ndtr(index)
    model = iv("b ~ w | d ~ z + z2", None, Probit(), n_draws=1000, plug_in="residual")
    return Fitted(model.fit(frame), {"d": 0.4, "w": -0.3, "d_residual": 0.3})


def event_study(rng, n_units=120, n_periods=7):
    unit, period = np.divmod(np.arange(n_units * n_periods), n_periods)
    since = period - rng.choice([3, 4, 99], n_units)[unit]
    noise = signal.lfilter([1], [1, -0.5], rng.standard_normal((n_units, n_periods))).ravel()
    y = rng.standard_normal(n_units)[unit] + 0.2 * period + np.maximum(since + 1, 0) + noise
    after = {f"after{k}": since == k for k in range(4)}
    X = pd.DataFrame({"unit": unit, "period": period}).astype("category")
    model = SimulatedTwoStage(
        None,
        LinearRegression(fit_intercept=False),
        200,
        generated="untreated",
        instruments=["unit", "period"],
        controls=[],
        second_stage_only=list(after),
        plug_in="offset",
        missing="by_stage",
        clusters="unit",
    )
    model.fit(X.assign(untreated=np.where(since < 0, y, np.nan), **after), y)
    return Fitted(model, {name: k + 1.0 for k, name in enumerate(after)})


def same_effect(joint, frame, term="d", value=1.0):
    joint.fit(frame)
    names = [f"{name}: {term}" for name in joint.estimators_]
    return Fitted(joint, dict.fromkeys(names, value))


def subgroups(rng):
    return same_effect(JointFit(linear("y ~ w | d ~ z + z2"), by="group"), sample(rng, 1200))


def subgroups_that_share_clusters(rng):
    joint = JointFit(linear("y ~ w | d ~ z + z2", clusters="firm"), by="group")
    return same_effect(joint, sample(rng, 1200, 50))


def outcomes_in_overlapping_rows(rng, n_clusters=0):
    frame = sample(rng, n_clusters=n_clusters)
    outcomes = ["y", "y2", "y3"]
    frame[outcomes] = frame[outcomes].mask(rng.random((len(frame), 3)) < 0.25)
    options = {"missing": "drop", "clusters": "firm" if n_clusters else None}
    models = {name: linear(f"{name} ~ w | d ~ z", **options) for name in outcomes}
    return same_effect(JointFit(models), frame)


def outcomes_in_overlapping_rows_and_clusters(rng):
    return outcomes_in_overlapping_rows(rng, 50)


def a_sample_and_its_larger_part(rng):
    frame = sample(rng, n_clusters=50)
    frame["part"] = frame["y"].where(frame["group"] > 0)
    options = {"missing": "drop", "clusters": "firm"}
    models = {name: linear(f"{name} ~ w | d ~ z", **options) for name in ("y", "part")}
    return same_effect(JointFit(models), frame)


def a_learner_beside_least_squares(rng):
    models = {
        "ridge": iv("y ~ w | d ~ z + z2", CrossFit(Ridge(), controls="linear"), None),
        "one instrument": linear("y ~ w | d ~ z"),
    }
    return same_effect(JointFit(models), sample(rng))


def counts_in_two_halves_of_each_cluster(rng):
    frame = sample(rng, n_clusters=50)
    shock = np.exp(0.3 * rng.standard_normal(50))[frame["firm"]]
    frame["count"] = rng.poisson(shock * np.exp(0.2 * frame["d"] + 0.1 * frame["v"]))
    options = {"plug_in": "residual", "clusters": "firm"}
    model = iv("count ~ w | d ~ z + z2", None, PoissonRegressor(alpha=0), n_draws=500, **options)
    return same_effect(JointFit(model, by="half"), frame.assign(half=frame["group"] % 2), value=0.2)


def effects_on_all_and_on_the_treated(rng):
    frame = sample(rng)
    frame["t"] = 1.0 * (rng.random(len(frame)) < special.expit(0.5 * frame["w"]))
    frame["y"] = frame["t"] + frame["w"] + frame["v"]
    models = {
        estimand: linear("y ~ 1 | t ~ w", plug_in=PropensityWeights(estimand))
        for estimand in ("ate", "att")
    }
    return same_effect(JointFit(models), frame, "t")


def labels_with_two_outcomes(rng):
    frame = sample(rng, 1500)
    truth = 1.0 * (frame["z"] > 0)
    frame["guess"] = np.abs(truth - (rng.random(len(frame)) < 0.1))
    frame["label"] = truth.where(rng.random(len(frame)) < 0.3)
    frame["y"] = truth + frame["v"]
    frame["y2"] = truth + 0.6 * frame["v"] + frame["z2"]
    options = {"predictions": {"label": "guess"}, "n_draws": 200}
    models = {name: PredictionPowered(formula=f"{name} ~ label", **options) for name in ("y", "y2")}
    return same_effect(JointFit(models), frame, "label")


def labels_used_in_two_ways(rng):
    frame = sample(rng, 1500)
    frame["label"] = frame["d"].where(rng.random(len(frame)) < 0.3)
    frame["y"] = frame["d"] + frame["w"] + rng.standard_normal(len(frame))
    frame["guess"] = frame["z"] + 0.5 * frame["v"]
    models = {
        "powered": PredictionPowered(formula="y ~ label + w", predictions={"label": "guess"}),
        "two stages": linear(
            "y ~ w | label ~ z2", missing="by_stage", debias="labelled", n_draws=1000
        ),
    }
    return same_effect(JointFit(models), frame, "label")


def local_projection(rng, n=400, n_horizons=5):
    z, v, e = rng.standard_normal((3, n))
    y = pd.Series(signal.lfilter([1], [1, -0.6], z + 1.5 * v + e))
    frame = pd.DataFrame({"z": z, "d": z + v, "lag": y.shift()})
    frame = frame.assign(**{f"h{h}": y.shift(-h) for h in range(n_horizons)})
    options = {"cov_type": "HAC", "missing": "drop"}
    models = {f"h{h}": linear(f"h{h} ~ lag | d ~ z", **options) for h in range(n_horizons)}
    return Fitted(JointFit(models).fit(frame), {f"h{h}: d": 0.6**h for h in range(n_horizons)})


BANDS = [effects_by_group, effects_by_group_in_clusters, probit_control_function, event_study]
JOINT_FITS = [
    subgroups,
    subgroups_that_share_clusters,
    outcomes_in_overlapping_rows,
    outcomes_in_overlapping_rows_and_clusters,
    a_sample_and_its_larger_part,
    a_learner_beside_least_squares,
    counts_in_two_halves_of_each_cluster,
    effects_on_all_and_on_the_treated,
    labels_with_two_outcomes,
    labels_used_in_two_ways,
    local_projection,
]
