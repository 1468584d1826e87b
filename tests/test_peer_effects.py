import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import assert_same_fit
from linearmodels import IV2SLS
from numpy.testing import assert_allclose
from scipy import optimize, sparse

from sktse import PeerEffects
from sktse.datasets import make_school_network


@pytest.fixture(scope="module")
def data():
    return make_school_network(400, 4, 3, signal=4, random_state=0)


def dense_network(data):
    links = data.adjacency.toarray()
    return links / np.maximum(links.sum(axis=1, keepdims=True), 1)


def test_columbus_matches_spreg(shared_file):
    nodes = pd.read_csv(shared_file("columbus_nodes.csv"), index_col="POLYID")
    edges = pd.read_csv(shared_file("columbus_rook_edges.csv"))
    fit = PeerEffects(contextual=False).fit(nodes[["INC", "CRIME"]], nodes["HOVAL"], edges)
    assert fit.coef_[0] == pytest.approx(0.0283622, abs=5e-8)


def test_comparison_matches_linearmodels(data):
    g, x, y = dense_network(data), data.X.to_numpy(), data.y
    exog = np.c_[x, g @ x, np.eye(4)[data.groups]]
    powers = [np.linalg.matrix_power(g, power) @ x for power in (2, 3, 4)]
    classical = IV2SLS(y, exog, g @ y, powers[0]).fit().params.to_numpy()
    best = g @ np.linalg.solve(np.eye(400) - classical[-1] * g, exog @ classical[:-1])
    ols = sm.OLS(y, np.c_[g @ y, exog]).fit(cov_type="HC2")
    others = [IV2SLS(y, exog, g @ y, z).fit().params.iloc[-1] for z in (best, np.hstack(powers))]
    table = PeerEffects(4).compare(data.X, y, **data.fit_params)
    assert_allclose(table["estimate"][:4], [ols.params[0], classical[-1], *others], rtol=1e-7)
    assert_allclose(table.loc["OLS", ["lower", "upper"]], ols.conf_int()[0])


def test_network_correction_solves_the_literal_score(data):
    g, x, y = dense_network(data), data.X.to_numpy(), data.y
    powers = [np.linalg.matrix_power(g, power) @ x for power in range(9)]
    basis = np.linalg.qr(np.column_stack([np.ones(400), *powers]))[0]
    projection, annihilator = basis[:, 7:] @ basis[:, 7:].T, np.eye(400) - basis @ basis.T

    kappa = 1 - 1 / (basis.shape[1] - 7)

    def score(theta):
        errors = y - theta * g @ y
        feedback = g @ np.linalg.inv(np.eye(400) - theta * g)
        variances = (annihilator @ errors) ** 2 / np.diag(annihilator)
        return (g @ y) @ projection @ errors - kappa * np.diag(projection @ feedback) @ variances

    fit = PeerEffects(8).fit(data.X, y, data.adjacency)
    centre = fit.conf_int(0.05)[0].mean()
    assert centre == pytest.approx(optimize.brentq(score, -0.9, 0.9), abs=0.05 * fit.stderr_[0])
    assert abs(centre - fit.coef_[0]) > 0.01
    assert_allclose(fit.social_multiplier_conf_int_, 1 / (1 - fit.conf_int_[0]))
    direct = np.c_[x, g @ x] @ fit.coef_[1:] + fit.intercept_
    assert_allclose(
        fit.predict(data.X, data.adjacency), np.linalg.solve(np.eye(400) - fit.coef_[0] * g, direct)
    )


def test_every_form_of_network_agrees(data):
    expected = PeerEffects().fit(data.X, data.y, data.adjacency, data.groups)
    dense, edges = data.adjacency.toarray(), np.column_stack(data.adjacency.nonzero())
    blocks = [dense[np.ix_(data.groups == g, data.groups == g)] for g in range(4)]
    assert (dense.sum(axis=1) == 0).any()
    forms = (
        dense,
        dense.tolist(),
        3 * sparse.coo_matrix(dense),
        blocks,
        edges,
        list(map(tuple, edges)),
    )
    for form in (
        *forms,
        [sparse.csr_array(block) for block in blocks],
        np.vstack([edges, edges[:9]]),
    ):
        assert_same_fit(PeerEffects().fit(data.X, data.y, form, data.groups), expected)
    names = np.array([f"s{i}" for i in range(400)])
    for form in (
        pd.DataFrame(names[edges]),
        pd.DataFrame(dense, names, names).iloc[::-1, ::-1].rename(columns=str),
    ):
        assert_same_fit(
            PeerEffects().fit(data.X.set_axis(names), data.y, form, data.groups), expected
        )


@pytest.mark.parametrize(
    ("adjacency", "message"),
    [
        ([(0, 1), (5, 5)], "self-links, for '5'"),
        ([(0, 1), (2, 400)], "unknown people: '400'"),
        (np.ones((5, 5)), "shape \\(5, 5\\)"),
        ([(0, 1, -1.0)], "non-negative"),
        ([np.zeros((4, 4))], "cover the 400 rows"),
        (None, "adjacency is required"),
    ],
)
def test_bad_networks(data, adjacency, message):
    with pytest.raises(ValueError, match=message):
        PeerEffects().fit(data.X, data.y, adjacency)


def test_very_high_powers_and_a_school_of_one(data):
    groups = np.r_[9, data.groups[1:]]
    fit = PeerEffects(40).fit(data.X, data.y, data.adjacency, groups)
    assert fit.diagnostics_.n_leverage_one >= 1
    assert abs(fit.debiased_coef_[0] - 0.25) < 4 * fit.stderr_[0] < 1


def test_synthetic_network_has_the_papers_shape():
    data = make_school_network(random_state=0)
    people, friends = data.adjacency.nonzero()
    assert data.X.shape == (2735, 25)
    assert len(set(data.groups)) == 16
    assert data.adjacency.sum(axis=1).max() == 10
    assert (data.groups[people] == data.groups[friends]).all()
