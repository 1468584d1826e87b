import literal
import numpy as np
import pytest
from arch import arch_model
from helpers import assert_same_fit
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.distributions.copula.api import ClaytonCopula

from sktse import CopulaGarch, FirstStageWarning
from sktse._models.copula import clayton, student
from sktse._models.copula.garch import Margin, likelihood, log_uniforms, natural
from sktse.datasets import make_design_d


@pytest.fixture(scope="module")
def returns():
    return make_design_d(1500, 2, random_state=0).X


@pytest.fixture(scope="module")
def fit(returns):
    return CopulaGarch(200, random_state=0).fit(returns)


def literal_margin(params, y):
    """Each row's log-likelihood and probability transform."""
    constant, ar, omega, alpha, beta, nu = params
    previous, variance, shocks, scales = constant / (1 - ar), omega / (1 - alpha - beta), [], []
    for value in y:
        shocks.append(value - constant - ar * previous)
        scales.append(np.sqrt(variance * (nu - 2) / nu))
        previous, variance = value, omega + alpha * shocks[-1] ** 2 + beta * variance
    return stats.t.logpdf(shocks, nu, scale=scales), stats.t.cdf(shocks, nu, scale=scales)


def test_margins_agree_with_arch(returns, fit):
    for name, series in returns.items():
        theirs = arch_model(series, mean="AR", lags=1, dist="t").fit(disp="off")
        gaps = fit.margins_.loc[name][:6].to_numpy(float) - theirs.params
        assert (gaps.abs() < 0.5 * theirs.std_err).all()
        # Once the recursion has forgotten its start, the two likelihoods are the same.
        scaled = series.to_numpy() / series.std(ddof=0)
        rows = likelihood(Margin.fit(scaled).free, scaled)[0] - np.log(series.std(ddof=0))
        fixed = theirs.model.fix(fit.margins_.loc[name][:6].to_numpy(float))
        expected = theirs.model.distribution.loglikelihood(
            fixed.params[-1:], fixed.resid[500:], fixed.conditional_volatility[500:] ** 2, True
        )
        assert_allclose(rows[500:], expected, atol=1e-5)


def test_stacked_sandwich_agrees_with_a_numerical_one(returns, fit):
    def slopes(function, point):
        steps = 1e-5 * np.eye(len(point))
        return np.array([function(point + h) - function(point - h) for h in steps]).T / 2e-5

    def moments(params):
        pairs = list(zip(params[:12].reshape(2, 6), returns.to_numpy().T, strict=True))
        u = np.column_stack([literal_margin(*pair)[1] for pair in pairs])
        scores = [slopes(lambda p, y=y: literal_margin(p, y)[0], point) for point, y in pairs]
        copula = slopes(lambda t: ClaytonCopula(np.exp(t[0])).logpdf(u), params[12:])
        return np.hstack([*scores, copula])

    params = np.r_[fit.margins_.iloc[:, :6].to_numpy().ravel(), np.log(fit.coef_)]
    rows = moments(params)
    assert (np.abs(rows.sum(axis=0)) < 1e-3 * np.linalg.norm(rows, axis=0)).all()
    variance = literal.stacked_sandwich(moments, params, literal.quadratic_spectral(1500, 9))[
        -1, -1
    ]
    expected = np.sqrt(variance * 1500 / (1500 - 13))
    assert fit.stderr_[0] / fit.debiased_coef_[0] == pytest.approx(expected, rel=2e-3)
    margin = stats.norm.ppf(0.975) * expected
    assert_allclose(fit.conf_int_[0], fit.debiased_coef_ * np.exp([-margin, margin]), rtol=1e-3)


def test_vectorised_transforms_match_the_literal_recursion(returns):
    free = np.array([0, 0.8, -3, -3, 3, 1.4])[:, None, None]
    free = free + 0.5 * np.random.default_rng(0).standard_normal((6, 2, 5))
    found = log_uniforms(free, returns.to_numpy())
    for j, s in np.ndindex(2, 5):
        expected = literal_margin(natural(free[:, j, s]), returns.iloc[:, j])[1]
        assert_allclose(found[j][:, s], np.log(expected), atol=2e-6)


def test_tails_cannot_overflow():
    assert student.log_cdf(np.array([-60.0]), np.array([1e9])) == pytest.approx(
        stats.norm.logcdf(-60), rel=1e-5
    )
    log_u = -np.random.default_rng(0).exponential(300, (40, 10))
    assert np.isfinite(clayton.clayton_scores(np.log(50), log_u)).all()
    u = np.random.default_rng(0).uniform(size=(20, 3))
    up, down = (ClaytonCopula(2 * np.exp(h), 3).logpdf(u) for h in (1e-6, -1e-6))
    assert_allclose(clayton.clayton_scores(np.log(2), np.log(u.T)), (up - down) / 2e-6, atol=1e-6)


def test_units_and_workers_do_not_matter(returns, fit):
    fractions = CopulaGarch(200, random_state=0, n_jobs=2).fit(returns / 100)
    assert_same_fit(fractions, fit, rtol=1e-5)
    assert_allclose(1e4 * fractions.margins_["omega"], fit.margins_["omega"], rtol=1e-4)


def test_a_margin_on_the_boundary_is_named(returns):
    even = returns["r2"][:400].rank() / 400  # uniform, so its tails are thinner than any t's
    with pytest.warns(FirstStageWarning, match="'even'.*nu at infinity"):
        fit = CopulaGarch(50).fit(returns[["r1"]][:400].assign(even=even))
    assert "nu at infinity" in str(fit.summary())


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda X: X[["r1"]], "at least 2 series"),
        (lambda X: X.assign(r2=X["r2"].shift()), "NaN.*'r2'"),
        (lambda X: X.assign(r2=0.0), "'r2' is constant"),
        (lambda X: X.assign(r2=-X["r2"]), "no positive dependence"),
        (lambda X: X.assign(r2=X["r1"]), "move as one"),
    ],
)
def test_bad_returns(returns, spoil, message):
    with pytest.raises(ValueError, match=message):
        CopulaGarch(20).fit(spoil(returns[:300]))


def test_design_d_has_claytons_tau():
    X = make_design_d(3000, 2, random_state=1).X.to_numpy()
    u = [literal_margin([0, 0.4, 0.05, 0.05, 0.9, 6], series)[1] for series in X.T]
    assert stats.kendalltau(*u).statistic == pytest.approx(4 / 6, abs=0.025)
    assert stats.kstest(u[0], "uniform").pvalue > 0.001
