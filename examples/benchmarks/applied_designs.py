"""Designs from applied practice, written down before any of them was run."""

import numpy as np
import pandas as pd
from hard_designs import autoregressions, build, shocks
from scipy import special
from sklearn.linear_model import PoissonRegressor


def shift_share_with_population_weights(rng):
    """400 regions in 40 states, exposed to 20 industries' shocks."""
    state, population = np.arange(400) // 10, rng.lognormal(0, 1, 400)
    z = rng.dirichlet(np.full(20, 0.3), 400) @ rng.normal(size=20)
    v, u = 0.8 * shocks(rng, 400, 0.5) + 0.6 * shocks(rng, 40, 0.5)[:, state]
    d, w = 2 * z + v, np.log(population)
    return build(d + w / 4 + u, d, z, w, state, weights=population, clusters="g")


def staggered_reform_in_a_state_panel(rng):
    """Half of 50 states pass a law at some time in 16 years. Errors persist."""
    state, year = np.divmod(np.arange(800), 16)
    z = 1.0 * (year >= rng.integers(3, 26, 50)[state])
    v, e = (autoregressions(rng, 50, 16, 0.7).ravel() for _ in range(2))
    d = 1.2 * z + rng.normal(size=50)[state] + year / 10 + v
    y = d + rng.normal(size=50)[state] + 0.6 * v + 0.8 * e
    return build(y, d, z, pd.Categorical(year), state, absorb="g", clusters="g")


def village_encouragement_with_low_take_up(rng):
    """30 villages of unequal size, a third of them offered a programme. The outcome is binary."""
    village = np.repeat(np.arange(30), rng.integers(10, 80, 30))
    z, keen = 1.0 * (village < 10), rng.uniform(size=len(village))
    d = z * (keen < rng.beta(4, 10, 30)[village])
    chance = 0.45 - 0.3 * keen + rng.uniform(-0.1, 0.1, 30)[village] + 0.2 * d
    y = 1.0 * (rng.uniform(size=len(d)) < chance)
    return build(y, d, z, groups=village, truth=0.2, clusters="g")


def fuzzy_discontinuity(rng):
    """Local linear on each side of the cut-off, with a triangular kernel."""
    x, (v, u) = rng.uniform(-1, 1, 800), shocks(rng, 800, 0.6)
    z = 1.0 * (x > 0)
    d = 1.0 * (v < 1.1 * z - 0.6)
    return build(d + x + u * (1 + z / 2), d, z, np.c_[x, x * z], weights=1 - np.abs(x))


def two_sample_mendelian_randomisation(rng):
    """40 variants, some rare, with the exposure in one sample and the outcome in another."""
    z = rng.binomial(2, np.linspace(0.02, 0.5, 40), (3000, 40)) * 1.0
    v, u = shocks(rng, 3000, 0.5)
    d = z @ (0.09 * np.cos(np.arange(40))) + v
    y = d + u
    d[1500:] = y[:1500] = np.nan
    return build(y, d, z, rng.normal(size=(3000, 2)), missing="by_stage")


def demand_with_skewed_shocks(rng):
    """Twelve products in 60 markets, with three cost shifters and fat-tailed demand."""
    product, costs = np.arange(720) % 12, rng.standard_t(5, (720, 3))
    taste = (rng.chisquare(2, 720) - 2) / 2 * (0.5 + product / 8)
    d = costs @ [0.15, 0.1, 0.05] + 0.6 * taste + 0.5 * rng.normal(size=720) + product / 6
    return build(-2 * d + product / 3 + taste, d, costs, groups=product, truth=-2.0, absorb="g")


def overdispersed_doctor_visits(rng):
    """A Poisson control function for counts that are far from Poisson."""
    z, w, v = rng.normal(size=(800, 2)), rng.normal(size=(800, 5)), rng.normal(size=800)
    d = 0.35 * z.sum(axis=1) + 0.3 * w[:, 0] + v
    y = rng.poisson(np.exp(0.3 * d + 0.4 * v + 0.2 * w[:, 1]) * rng.gamma(0.7, 1 / 0.7, 800))
    poisson = PoissonRegressor(alpha=0)
    return build(y, d, z, w, truth=0.3, second_stage=poisson, plug_in="residual")


def twin_births_in_a_weighted_survey(rng):
    """The instrument is one in 1.5% of rows, and hours are zero for many."""
    z, age, (v, u) = rng.uniform(size=3000) < 0.015, rng.normal(size=3000), shocks(rng, 3000, 0.4)
    d = np.maximum(1.0 * z, rng.uniform(size=3000) < special.ndtr(v + age / 3 - 0.4))
    hours = np.maximum(u + 0.3, 0) * 20 + age - 4 * d
    return build(hours, d, 1.0 * z, age, truth=-4.0, weights=rng.lognormal(0, 0.6, 3000))


def sixty_countries(rng):
    """Six controls, two of them continents, and errors that grow with the instrument."""
    z, (v, u) = rng.gamma(3, size=60) / 3**0.5, shocks(rng, 60, 0.6)
    w = np.c_[rng.normal(size=(60, 4)), np.arange(60) < 22, np.arange(60) >= 52]
    d = 0.7 * z + w[:, 0] / 2 + v
    return build(d + w[:, 4] + u * (0.4 + z / 3), d, z, w)


def local_projection_on_narrative_shocks(rng):
    """Six periods ahead, so errors overlap. The instrument is zero in three periods of four."""
    shock, other = rng.normal(size=(2, 306))
    z = (shock + rng.normal(size=306) / 2) * (rng.uniform(size=306) < 0.25)
    d = shock + 0.6 * other
    y = np.convolve(shock + other, np.ones(7), "valid")
    return build(y, d[:300], z[:300], cov_type="HAC")


DESIGNS = [
    shift_share_with_population_weights,
    staggered_reform_in_a_state_panel,
    village_encouragement_with_low_take_up,
    fuzzy_discontinuity,
    two_sample_mendelian_randomisation,
    demand_with_skewed_shocks,
    overdispersed_doctor_visits,
    twin_births_in_a_weighted_survey,
    sixty_countries,
    local_projection_on_narrative_shocks,
]
