"""Designs for weights, offsets, terms and estimated columns, as in `hard_designs`."""

import numpy as np
import pandas as pd
from hard_designs import LOGIT, Case, shocks
from scipy import special
from sklearn.linear_model import LinearRegression, PoissonRegressor

from sktse import (
    GMM,
    Estimated,
    GLMSandwich,
    MEstimator,
    OLSSandwich,
    Parameter,
    Posterior,
    PropensityWeights,
    SimulatedTwoStage,
    Terms,
)

POISSON = PoissonRegressor(alpha=0)
NO_INTERCEPT = LinearRegression(fit_intercept=False)
_NODES, _MASSES = np.polynomial.hermite_e.hermegauss(60)


def weights(rng, n=1000, selection=0.5, estimand="ate", **settings):
    """The log odds of treatment have a standard deviation of `selection`. Effects differ."""
    x = rng.normal(size=(n, 4))
    index = x.sum(axis=1) / 2
    d = 1.0 * (rng.random(n) < special.expit(selection * index - 0.3))
    y = (1 + 0.5 * index) * d + index + 0.5 * x[:, 0] + rng.normal(size=n)
    p = special.expit(selection * _NODES - 0.3)
    share = {"ate": 1, "att": p, "overlap": p * (1 - p)}[estimand]
    truth = 1 + 0.5 * np.average(_NODES, weights=_MASSES * share)
    model = SimulatedTwoStage(generated="d", plug_in=PropensityWeights(estimand), **settings)
    return Case(model, pd.DataFrame(x).add_prefix("x").assign(d=d), y, truth=truth)


def weights_with_many_covariates(rng):
    model, X, y, *_ = weights(rng, 500, 0.8)
    return Case(model, X.join(pd.DataFrame(rng.normal(size=(500, 36))).add_prefix("spare")), y)


def weights_for_treated_clusters(rng):
    """Forty clusters of 5 to 60 rows."""
    group, traits = np.repeat(np.arange(40), rng.integers(5, 60, 40)), rng.normal(size=(40, 2))
    d = 1.0 * (rng.random(40) < special.expit(traits.sum(axis=1) / 2))[group]
    x = np.c_[traits[group], rng.normal(size=len(group))]
    y = d + x.sum(axis=1) + 0.7 * rng.normal(size=40)[group] + rng.normal(size=len(group))
    model = SimulatedTwoStage(generated="d", clusters="group", plug_in=PropensityWeights())
    return Case(model, pd.DataFrame(x).add_prefix("x").assign(d=d, group=group), y)


def weights_with_a_skewed_outcome(rng):
    model, X, *_ = weights(rng, 400, 0.3)
    X["d"] *= rng.random(400) < 0.3
    return Case(model, X, X["d"] + np.exp(X["x0"] / 4 + 1.5 * rng.normal(size=400)))


def weighted_logit(rng, n=1000):
    """The marginal log odds ratio."""
    model, X, *_ = weights(rng, n, 0.8, second_stage=LOGIT)
    y = rng.random(n) < special.expit(X["d"] + X.iloc[:, :4].sum(axis=1) / 2)
    truth = special.logit(np.average(special.expit(1 + _NODES), weights=_MASSES))
    return Case(model, X, y, truth=truth)


def staggered_adoption(rng, n_units=100, term="post", clusters="unit"):
    """Ten periods; cohorts start at 1, 4, 7 or never. Effects grow, and differ by unit."""
    unit, period = np.divmod(np.arange(10 * n_units), 10)
    start = rng.choice([1, 4, 7, 99], n_units)[unit]
    since, own = period - start, rng.normal(size=(2, n_units))[:, unit]
    errors = rng.normal(size=(n_units, 10))
    errors = (errors + 0.4 * errors.cumsum(axis=1) * bool(clusters)).ravel()
    effects = (1 + 0.2 * since + 0.5 * own[1] * bool(clusters)) * (since >= 0)
    y = own[0] + start / 50 + np.sin(period) + effects + errors
    X = pd.DataFrame({"unit": unit, "period": period}).astype("category")
    terms = {"post": since >= 0}
    truth = 1 + 0.2 * np.mean([*range(9), *range(6), *range(3)])
    if term != "post":
        terms = {f"t{k}": since == k for k in range(-3, 9)}
        truth = (1 + 0.2 * int(term[1:])) * (int(term[1:]) >= 0)
    model = SimulatedTwoStage(
        None, NO_INTERCEPT, generated="untreated", instruments=["unit", "period"],
        second_stage_only=list(terms), plug_in="offset", missing="by_stage", clusters=clusters,
    )  # fmt: skip
    return Case(model, X.assign(untreated=np.where(since < 0, y, np.nan), **terms), y, term, truth)


def residual_outcome(rng, n=300):
    """The first stage has 50 columns, and fits a sixth of x's effect."""
    z, x = rng.normal(size=(n, 50)), rng.normal(size=n)
    y = z[:, :5].sum(axis=1) + x + rng.normal(size=n)
    model = SimulatedTwoStage(generated="y", second_stage_only="x", plug_in="offset")
    return Case(model, pd.DataFrame(z).add_prefix("z").assign(y=y, x=x), y, "x")


def interacted_control_function(rng, n=1000, strength=0.5, term="d", n_instruments=1):
    """The effect of d moves with w, and with d's own error."""
    z, w, (v, u) = rng.normal(size=(n, n_instruments)), rng.normal(size=n), shocks(rng, n, 0.6)
    d = strength * z[:, 0] + 0.5 * w + v
    y = (1 + 0.5 * w + 0.3 * v + 0.2 * rng.normal(size=n)) * d + w + u
    model = SimulatedTwoStage(generated="d", plug_in=Terms("d * w + d * d_residual"))
    X = pd.DataFrame(z).add_prefix("z").assign(d=d, w=w)
    return Case(model, X, y, term, {"d": 1, "d:w": 0.5, "d:d_residual": 0.3}[term])


def poisson_with_exposure(rng, n=1000):
    (z, w, v), exposure = rng.normal(size=(3, n)), rng.lognormal(size=n)
    d = 0.6 * z + 0.3 * w + v
    y = rng.poisson(exposure * np.exp(0.3 * d + 0.2 * w - 0.3 * v))
    terms = Terms("d + d_residual + w + offset(log(exposure))")
    X = pd.DataFrame({"d": d, "z": z, "w": w, "exposure": exposure})
    return Case(SimulatedTwoStage(None, POISSON, plug_in=terms), X, y, truth=0.3)


def estimated_regressor(rng, reliability=0.7, n=500, second_stage=None, slope=1.0):
    """Standard errors differ by a factor of three."""
    x, w = shocks(rng, n, 0.3)
    stderr = rng.uniform(0.5, 1.5, n) * np.sqrt((1 / reliability - 1) * 12 / 13)
    index = slope * x + 0.5 * w
    y = index + rng.normal(size=n)
    if second_stage is not None:
        y = rng.poisson(np.exp(index)) if second_stage is POISSON else rng.logistic(size=n) < index
    X = pd.DataFrame({"d": x + stderr * rng.normal(size=n), "stderr": stderr, "w": w})
    return Case(SimulatedTwoStage(Estimated("stderr"), second_stage), X, y, truth=slope)


def posterior_of_a_regressor(rng, **settings):
    _, X, y, *_ = estimated_regressor(rng)
    draws = X["d"].to_numpy() + X["stderr"].to_numpy() * rng.normal(size=(400, len(X)))
    stage = Posterior(draws=draws, estimate=X["d"], reflect=False)
    return Case(SimulatedTwoStage(stage, controls="w", **settings), X, y)


def shrunken_posterior(rng, n=300):
    """Its mean needs no correction."""
    x, noise, error = rng.normal(size=(3, n))
    draws = 0.8 * (x + noise / 2) + 0.2**0.5 * rng.normal(size=(200, n))
    X = pd.DataFrame({"d": draws.mean(axis=0), "w": rng.normal(size=n)})
    return Case(SimulatedTwoStage(Posterior(draws=draws), controls="w"), X, x + error)


def curve_in_an_estimate(rng):
    model, X, *_ = estimated_regressor(rng, 0.8, 1000)
    x = rng.normal(size=1000)
    model.set_params(plug_in=Terms("d + I(d**2)"))
    X = X.assign(d=x + X["stderr"] * rng.normal(size=1000))
    return Case(model, X, x + x**2 + rng.normal(size=1000), "I(d ** 2)")


def estimated_control_beside_an_instrument(rng, n=500):
    z, x, v, e, noise = rng.normal(size=(5, n))
    X = pd.DataFrame({"d": z + x / 2 + v, "a": x + 0.2 * noise, "stderr": 0.2, "z": z})
    model = SimulatedTwoStage([None, Estimated("stderr")], generated=["d", "a"])
    return Case(model, X, X["d"] + x + v + e, "a")


def value_added(rng, clusters="teacher"):
    """Sixty schools of four teachers. A teacher's 20 pupils share an estimate."""
    teacher = np.arange(4800) // 20
    quality, noise, shock, stderr = *rng.normal(size=(3, 240)), rng.uniform(0.4, 0.8, 240)
    X = pd.DataFrame({"d": quality + stderr * noise, "stderr": stderr}).iloc[teacher]
    X = X.reset_index(drop=True).assign(teacher=teacher, school=teacher // 4)
    y = (quality + 0.3 * shock)[teacher] + np.sin(teacher // 4) + rng.normal(size=4800)
    model = SimulatedTwoStage(Estimated("stderr"), controls=[], absorb="school", clusters=clusters)
    return Case(model, X, y)


def a_stage_for_each(rng, n=1000):
    """A continuous and a binary column, in a Poisson model of their means."""
    z = rng.normal(size=(n, 3))
    (v, u), p = shocks(rng, n, 0.5), special.ndtr(z[:, 1] + 0.5 * z[:, 2])
    X = pd.DataFrame(z).add_prefix("z").assign(d=z[:, 0] + v, b=1.0 * (special.ndtr(u) < p))
    y = rng.poisson(np.exp(0.4 * z[:, 0] + p + 0.3 * u))
    stages = [OLSSandwich(), GLMSandwich("probit")]
    return Case(SimulatedTwoStage(stages, POISSON, generated=["d", "b"]), X, y, "b")


def _decay_moments(theta, X, y):
    return X["before"] * (X["after"] - theta["rho"] * X["before"])


def _effect_of_news(theta, X, y):
    return -((y - theta["d"] * (X["after"] - X["rho"] * X["before"])) ** 2)


def estimated_parameter(rng, n=500):
    """y responds to a series' news, which needs its persistence, and also to its level."""
    before, news = rng.normal(size=(2, n))
    X = pd.DataFrame({"before": before, "after": 0.6 * before + news})
    first = Parameter(GMM(_decay_moments, {"rho": 0}))
    model = SimulatedTwoStage(first, MEstimator(_effect_of_news, {"d": 0}))
    return Case(model, X, news + 2 * before + rng.normal(size=n))
