"""Designs on which an interval is easily wrong. Each takes a generator, and returns a `Case`."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import signal, special
from sklearn.linear_model import LinearRegression, LogisticRegression

from sktse import FirstStage, GLMSandwich, PeerEffects, Probit, SimulatedTwoStage
from sktse.datasets import make_design_b

# scikit-learn 1.10 replaces C by alpha.
NO_PENALTY = {"alpha": 0} if "alpha" in LogisticRegression().get_params() else {"C": np.inf}
LOGIT = LogisticRegression(**NO_PENALTY)


class Case(NamedTuple):
    model: Any
    X: Any
    y: Any
    term: str = "d"
    truth: float = 1.0
    fit_params: Any = None


def build(y, d, z, w=None, groups=None, term="d", truth=1.0, weights=None, **settings):
    """Names the columns d or d0, d1, ...; z0, z1, ...; w0, w1, ...; and g."""
    blocks = {}
    for role, prefix, values in (
        ("generated", "d", d),
        ("instruments", "z", z),
        ("controls", "w", w),
    ):
        block = pd.DataFrame(values, index=range(len(y))).add_prefix(prefix)
        blocks[role] = block.rename(columns={"d0": "d"}) if block.shape[1] == 1 else block
    X = pd.concat(blocks.values(), axis=1)
    model = SimulatedTwoStage(**{role: list(block) for role, block in blocks.items()}, **settings)
    X = X if groups is None else X.assign(g=groups)
    return Case(model, X, y, term, truth, None if weights is None else {"sample_weight": weights})


def shocks(rng, n, correlation):
    """The errors of the first stage and of the second."""
    return rng.multivariate_normal([0, 0], [[1, correlation], [correlation, 1]], n).T


def autoregressions(rng, count, n, rho):
    return signal.lfilter([(1 - rho**2) ** 0.5], [1, -rho], rng.normal(size=(count, n + 100)))[
        :, 100:
    ]


def effects_differ_by_court(rng):
    """Ten courts of three judges, with effects of −1 and 3 in turn."""
    judge, (v, u) = np.arange(1200) // 40, shocks(rng, 1200, 0.6)
    court, leniency = judge // 3, (1 + judge % 3) / 4
    d = 1.0 * (v < special.ndtri(leniency))
    y = (4 * (court % 2) - 1) * d + np.sin(court) + u
    return build(y, d, pd.Categorical(judge), groups=court, absorb="g")


def variance_rises_with_leverage(rng, power=1):
    size = rng.lognormal(0, 0.5, 500)
    z, spread = size[:, None] * rng.normal(size=(500, 100)), size**power
    v, u = shocks(rng, 500, 0.6) * spread / np.sqrt(np.mean(spread**2))
    d = 0.39 * z[:, :4].sum(axis=1) + v
    return build(d + u, d, z)


def variance_falls_with_leverage(rng):
    return variance_rises_with_leverage(rng, -1)


def log_normal_instrument(rng):
    z = rng.lognormal(size=200)
    v, u = shocks(rng, 200, 0.5) * z / np.e
    return build(z + v + u, z + v, z)


def persistent_series(rng, rho=0.8):
    z, v, e = autoregressions(rng, 3, 200, rho)
    return build(z + 1.6 * v + 0.8 * e, z + v, z, cov_type="HAC")


def very_persistent_series(rng):
    return persistent_series(rng, 0.95)


def persistence_under_noise(rng):
    """Each series is a slow part plus noise, so its first autocorrelation is small."""
    z, v, e = 0.65 * autoregressions(rng, 3, 300, 0.97) + 0.75 * rng.normal(size=(3, 300))
    return build(z + 1.1 * v + 0.8 * e, z + 0.5 * v, z, cov_type="HAC")


def seasonal_series(rng):
    """Twenty years. Each month follows the same month of the year before."""
    z, v, e = autoregressions(rng, 36, 20, 0.8).reshape(3, 12, 20).swapaxes(1, 2).reshape(3, -1)
    return build(z + 1.1 * v + 0.8 * e, z + 0.5 * v, z, cov_type="HAC")


def slow_error_with_no_intercept(rng):
    """The regressor's mean makes its slope act as an intercept."""
    v, e = 0.4 * autoregressions(rng, 2, 300, 0.97) + 0.92 * rng.normal(size=(2, 300))
    z, through_zero = 2 + rng.normal(size=300), LinearRegression(fit_intercept=False)
    return build(z + 1.1 * v + 0.8 * e, z + 0.5 * v, z, second_stage=through_zero, cov_type="HAC")


def forty_independent_dates(rng):
    """A sound fit, which should not warn."""
    z, v, e = rng.normal(size=(3, 40))
    return build(2 * z + 1.1 * v + 0.8 * e, 2 * z + 0.5 * v, z, cov_type="HAC")


def control_in_four_rows(rng):
    z, size, (v, u) = rng.normal(size=500), rng.lognormal(size=500), shocks(rng, 500, 0.5)
    rare = 1.0 * (np.arange(500) < 4)
    return build(z + v + rare + size + u * size**0.5, z + v, z, np.c_[rare, size], term="w0")


def probit_with_twenty_controls(rng):
    z, v, e = rng.normal(size=(400, 2)), *rng.normal(size=(2, 400))
    d, w = 0.7 * z.sum(axis=1) + v, rng.normal(size=(400, 20))
    return build(1.0 * (d - v / 2 > e), d, z, w, second_stage=Probit(), plug_in="residual")


def logit_with_ten_events(rng, level=-4.8):
    z, v = rng.normal(size=(1000, 3)), rng.normal(size=1000)
    d = z.sum(axis=1) / 3**0.5 + v
    y = 1.0 * (level + d / 2 - 0.8 * v > rng.logistic(size=1000))
    return build(y, d, z, truth=0.5, second_stage=LOGIT, plug_in="residual")


def one_giant_cluster(rng):
    g = np.maximum(np.arange(1380) - 580, 0) // 20  # 600 rows, then 39 clusters of 20
    v, u = 0.84 * shocks(rng, 1380, 0.6) + 0.55 * shocks(rng, 40, 0.6)[:, g]
    z = rng.normal(size=40)[g]
    return build(z + v + u, z + v, z, groups=g, clusters="g")


def misspecified_probit_first_stage(rng):
    (z, w, e), v = rng.normal(size=(3, 2000)), rng.exponential(size=2000) - 1
    d = 1.0 * ((z + w**2 - 1) / 2 + w + v > 0)
    return build(d + w + v / 2 + e, d, z, w, first_stage=GLMSandwich("probit"))


def control_function_with_eight_controls(rng):
    z, (v, u) = rng.normal(size=500), shocks(rng, 500, 0.7)
    return build(z / 5 + v + u, z / 5 + v, z, rng.normal(size=(500, 8)), plug_in="residual")


def two_samples_with_nine_controls(rng):
    z, (v, u) = rng.normal(size=1000), shocks(rng, 1000, 0.7)
    d, y = z / 5 + v, z / 5 + v + u
    d[500:] = y[:500] = np.nan
    return build(y, d, z, rng.normal(size=(1000, 9)), missing="by_stage")


def one_weak_instrument(rng, count=1, concentration=9, correlation=0.95):
    z, (v, u) = rng.normal(size=(300, count)), shocks(rng, 300, correlation)
    d = (concentration / 300) ** 0.5 * z[:, 0] + v
    return build(d + u, d, z)


def four_weak_instruments(rng):
    return one_weak_instrument(rng, 4, 25, 0.6)


def many_weak_instruments(rng, **settings):
    z, (v, u) = rng.normal(size=(500, 50)), shocks(rng, 500, 0.9)
    d = 0.16 * z[:, :4].sum(axis=1) + v
    return build(d + u, d, z, **settings)


def many_weak_instruments_by_liml(rng):
    return many_weak_instruments(rng, debias="liml")


def one_of_two_columns_is_weak(rng):
    z, v, e = rng.normal(size=(500, 2, 3)), rng.normal(size=(500, 2)), rng.normal(size=500)
    d = z.sum(axis=2) * [0.5, 0.06] + v
    return build(d @ [1, -1] + v @ [0.6, -0.7] + 0.4 * e, d, z.reshape(500, 6), term="d0")


def control_beside_a_weak_instrument(rng, loading=0.1):
    z, w, (v, u) = rng.normal(size=(300, 3)), rng.normal(size=300), shocks(rng, 300, 0.9)
    d = 0.08 * z[:, 0] + loading * w + v
    return build(d + w + u, d, z, w, term="w0")


def placebo_on_a_small_map(rng, signal=0.5):
    """No peer effect, among 49 districts on a grid whose two traits are spatially smooth."""
    place = np.c_[np.divmod(np.arange(49), 7)]
    links = 1.0 * (np.abs(place[:, None] - place).sum(axis=2) == 1)
    traits = np.linalg.solve(
        np.eye(49) - 0.7 * links / links.sum(1)[:, None], rng.normal(size=(49, 2))
    )
    y = traits / traits.std(axis=0) @ [signal, -signal] + rng.normal(size=49)
    return Case(PeerEffects(2, False), traits, y, "peer_effect", 0.0, {"adjacency": links})


def control_in_two_clusters(rng):
    """A policy is on in two of 50 clusters, whose errors are twice as spread."""
    g, z = np.arange(600) // 12, rng.normal(size=600)
    v, u = 0.84 * shocks(rng, 600, 0.5) + 0.55 * shocks(rng, 50, 0.5)[:, g]
    w = 1.0 * (g < 2)
    return build(z + v + w + u * (1 + w), z + v, z, w, g, term="w0", clusters="g")


def persistent_control_beside_a_surprise(rng):
    z, (v, e, w) = rng.normal(size=200), autoregressions(rng, 3, 200, 0.9)
    return build(z + w + 1.7 * v + 0.7 * e, z + v, z, w, term="w0", cov_type="HAC")


def eight_persistent_instruments(rng):
    z, (v, e, w) = autoregressions(rng, 8, 200, 0.8).T, autoregressions(rng, 3, 200, 0.7)
    d = 0.45 * z[:, :3].sum(axis=1) + w / 2 + v
    return build(d + w + 0.7 * (v + e), d, z, w, cov_type="HAC")


class OwnLeastSquares(FirstStage):
    def fit(self, X, y):
        self.params_ = np.linalg.lstsq(X, y, rcond=None)[0]
        return self

    def predict_draws(self, X, params):
        return X @ params.T

    def influence(self, X, y):
        return (y - X @ self.params_)[:, None] * np.linalg.pinv(X).T


def own_first_stage_with_many_instruments(rng):
    data, line = make_design_b(250, 63, random_state=rng), LinearRegression(fit_intercept=False)
    return build(
        data.y,
        *np.split(data.X.to_numpy(), [1], axis=1),
        first_stage=OwnLeastSquares(),
        second_stage=line,
    )


DESIGNS = [
    effects_differ_by_court,
    variance_rises_with_leverage,
    variance_falls_with_leverage,
    log_normal_instrument,
    persistent_series,
    very_persistent_series,
    persistence_under_noise,
    seasonal_series,
    forty_independent_dates,
    control_in_four_rows,
    probit_with_twenty_controls,
    logit_with_ten_events,
    one_giant_cluster,
    misspecified_probit_first_stage,
    control_function_with_eight_controls,
    two_samples_with_nine_controls,
    one_weak_instrument,
    four_weak_instruments,
    many_weak_instruments,
    many_weak_instruments_by_liml,
    one_of_two_columns_is_weak,
    control_beside_a_weak_instrument,
    placebo_on_a_small_map,
    control_in_two_clusters,
    persistent_control_beside_a_surprise,
    eight_persistent_instruments,
    own_first_stage_with_many_instruments,
]
LIMITS = [slow_error_with_no_intercept]  # it often misses with no warning
