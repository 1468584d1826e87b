"""What every solver must do, against NumPy's least squares and a literal hat matrix."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, sparse

from sktse._numerics import Matrix
from sktse._solvers.dense_factor import DenseFactor
from sktse._solvers.solver import Solver

N = 90
SOLVERS = [DenseFactor]


def blocks(kind, rng):
    """Eight columns, of which the fifth is redundant."""
    x = np.c_[np.ones(N), rng.standard_normal((N, 3))]
    if kind == "ill-conditioned":
        x[:, 3] += 1e4
    indicators = np.eye(4)[np.arange(N) % 4, 1:]
    last = sparse.csr_array(indicators) if kind == "sparse" else indicators
    return [x, 2 * x[:, 1:2], last]


@pytest.mark.parametrize("kind", ["dense", "sparse", "ill-conditioned"])
@pytest.mark.parametrize("make", SOLVERS)
def test_solver(make, kind):
    rng = np.random.default_rng(0)
    design, weights = Matrix.of(*blocks(kind, rng)), rng.uniform(0.5, 2, N)
    y, root = rng.standard_normal((N, 2)), np.sqrt(weights)[:, None]
    solver = make(design, weights)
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


def test_every_solver_is_tested():
    assert set(Solver.__subclasses__()) == set(SOLVERS)
