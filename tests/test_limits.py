"""Inputs just past a stated limit are refused before anything large is allocated."""

import tracemalloc
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from helpers import LOGIT, plain, plain_data
from sklearn.linear_model import BayesianRidge, LinearRegression, Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures, StandardScaler
from stored_cases import JointLine

from sktse import MEstimator, Posterior, SimulatedTwoStage


def with_levels(n=40_000):
    rng = np.random.default_rng(0)
    levels = {name: pd.Categorical(rng.permutation(n) % 7502) for name in ("a", "b")}
    return pd.DataFrame(rng.standard_normal((n, 2)), columns=["d", "z"]).assign(**levels)


def dense(n, width):
    return lambda: np.random.default_rng(0).standard_normal((n, 1 + width))


def squares(theta, X, y):
    return -((y - X[:, 0] * theta[0]) ** 2)


CUBIC = make_pipeline(PolynomialFeatures(3), StandardScaler(), LinearRegression())
TOO_LARGE = {
    "CrossFit": (SimulatedTwoStage(Ridge(), instruments="z"), with_levels),
    "CrossFit's indicators": (SimulatedTwoStage(Ridge()), with_levels),
    "MEstimator": (
        SimulatedTwoStage(
            None,
            MEstimator(squares, [0]),
            instruments="z",
            controls=[],
            second_stage_only=["a", "b"],
        ),
        with_levels,
    ),
    "its parameters": (SimulatedTwoStage(None, MEstimator(squares, [0] * 15_003)), dense(100, 1)),
    "own first stage": (SimulatedTwoStage(JointLine()), with_levels),
    "PolynomialFeatures": (SimulatedTwoStage(CUBIC), dense(20_000, 43)),
    "Posterior": (SimulatedTwoStage(Posterior(BayesianRidge()), n_draws=10**6), dense(500, 401)),
    "its covariance": (
        SimulatedTwoStage(Posterior(estimate=np.ones(402), covariance=np.eye(402)), n_draws=10**6),
        dense(500, 401),
    ),
}


@pytest.mark.parametrize("name", TOO_LARGE)
def test_past_a_limit(name):
    estimator, X = TOO_LARGE[name][0], TOO_LARGE[name][1]()
    y = np.random.default_rng(1).standard_normal(len(X))
    tracemalloc.start()
    with pytest.raises(ValueError, match="over the limit of"):
        estimator.fit(X, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 200e6


@pytest.mark.parametrize("first_stage", [None, Ridge()])
def test_fits_in_threads_leave_the_warning_filters_alone(first_stage):
    (X, y), before = plain_data(), list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        fits = list(pool.map(lambda _: plain(first_stage, LOGIT).fit(X, y > 3), range(16)))
    assert warnings.filters == before
    assert len({fit.conf_int_.tobytes() for fit in fits}) == 1
