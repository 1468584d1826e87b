"""`simulate_inference` takes any estimating equations."""

import numpy as np
import pytest
from linearmodels import IV2SLS
from numpy.testing import assert_allclose

from sktse import simulate_inference

N = 400
RNG = np.random.default_rng(0)
z, w, v, e, noise = RNG.normal(size=(5, N))
REGRESSORS = np.column_stack([np.ones(N), 2 - z + v, w])
INSTRUMENTS = np.column_stack([w, z, np.ones(N)])
Y = REGRESSORS @ [1, 0.5, -1] + v + e * (1 + np.abs(z))
CLUSTERS = RNG.integers(45, size=N) ** 2 // 45
MIXING = RNG.normal(size=(3, 3)) * [1e-4, -1, 1e5]
# The first stage is a mean, which scales a known part of y.
FIRST_STAGES = {
    "influence": {"estimate": [0.0], "influence": (noise + v - np.mean(noise + v)) / N},
    "draws": {"estimate": [0.0], "draws": 0.05 * RNG.normal(size=60)},
}
DEPENDENCE = {
    "HC0": {"cov_type": "HC0"},
    "HC3": {"cov_type": "HC3"},
    "CR2": {"clusters": CLUSTERS},
    "HAC": {"cov_type": "HAC"},
}


def infer(instruments, first_stage, shift=0.0, **settings):
    def moments(theta, gamma):
        return instruments * (Y - gamma[0] * z**2 - REGRESSORS @ theta)[:, None]

    root = np.linalg.lstsq(instruments.T @ REGRESSORS, instruments.T @ Y, rcond=1e-15)[0]
    return simulate_inference(
        root + shift, moments, n_draws=60, random_state=0, **first_stage, **settings
    )


@pytest.mark.filterwarnings("ignore::sktse.FewClustersWarning")
@pytest.mark.parametrize("dependence", DEPENDENCE)
@pytest.mark.parametrize("first_stage", FIRST_STAGES)
@pytest.mark.parametrize("instruments", [INSTRUMENTS, REGRESSORS], ids=["IV", "gradient"])
def test_mixing_the_moments_changes_nothing(instruments, first_stage, dependence):
    plain, *others = (
        infer(instruments @ mixing, FIRST_STAGES[first_stage], **DEPENDENCE[dependence])
        for mixing in (np.eye(3), -np.eye(3), np.eye(3)[[1, 2, 0]], MIXING)
    )
    for other in others:
        assert_allclose(other.debiased_coef_, plain.debiased_coef_, atol=1e-5)
        assert_allclose(other.conf_int_, plain.conf_int_, atol=1e-5)


@pytest.mark.filterwarnings("ignore::sktse.FewClustersWarning")
@pytest.mark.parametrize("clusters", [None, CLUSTERS], ids=["rows", "clusters"])
def test_with_a_known_first_stage_it_is_the_sandwich_of_2sls(clusters):
    known = {"estimate": [0.0], "influence": 1e-12 * noise}
    found = infer(INSTRUMENTS, known, cov_type="HC0", clusters=clusters)
    options = {} if clusters is None else {"cov_type": "clustered", "clusters": clusters}
    peer = IV2SLS(Y, REGRESSORS[:, [0, 2]], REGRESSORS[:, 1], z).fit(**options)
    assert_allclose(found.conventional_stderr_, peer.std_errors.iloc[[0, 2, 1]], rtol=1e-6)


def test_an_equation_may_define_a_function_of_the_parameters():
    """Its value is the same in every row, and its error is the delta method's."""

    def moments(theta, gamma):
        ratio = np.full(N, theta[2] - theta[0] / theta[1])
        return np.column_stack([ratio, Y - gamma[0] - theta[0], REGRESSORS[:, 1] - theta[1]])

    top, bottom = Y.mean(), REGRESSORS[:, 1].mean()
    found = simulate_inference(
        [top, bottom, top / bottom + 1e-9],
        moments,
        estimate=[0.0],
        influence=1e-12 * noise,
        cov_type="HC0",
    )
    expected = np.std(Y - top / bottom * REGRESSORS[:, 1]) / bottom / np.sqrt(N)
    assert found.conventional_stderr_[2] == pytest.approx(expected, rel=1e-5)
    assert found.stderr_[2] == pytest.approx(expected, rel=0.1)


def test_a_given_jacobian_is_used_only_the_right_way_round():
    jacobian = -INSTRUMENTS.T @ REGRESSORS
    given = infer(INSTRUMENTS, FIRST_STAGES["draws"], hessian=lambda *_: jacobian)
    assert_allclose(given.conf_int_, infer(INSTRUMENTS, FIRST_STAGES["draws"]).conf_int_, 1e-6)
    for wrong in (-jacobian, jacobian.T):
        with pytest.raises(ValueError, match="wrong sign, or is transposed"):
            infer(INSTRUMENTS, FIRST_STAGES["draws"], hessian=lambda *_, wrong=wrong: wrong)


@pytest.mark.parametrize(
    ("instruments", "shift", "message"),
    [
        (INSTRUMENTS @ MIXING, [0, 0, 0.01], "do not sum to zero"),
        (np.column_stack([INSTRUMENTS, z**2]), 0, "more moments than parameters.*W @ G"),
        (INSTRUMENTS[:, [0, 1, 1]], 0, "Jacobian is singular"),
    ],
)
def test_moments_that_do_not_define_the_estimate_are_refused(instruments, shift, message):
    with pytest.raises(ValueError, match=message):
        infer(instruments, FIRST_STAGES["draws"], shift)
