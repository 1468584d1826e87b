"""A category under a contrast stays sparse, and gives what the contrast's dense columns give."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from formulaic import model_matrix
from helpers import LOGIT, POISSON
from numpy.testing import assert_allclose
from sklearn.linear_model import Ridge

from sktse import GLMSandwich, PredictionPowered, SimulatedTwoStage

pytestmark = pytest.mark.filterwarnings("ignore::sktse.TwoStageWarning")


def make(n=900, levels=5):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.standard_normal((n, 4)), columns=["z", "w", "v", "e"])
    data["k"], data["firm"] = rng.integers(levels, size=n), rng.integers(200, size=n)
    data["d"] = data.z + data.k / levels + data.v
    data["y"] = data.d + data.w + data.k % 2 + data.v + data.e
    data["count"], data["event"] = rng.poisson(np.exp(data.y / 5)), 1 * (data.y > 1)
    data["on"], data["weight"] = 1 * (data.d > 0), rng.uniform(0.5, 2, n)
    return data.assign(
        label=data.d.mask(data.index % 3 == 0), guess=data.d + data.e, year=2e3 + data.w
    )


DATA = make()
MODELS = {
    "linear": ("y ~ w + {} | d ~ z", {}),
    "instrument": ("y ~ w | d ~ z + {}", {}),
    "ill-conditioned": ("y ~ year + {} + year^2 + I(2 * year) | d ~ z", {}),
    "clusters": ("y ~ {} + w | d ~ z", {"clusters": "firm"}),
    "two-way": ("y ~ {} | d ~ z", {"clusters": ["firm", "count"]}),
    "time series": ("y ~ {} | d ~ z", {"cov_type": "HAC"}),
    "absorbed": ("y ~ {} | firm | d ~ z", {}),
    "residual": ("y ~ {} | d ~ z", {"plug_in": "residual"}),
    "Poisson": ("count ~ {} | d ~ z", {"second_stage": POISSON}),
    "logit": ("event ~ {} | d ~ z", {"second_stage": LOGIT, "plug_in": "residual"}),
    "ridge": ("y ~ {} | d ~ z", {"second_stage": Ridge(30)}),
    "logit first": ("y ~ {} | on ~ z", {"first_stage": GLMSandwich()}),
    "two samples": ("y ~ {} | label ~ z", {"missing": "by_stage"}),
    "labels": ("y ~ label + {}", {"predictions": {"label": "guess"}}),
}


@pytest.mark.parametrize("contrast", ["contr.helmert", "contr.sum", "contr.treatment(3)"])
@pytest.mark.parametrize("name", MODELS)
def test_it_is_the_fit_on_the_dense_columns(name, contrast):
    formula, options = MODELS[name]
    dense = model_matrix(f"C(k, {contrast})", DATA).to_numpy()[:, 1:]
    data = DATA.join(pd.DataFrame(dense).add_prefix("c"))
    kind = PredictionPowered if name == "labels" else SimulatedTwoStage
    model, expected = (
        kind(formula=formula.format(terms), random_state=0, **options).fit(data, None, "weight")
        for terms in (f"C(k, {contrast})", "c0 + c1 + c2 + c3")
    )
    assert_allclose(model.coef_, expected.coef_, rtol=1e-5)
    assert_allclose(model.conventional_stderr_, expected.conventional_stderr_, rtol=1e-5)
    assert_allclose(model.conf_int_, expected.conf_int_, atol=0.15 * expected.stderr_.max())
    if name != "labels":
        again = pickle.loads(pickle.dumps(model))
        assert_allclose(again.predict(data[:9]), expected.predict(data[:9]), rtol=1e-5)


@pytest.mark.parametrize(
    "term",
    ["i(k)", "i(k, ref=[3, 4])", "C(k, contr.treatment(3))", "C(k, Sum)", "C(k, contr.diff)"],
)
def test_it_needs_no_more_memory_than_indicators(term):
    data, peaks = make(20_000, 100), []
    for own in ("C(k)", term):
        tracemalloc.start()
        SimulatedTwoStage(formula=f"y ~ {own} | d ~ z", n_draws=50).fit(data)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.3 * peaks[0]
