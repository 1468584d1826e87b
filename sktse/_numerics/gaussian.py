"""Normal draws of sums over rows, in antithetic pairs."""

from collections.abc import Sequence

import numpy as np

from .._checks import check_simulation_size
from .covariance import Covariance, Term
from .factor import whitener
from .matrix import Array, row_chunks

# Past this dimension, one multiplier a row is cheaper than factorising the covariance.
_FACTOR_LIMIT = 2000
_SKETCH_LIMIT = 150


def standard_normals(size: int, n_draws: int, rng: np.random.Generator) -> Array:
    """`size` by `n_draws` standard normals, in antithetic pairs."""
    return antithetic(_half_normals(size, n_draws, rng), n_draws)


def antithetic(half: Array, n_draws: int) -> Array:
    """Follow each column with its negative, which takes linear noise out of any mean."""
    out = np.empty((len(half), 2 * half.shape[1]))
    out[:, ::2] = half
    np.negative(half, out=out[:, 1::2])
    return out[:, :n_draws]


def check_covariance(name: str, covariance: Array) -> Array:
    scale = np.sqrt(np.abs(np.diag(covariance))) + 1e-300
    unit = covariance / scale / scale[:, None]
    if not np.allclose(unit, unit.T, atol=1e-6) or np.linalg.eigvalsh(unit)[0] < -1e-6:
        raise ValueError(f"{name} must be finite, symmetric and positive semi-definite.")
    return covariance


def draw_normal(covariance: Array, n_draws: int, rng: np.random.Generator) -> Array:
    """Columns drawn from N(0, covariance), which may be singular."""
    transform, kept = whitener(covariance)
    return covariance @ transform[kept].T @ standard_normals(int(kept.sum()), n_draws, rng)


def draws_by_factor(terms: Sequence[Term], covariance: Covariance) -> bool:
    """Whether `draw_sums` goes through the terms' joint covariance."""
    size = sum(term.width for term in terms)
    n_units = covariance.n_clusters or len(terms[0].residual)
    return covariance.kind == "HAC" or size < min(n_units, _FACTOR_LIMIT)


def draw_sums(
    terms: Sequence[Term], covariance: Covariance, n_draws: int, rng: np.random.Generator
) -> list[Array]:
    """Joint draws of each term's Σ_i row_i w_is, with one standard normal w a row or cluster.

    Each result has shape (width, n_draws).
    """
    halves = draw_half_sums(terms, covariance, n_draws, rng) if terms else []
    return [antithetic(half, n_draws) for half in halves]


def draw_half_sums(
    terms: Sequence[Term],
    covariance: Covariance,
    n_draws: int,
    rng: np.random.Generator,
    joint: Array | None = None,
) -> list[Array]:
    """The first of each pair of `draw_sums`. `joint` saves computing `covariance.joint(terms)`."""
    edges = np.cumsum([term.width for term in terms])
    check_simulation_size(n_draws, int(edges[-1]))
    if draws_by_factor(terms, covariance):
        joint = covariance.joint(terms) if joint is None else joint
        factor = _canonical_factor(joint, terms, covariance, rng)
        half = factor @ _half_normals(factor.shape[1], n_draws, rng)
    else:
        half = _multiplier_sums(terms, covariance, n_draws, rng)
    return np.split(half, edges[:-1])


def _half_normals(size: int, n_draws: int, rng: np.random.Generator) -> Array:
    half = rng.standard_normal((size, (n_draws + 1) // 2))
    if 4 * size > half.shape[1] or half.shape[1] < 50:
        return half
    # An exact sample covariance takes the Monte Carlo noise out of the standard errors.
    return whitener(half @ half.T / half.shape[1])[0] @ half


def _canonical_factor(
    joint: Array, terms: Sequence[Term], covariance: Covariance, rng: np.random.Generator
) -> Array:
    """A square root of `joint` that follows any reordering or rescaling of the columns.

    A Cholesky factor would tie each normal to a column's position, so that the same seed gave
    another interval for the same model. A random sketch of the rows fixes the rotation instead.
    """
    if len(joint) > _SKETCH_LIMIT and (factor := _sorted_cholesky(joint)) is not None:
        return factor
    transform, kept = whitener(joint)
    transform = transform if kept.all() else transform[kept]
    if rank := len(transform):
        picked = list(terms)
        if covariance.clusters is None and (step := len(terms[0].residual) // 20_000) > 1:
            picked = [
                Term(t.matrix.take(slice(None, None, step)), t.residual[::step]) for t in terms
            ]
        units, n_units = covariance.units(len(picked[0].residual))
        weights = rng.standard_normal(n_units)[units]
        sketch = np.hstack([term.group_sums(units % rank, rank, weights) for term in picked])
        whitened = sketch @ transform.T
        normaliser, independent = whitener(whitened @ whitened.T)
        if independent.all() and kept.all():
            return (normaliser @ sketch).T
        if independent.all():
            return joint @ (normaliser @ whitened @ transform).T
    return joint @ transform.T


def _sorted_cholesky(joint: Array) -> Array | None:
    """A cheaper way to the same end for many columns: order them by their correlations."""
    precision = 1 / (np.abs(np.diag(joint)) + 1e-300)
    order = np.argsort(np.einsum("ij,ij,j->i", joint, joint, precision) * precision)
    try:
        factor = np.linalg.cholesky(joint[order].take(order, axis=1))
    except np.linalg.LinAlgError:
        return None
    factor *= np.copysign(1, factor[:, 0])  # so that a column's sign does not matter either
    return factor[np.argsort(order)]


def _multiplier_sums(
    terms: Sequence[Term], covariance: Covariance, n_draws: int, rng: np.random.Generator
) -> Array:
    if covariance.clusters is not None:
        sums = [term.group_sums(covariance.clusters, covariance.n_clusters) for term in terms]
        return np.hstack(sums).T @ _half_normals(covariance.n_clusters, n_draws, rng)
    n_pairs = (n_draws + 1) // 2
    out = [np.zeros((term.width, n_pairs)) for term in terms]
    for rows in row_chunks(len(terms[0].residual), n_pairs // 16):
        normals = rng.standard_normal((rows.stop - rows.start, n_pairs))
        for total, term in zip(out, terms, strict=True):
            total += term.matrix.tdot(normals * term.residual[rows, None], rows)
    return np.vstack(out)
