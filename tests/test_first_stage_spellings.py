"""What a first stage gives to marginal effects and diagnostics does not hang on its spelling."""

import pickle

import numpy as np
import pytest
from helpers import POISSON, iv_data, model
from numpy.testing import assert_allclose
from sklearn.linear_model import BayesianRidge
from stored_cases import JointLine, Line

from sktse import Estimated, OLSSandwich, Posterior, SplineBasis

pytestmark = pytest.mark.filterwarnings("ignore::sktse.FirstStageWarning")


class Sampled(Line):
    def fit(self, X, y):
        design = self._design(X)
        variance = np.var(y - design @ self._fit(X, y))
        self.covariance_ = variance * np.linalg.inv(design.T @ design)
        return super().fit(X, y)

    def sample_params(self, n_draws, rng):
        return rng.multivariate_normal(self.params_, self.covariance_, n_draws)


def counts_of_the_mean(n_generated):
    """y hangs on d's mean, so the stages' errors are independent, and the first's are large."""
    X, _ = iv_data(1000, n_generated=n_generated, strength=0.4)
    return X, np.random.default_rng(1).poisson(np.exp(2 + 0.5 * X["z0"]))


def effects_stderr(fit, X):
    return pickle.loads(pickle.dumps(fit)).marginal_effects(X).to_frame()["stderr"]


@pytest.mark.parametrize("stage", [JointLine(), Sampled(), Posterior(BayesianRidge())], ids=repr)
def test_marginal_effects_of_a_line_by_hand(stage):
    X, y = counts_of_the_mean(1)
    fits = (model(s, POISSON, n_draws=4000).fit(X, y) for s in (stage, None))
    found, expected = (effects_stderr(fit, X) for fit in fits)
    assert_allclose(found["d0"], expected["d0"], rtol=0.08)


@pytest.mark.parametrize("other", [OLSSandwich(), JointLine(), SplineBasis(2, 1), Sampled()])
def test_marginal_effects_of_a_list(other):
    X, y = counts_of_the_mean(2)
    fits = (model(s, POISSON, generated=["d1", "d0"]) for s in ([None, other], None))
    found, expected = (effects_stderr(fit.fit(X, y), X) for fit in fits)
    assert_allclose(found["d0"], expected["d0"], rtol=0.08)


def test_marginal_effects_of_a_list_with_exact_estimates():
    X, y = counts_of_the_mean(1)
    X["x"] = np.sin(np.arange(len(y)))
    expected = effects_stderr(model(None, POISSON, second_stage_only="x").fit(X, y), X)
    X["stderr"] = 0.0
    fit = model([Estimated("stderr"), None], POISSON, generated=["x", "d0"]).fit(X, y)
    assert_allclose(effects_stderr(fit, X)["d0"], expected["d0"], rtol=0.08)


@pytest.mark.parametrize("stage", [JointLine(), Sampled()], ids=repr)
@pytest.mark.parametrize(
    "settings",
    [{}, {"plug_in": "residual"}, {"second_stage": POISSON}, {"clusters": "g"}],
    ids=["2SLS", "control function", "Poisson", "clusters"],
)
def test_a_line_by_hand_has_the_built_ins_f(stage, settings):
    X, y = counts_of_the_mean(1)
    X = X.assign(g=np.arange(len(y)) % 50) if "clusters" in settings else X
    found, expected = (
        model(s, n_draws=50, **settings).fit(X, y).diagnostics_ for s in (stage, None)
    )
    assert_allclose(found.first_stage_f, expected.first_stage_f, rtol=1e-6)
    assert_allclose(found.effective_f, expected.effective_f, rtol=1e-6)
