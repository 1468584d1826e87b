"""What every solver must do, against NumPy's least squares and a literal hat matrix."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, sparse

from sktse._numerics import Effects, Matrix
from sktse._solvers import least_squares, sweeper
from sktse._solvers.absorbing import Absorbing
from sktse._solvers.dense_factor import DenseFactor
from sktse._solvers.solver import Solver

N = 90


def blocks(kind, rng):
    """Eight columns, of which the fifth is redundant."""
    x = np.c_[np.ones(N), rng.standard_normal((N, 3))]
    if kind == "ill-conditioned":
        x[:, 3] += 1e4
    indicators = np.eye(4)[np.arange(N) % 4, 1:]
    last = sparse.csr_array(indicators) if kind == "sparse" else indicators
    return [x, 2 * x[:, 1:2], last]


@pytest.mark.parametrize("kind", ["dense", "sparse", "ill-conditioned"])
def test_dense_factor(kind):
    rng = np.random.default_rng(0)
    design, weights = Matrix.of(*blocks(kind, rng)), rng.uniform(0.5, 2, N)
    y, root = rng.standard_normal((N, 2)), np.sqrt(weights)[:, None]
    solver = DenseFactor(design, weights)
    assert_array_equal(solver.kept, np.arange(8) != 4)
    x = design.toarray()[:, solver.kept]
    q = np.linalg.qr(x * root)[0]

    for fit, rank in ((solver, 7), (solver.leading(3), 3)):
        expected = np.linalg.lstsq(x[:, :rank] * root, y * root, rcond=None)[0]
        found = fit.to_design(fit.coefficients(y))
        assert fit.rank == rank
        assert_allclose(found[solver.kept][:rank], expected, 1e-6, 1e-9)
        assert_allclose(design.dot(found), y - fit.residuals(y), atol=1e-8)
        assert_allclose(fit.leverage, (q[:, :rank] ** 2).sum(axis=1))

    assert_allclose(solver.express(design.take(slice(5))).toarray(), solver.matrix.toarray()[:5])
    read = solver.readout(3, [1]) @ solver.sums(y)
    assert_allclose(np.abs(read[:4]), np.abs(q[:, 3:].T @ (y * root)), atol=1e-8)
    assert_allclose(read[4], expected[1])

    clusters = np.arange(N) % 11
    within = np.eye(N) - q @ q.T * (clusters == clusters[:, None])
    found = solver.apply_to_clusters(clusters, lambda h: np.sqrt(1 - h), y)
    assert_allclose(found, linalg.sqrtm(within).real @ (y * root) / root, atol=1e-8)


ROW = np.arange(N)
FACTORS = {
    "one": [ROW // 5],
    "crossed": [ROW % 7, ROW // 5],
    "disconnected, with a singleton": [ROW // 45 * 3 + ROW % 3, np.r_[18, ROW[1:] // 5]],
    "three, one nested": [ROW // 15, ROW // 5, ROW % 7],
}


def with_effects(name, kind):
    rng, codes = np.random.default_rng(0), FACTORS[name]
    design, weights = Matrix.of(*blocks(kind, rng)), rng.uniform(0.5, 2, N)
    indicators = np.hstack([np.eye(own.max() + 1)[own] for own in codes])
    effects = Effects(codes, [own.max() + 1 for own in codes])
    whole = DenseFactor(Matrix.of(indicators, design.toarray()), weights)
    return design.with_effects(effects), whole, rng.standard_normal((N, 2))


@pytest.mark.parametrize("kind", ["dense", "sparse", "ill-conditioned"])
@pytest.mark.parametrize("name", FACTORS)
def test_absorbing_is_least_squares_with_indicators(name, kind):
    design, whole, y = with_effects(name, kind)
    solver, n_effects = least_squares(design, whole.weights), whole.rank - 6
    assert_array_equal(solver.kept, whole.kept[-8:])
    assert solver.n_parameters == whole.rank
    assert_allclose(solver.on_design(y)[-7:], whole.on_design(y)[-7:], atol=1e-8)
    assert_allclose(
        solver.express(design.take(slice(5))).toarray(), solver.matrix.toarray()[:5], atol=1e-8
    )
    for own, theirs in ((solver, whole), (solver.leading(2), whole.leading(n_effects + 2))):
        assert_allclose(own.residuals(y), theirs.residuals(y), atol=1e-8)
        assert_allclose(own.leverage, theirs.leverage, atol=1e-8)
        for clusters in (ROW // 5, ROW % 11, ROW // 30, ROW // 2):
            found, expected = (
                fit.apply_to_clusters(clusters, np.expm1, y) for fit in (own, theirs)
            )
            assert_allclose(found, expected, atol=1e-7)
    assert_allclose(design.dot(solver.on_design(y)), y - whole.residuals(y), atol=1e-8)


@pytest.mark.parametrize("name", FACTORS)
def test_iteration_is_exact_and_states_the_error_of_its_leverage(name, monkeypatch):
    monkeypatch.setattr(sweeper, "_MAX_FACTORISED", 0)
    design, whole, y = with_effects(name, "dense")
    solver = least_squares(design, whole.weights)
    assert_allclose(left := solver.residuals(y), whole.residuals(y), atol=1e-8)
    assert_array_equal(solver.exact_rows(left), whole.exact_rows(left))
    error = np.sqrt(np.mean((solver.leverage - whole.leverage) ** 2))
    assert solver.leverage_error / 3 <= error <= 1.5 * solver.leverage_error + 1e-9


def test_a_solver_that_does_not_converge_says_so(monkeypatch):
    monkeypatch.setattr(sweeper, "_MAX_FACTORISED", 0)
    monkeypatch.setattr(sweeper, "_MAX_ITERATIONS", 2)
    design, whole, _ = with_effects("crossed", "dense")
    with pytest.raises(ValueError, match="did not converge in 2 iterations"):
        least_squares(design, whole.weights)


def test_every_solver_is_tested():
    assert set(Solver.__subclasses__()) == {DenseFactor, Absorbing}
