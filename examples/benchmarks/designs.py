"""Simulation designs beyond the paper's. Each returns X, y and the true coefficients."""

import numpy as np
import pandas as pd
from scipy import signal, special


def frame(z, **columns):
    """The named columns, then z1, z2, ..."""
    return pd.DataFrame(columns | {f"z{j + 1}": column for j, column in enumerate(z.T)})


def judges(random_state, n=2000, n_judges=50):
    """Caseloads from about 7 to 140, and errors whose spread differs by judge."""
    rng = np.random.default_rng(random_state)
    load = np.geomspace(1, 20, n_judges)
    judge = rng.choice(n_judges, size=n, p=load / load.sum())
    leniency = rng.normal(0, 0.5, n_judges)
    v, e = rng.standard_normal((2, n))
    d = 1.0 * (leniency[judge] + v > 0)
    y = d + np.linspace(2, 0.5, n_judges)[judge] * (0.6 * v + 0.8 * e)
    return {"X": pd.DataFrame({"d": d, "judge": pd.Categorical(judge)}), "y": y, "coef": [1]}


def clustered(random_state, n_clusters=50, n_instruments=30, unequal=False):
    """20 rows a cluster on average; instruments and errors each share a cluster's shock."""
    rng = np.random.default_rng(random_state)
    sizes = np.geomspace(4, 57, n_clusters).astype(int) if unequal else 20
    group = np.repeat(np.arange(n_clusters), sizes)

    def shock(width):
        shared = rng.standard_normal((n_clusters, width))[group]
        return 0.5 * shared + 0.85 * rng.standard_normal(shared.shape)

    z, (v, e) = shock(n_instruments), shock(2).T
    d = 0.4 * z[:, :4].sum(axis=1) + v
    return {"X": frame(z, d=d, group=group), "y": d + 0.6 * v + 0.8 * e, "coef": [1]}


def fixed_effects(random_state, n=1000, n_effects=100):
    """30 instruments, and effects that move the instruments, d and y."""
    rng = np.random.default_rng(random_state)
    group = rng.integers(n_effects, size=n)
    effect = rng.standard_normal(n_effects)[group]
    z = rng.standard_normal((n, 30)) + 0.5 * effect[:, None]
    v, e = rng.standard_normal((2, n))
    d = 0.2 * z[:, :4].sum(axis=1) + effect + v
    y = d + 2 * effect + (0.6 * v + 0.8 * e) * (0.5 + np.abs(z[:, 0]) / 2)
    return {"X": frame(z, d=d, group=group), "y": y, "coef": [1]}


def two_endogenous(random_state, n=1000):
    """40 instruments, two endogenous columns and a control."""
    rng = np.random.default_rng(random_state)
    z, w = rng.standard_normal((n, 40)), rng.standard_normal(n)
    v1, v2, e = rng.standard_normal((3, n))
    d1 = 0.2 * z[:, :4].sum(axis=1) + 0.5 * w + v1
    d2 = 0.2 * z[:, 3:7].sum(axis=1) + 0.5 * v1 + v2
    y = d1 - d2 + 0.5 * w + 0.6 * v1 + 0.5 * v2 + 0.6 * e
    return {"X": frame(z, d1=d1, d2=d2, w=w), "y": y, "coef": [1, -1, 0.5]}


def weak(random_state, n=500, n_instruments=20, slope=0.0):
    """Only the first instrument can matter; at slope 0 none does."""
    rng = np.random.default_rng(random_state)
    z, (v, e) = rng.standard_normal((n, n_instruments)), rng.standard_normal((2, n))
    d = slope * z[:, 0] + v
    return {"X": frame(z, d=d), "y": d + 0.8 * v + 0.6 * e, "coef": [1]}


def nonlinear(random_state, outcome, n=400, labelled=1.0):
    """d = p + v, with p = sin(1.5 z1) + 0.7 z2 + 0.5 z3 z4 for a learner to find."""
    rng = np.random.default_rng(random_state)
    z, (v, e) = rng.standard_normal((n, 5)), rng.standard_normal((2, n))
    p = np.sin(1.5 * z[:, 0]) + 0.7 * z[:, 1] + 0.5 * z[:, 2] * z[:, 3]
    d = p + v
    slope = 0.5 if outcome == "poisson" else 1.0
    y = {
        "latent": lambda: p + e,
        "endogenous": lambda: d + 0.7 * v + 0.7 * e,
        "exogenous": lambda: d + e,
        "poisson": lambda: rng.poisson(np.exp(slope * p)),
        "logit": lambda: 1.0 * (rng.uniform(size=n) < special.expit(p)),
    }[outcome]()
    d[rng.permutation(n)[round(labelled * n) :]] = np.nan
    return {"X": frame(z, d=d), "y": y, "coef": [slope]}


def many_controls(random_state, n=500, n_controls=40, slope=0.5, binary=False):
    """One instrument among many controls, whose fit a learner must not pass off as signal."""
    rng = np.random.default_rng(random_state)
    w, (z, v, e) = rng.standard_normal((n, n_controls)), rng.standard_normal((3, n))
    d = slope * z + 0.1 * w.sum(axis=1) + v
    d = 1.0 * (d > 0) if binary else d
    X = pd.DataFrame(w).add_prefix("w").assign(d=d, z=z)
    return {"X": X, "y": d + 0.2 * w[:, 0] + 0.8 * v + 0.6 * e, "coef": [1]}


def annotated(random_state, leak=0.0, n=1400, n_labelled=500):
    """A binary column, labelled in some rows and guessed by a model in all. `leak` reaches y."""
    rng = np.random.default_rng(random_state)
    w, e, u = rng.standard_normal((3, n))
    d = 1.0 * (0.3 * w + u > 0)
    guess = 1.0 * (2 * d - 1 + rng.standard_normal(n) + leak * e > 0)
    y = d + 0.5 * w + e
    d[rng.permutation(n)[n_labelled:]] = np.nan
    return {"X": pd.DataFrame({"d": d, "guess": guess, "w": w}), "y": y, "coef": [1]}


def control_function(random_state, outcome, n=1000, n_instruments=60):
    rng = np.random.default_rng(random_state)
    z, v = rng.standard_normal((n, n_instruments)), rng.standard_normal(n)
    d = 0.4 * z[:, :4].sum(axis=1) + v
    if outcome == "poisson":
        y, slope = rng.poisson(np.exp(0.5 * (d - v))), 0.5
    else:
        y, slope = 1.0 * (rng.uniform(size=n) < special.expit(d - v)), 1.0
    return {"X": frame(z, d=d), "y": y, "coef": [slope, -slope]}


def selection(random_state, n=1000):
    """Heckman's model, with errors correlated at 0.6."""
    rng = np.random.default_rng(random_state)
    z, (w, u, e) = rng.standard_normal((n, 2)), rng.standard_normal((3, n))
    chosen = 0.3 + 0.5 * w + z @ [0.8, -0.5] + u > 0
    y = np.where(chosen, 1 + w + 0.6 * u + 0.8 * e, np.nan)
    return {"X": frame(z, chosen=1.0 * chosen, w=w), "y": y, "coef": [1, 0.6]}


def exponential_mean(random_state, n=1000):
    """E[y] = exp(0.2 + 0.5 p + 0.3 w) for a latent p. w is endogenous; q1, q2 instrument it."""
    rng = np.random.default_rng(random_state)
    z, (q1, q2, u, v, e) = rng.standard_normal((n, 15)), rng.standard_normal((5, n))
    p = 0.4 * z[:, :4].sum(axis=1)
    w = 0.6 * q1 + 0.6 * q2 + 0.5 * u
    y = np.exp(0.2 + 0.5 * p + 0.3 * w) + 0.5 * u + 0.5 * e + 0.3 * v
    return {"X": frame(z, d=p + v, w=w, q1=q1, q2=q2), "y": y, "coef": [0.2, 0.5, 0.3]}


def exponential_moments(theta, X, y):
    gap = y - np.exp(theta["level"] + theta["d"] * X["d"] + theta["w"] * X["w"])
    return gap[:, None] * np.column_stack([np.ones(len(y)), X["d"], X["q1"], X["q2"]])


def choice_probabilities(random_state, n=1000):
    """A logit choice. A flexible first stage estimates its probabilities, to be matched."""
    rng = np.random.default_rng(random_state)
    x = rng.uniform(-2, 2, n)
    d = 1.0 * (rng.uniform(size=n) < special.expit(0.5 + x))
    return {"X": pd.DataFrame({"d": d, "z": x, "x": x}), "y": d, "coef": [0.5, 1]}


def probability_gap(theta, X, y):
    return X["d"] - special.expit(theta["level"] + theta["slope"] * X["x"])


def autocorrelated(random_state, n=1000, rho=0.5):
    """Instruments and errors that are all AR(1)."""
    rng = np.random.default_rng(random_state)
    series = signal.lfilter([np.sqrt(1 - rho**2)], [1, -rho], rng.standard_normal((7, n + 50)))
    z, (v, e) = series[:5, 50:].T, series[5:, 50:]
    d = 0.4 * z[:, :4].sum(axis=1) + v
    return {"X": frame(z, d=d), "y": d + 0.6 * v + 0.8 * e, "coef": [1]}


def skewed(random_state, n=2000, n_labelled=25):
    """y = γz + e, where γ = 1 must be estimated from a few rows with d uniform on [0, 2γz]."""
    rng = np.random.default_rng(random_state)
    z = rng.uniform(0.5, 1.5, n)
    d = rng.uniform(0, 2 * z)
    d[n_labelled:] = np.nan
    return {"X": pd.DataFrame({"d": d, "z": z}), "y": z + 0.5 * rng.standard_normal(n), "coef": [1]}


def draws_of_maximum(X, d, n_draws, rng):
    """The maximum-likelihood γ, and draws from its sampling distribution."""
    estimate = np.max(d / X["z"]) / 2
    return estimate, estimate * rng.beta(len(d), 1, n_draws)


def posterior_of_maximum(X, d, n_draws, rng):
    """The Pareto posterior of γ, under the prior 1/γ."""
    return np.max(d / X["z"]) / 2 / rng.beta(len(d), 1, n_draws)
