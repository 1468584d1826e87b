"""What every kind of dependence must do, against its n x n kernel."""

import literal
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from sktse._dependence import (
    Clusters,
    Dependence,
    NetworkFeedback,
    RowWeights,
    Term,
    read_dependence,
)
from sktse._numerics import Matrix
from sktse._solvers import least_squares

N = 120
GROUPS = np.arange(N) % 17
SAME_GROUP = 1.0 * (GROUPS[:, None] == GROUPS)
KINDS = {
    **{kind: (Dependence(kind), np.eye(N)) for kind in ("HC0", "HC1", "HC2", "HC3")},
    "CR2": (read_dependence("HC2", "bartlett", None, ("g", GROUPS)), SAME_GROUP),
    "CR3": (read_dependence("HC3", "bartlett", None, ("g", GROUPS)), SAME_GROUP),
    "HAC": (read_dependence("HAC", "quadratic_spectral", 5), literal.quadratic_spectral(N, 5)),
    "HAC, default": (read_dependence("HAC", "quadratic_spectral", None), literal.cosine_kernel(N)),
    "two-way": (
        read_dependence("HC2", "bartlett", None, ("g", GROUPS), ("h", np.arange(N) // 2 % 29)),
        np.maximum(SAME_GROUP, np.equal.outer(*[np.arange(N) // 2 % 29] * 2)),
    ),
    "Driscoll-Kraay HAC": (
        read_dependence("HAC", "quadratic_spectral", 3, ("period", GROUPS)),
        literal.quadratic_spectral(17, 3)[np.ix_(GROUPS, GROUPS)],
    ),
    "classical": (read_dependence("classical", "bartlett", None), np.eye(N)),
    "network": (NetworkFeedback(network=sparse.eye_array(N, k=1), rows=np.arange(N)), np.eye(N)),
}


@pytest.mark.parametrize("width", [3, 130], ids=["by factor", "by multipliers"])
@pytest.mark.parametrize("name", KINDS)
def test_dependence(name, width):
    (dependence, kernel), rng = KINDS[name], np.random.default_rng(0)
    x, residual = rng.standard_normal((N, width + 2)), rng.standard_normal(N)
    indicators = sparse.csr_array(1.0 * (x[:, width:] > 0))
    terms = [Term(Matrix.of(x[:, :width]), residual), Term(Matrix.of(indicators), 1 + residual)]
    rows = np.hstack([term.matrix.toarray() * term.residual[:, None] for term in terms])
    expected = rows.T @ kernel @ rows
    assert_allclose(dependence.joint(terms), expected, atol=1e-9)
    assert_allclose(dependence.joint(terms[:1]), expected[:width, :width], atol=1e-9)
    assert_allclose(dependence.cross(*terms), expected[:width, width:], atol=1e-9)
    if name == "two-way":
        return check_two_ways(dependence, terms, expected, rng)
    draws, scale = np.vstack(dependence.draw(terms, 20_000, rng)), np.sqrt(np.diag(expected))
    assert np.abs((draws @ draws.T / 20_000 - expected) / scale / scale[:, None]).max() < 0.07

    # A unit's rows share a fold, and units are the blocks of the leverage correction.
    units, n_units = dependence.units(N)
    folds = dependence.folds(4, np.zeros(N), rng)
    assert len(set(zip(units, folds, strict=True))) == n_units
    assert set(folds) == set(range(4))
    design = x[:, :3]
    solver, hat = least_squares(Matrix.of(design), np.ones(N)), design @ np.linalg.pinv(design)
    within = hat * (units == units[:, None])
    assert_allclose(dependence.hat(solver, np.square, x), within @ within @ x, atol=1e-9)

    # Least squares gets one correction, whether from its solver or from its scores.
    errors = solver.residuals(residual[:, None])
    slopes = (-design * column[:, None] for column in design.T)
    by_scores = dependence.adjust_scores(design * errors, lambda: design.T @ design, slopes)
    by_solver = design * dependence.adjust(errors, solver)
    assert_allclose(by_scores.T @ kernel @ by_scores, by_solver.T @ kernel @ by_solver)

    rows_of = {"residuals": errors[:, 0], "sample_weights": np.ones(N)}
    df = dependence.freedom(
        RowWeights(solver=solver, readout=solver.readout(3, [0, 1, 2]), **rows_of)
    ).df
    if name in ("HC2", "CR2"):
        exact = [literal.satterthwaite(design, contrast, units) for contrast in np.eye(3)]
        assert_allclose(df, exact, rtol=0.1)
    assert ((df >= 1) & (df <= dependence.max_df)).all()
    if "HAC" not in name:  # its rows close ranks
        kept = GROUPS != 3
        part = dependence.take(kept).joint([Term.of(rows[kept])])
        assert_allclose(part, rows[kept].T @ kernel[np.ix_(kept, kept)] @ rows[kept], atol=1e-9)


def check_two_ways(dependence, terms, expected, rng):
    """Its kernel is not positive, and has no blocks."""
    draws = np.vstack(dependence.draw(terms, 20_000, rng))
    assert (draws.var(axis=1) > 0.95 * np.diag(expected)).all()
    design, errors = Matrix.of(np.ones((N, 1))), rng.standard_normal(N)
    solver = least_squares(design, np.ones(N))
    rows = RowWeights(
        solver=solver, readout=np.ones((1, 1)), residuals=errors, sample_weights=np.ones(N)
    )
    own, *each = (d.joint([Term(design, errors)])[0, 0] for d in (dependence, *dependence.ways))
    assert_allclose(own + np.ravel(dependence.freedom(rows).shortfalls), each)


def test_every_dependence_is_tested():
    kinds = {Dependence, *Dependence.__subclasses__(), *Clusters.__subclasses__()}
    # That of equal variances serves conventional errors alone, and is tested with them.
    assert {type(own) for d, _ in KINDS.values() for own in (d, d.textbook(np.ones(N)))} == kinds
