"""Inputs just past a stated limit are refused before anything large is allocated."""

import os
import subprocess
import sys
import tracemalloc
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from helpers import LOGIT, plain, plain_data
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.linear_model import BayesianRidge, LinearRegression, Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures, StandardScaler
from stored_cases import JointLine

from sktse import MEstimator, Posterior, PredictionPowered, SimulatedTwoStage, Terms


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


def interacted(n, levels):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.standard_normal((n, 4)), columns=["z", "w", "v", "y"])
    data = data.assign(d=data.z + data.v, k=np.arange(n) % levels, j=np.arange(n) % (levels + 1))
    return data.assign(label=data.d.mask(data.index >= n // 2))


def by_labels(formula):
    return PredictionPowered(formula=formula, predictions={"label": "z"}, n_draws=50)


def by_formula(formula, **options):
    return SimulatedTwoStage(formula=formula, n_draws=50, **options)


def peak_of(run):
    tracemalloc.start()
    try:
        run()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def assert_refused_early(model, data, most):
    def run():
        with pytest.raises(ValueError, match="over the limit of"):
            model.fit(data)

    assert peak_of(run) < most


@pytest.mark.parametrize(
    "terms",
    [
        "C(k):bs(w, df=5)",
        "C(k):w + C(j):v + C(k // 1):z + i(j, w)",
        "i(k, C(j // 20)):w",
        "C(k):C(j):C(w > 0)",
    ],
)
def test_every_reader_counts_all_its_dense_columns(terms):
    data = interacted(150_000, 700)
    for model in (
        by_formula(f"y ~ {terms} | d ~ z"),
        by_formula("y ~ 1 | d ~ z", plug_in=Terms(f"d_prediction + {terms}")),
        by_formula("y ~ 1 | d ~ z", plug_in=Terms(f"d + d_residual:({terms})")),
        by_labels(f"y ~ label + {terms}"),
    ):
        assert_refused_early(model, data, 200e6)


def test_a_crossing_of_too_many_terms_is_refused():
    many = " + ".join(f"I(w + {j})" for j in range(30))
    assert_refused_early(by_formula(f"y ~ ({many})^9 | d ~ z"), interacted(99, 3), 200e6)


PROCESS = GaussianProcessRegressor(alpha=1, optimizer=None)
CAPPED = {
    "formula": (by_formula("y ~ w:C(k) | d ~ z"), 20_000, 100),
    "learner": (by_formula("y ~ 1 | d ~ z:C(k)", first_stage=Ridge()), 20_000, 50),
    "Terms": (by_formula("y ~ 1 | d ~ z", plug_in=Terms("d + d_residual:C(k)")), 10_000, 20),
    "labels": (by_labels("y ~ label:C(k)"), 10_000, 40),
    "beside labels": (by_labels("y ~ label + C(k)"), 6000, 200),
    "category": (by_formula("y ~ C(k) | d ~ z"), 4000, 400),
    "transformer": (by_formula("y ~ 1 | d ~ z + w + w:z + k + j", first_stage=CUBIC), 50_000, 9),
    "Gaussian process": (by_formula("y ~ 1 | d ~ z", first_stage=Posterior(PROCESS)), 900, 9),
    "instrument": (by_formula("y ~ w | d ~ z + C(k)"), 3600, 1200),
}


@pytest.mark.filterwarnings("ignore::sktse.TwoStageWarning")
@pytest.mark.parametrize("name", CAPPED)
def test_a_cap_that_is_too_low_refuses_and_an_ample_one_does_not(name, monkeypatch):
    model, n, levels = CAPPED[name]
    data = interacted(n, levels)
    needed = peak_of(lambda: model.fit(data))
    monkeypatch.setattr("sktse._memory._SPARE", 0)
    monkeypatch.setattr("sktse._memory.free_memory", lambda: 0.7 * needed)
    assert_refused_early(model, data, needed / 3)
    monkeypatch.setattr("sktse._memory.free_memory", lambda: 3 * needed)
    model.fit(data)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux tells of a cap")
def test_the_cap_on_the_address_space_is_read():
    script = (
        "import resource, numpy as np; from sktse._memory import free_memory;"
        "resource.setrlimit(resource.RLIMIT_AS, (4 * 10**9, 4 * 10**9)); free = int(free_memory());"
        "np.empty(free - 10**7, 'B'); print('fits'); np.empty(free + 10**7, 'B')"
    )
    threads = {**os.environ, "OPENBLAS_NUM_THREADS": "1"}
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, env=threads
    )
    assert done.stdout == "fits\n"
    assert "MemoryError" in done.stderr
