"""Normal draws, in antithetic pairs."""

import numpy as np

from .._checks import check_simulation_size
from .factor import whitener
from .matrix import Array


def standard_normals(size: int, n_draws: int, rng: np.random.Generator) -> Array:
    """`size` by `n_draws` standard normals, in antithetic pairs."""
    return antithetic(half_normals(size, n_draws, rng), n_draws)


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


def half_normals(size: int, n_draws: int, rng: np.random.Generator) -> Array:
    """The first of each pair."""
    check_simulation_size(n_draws, size)
    half = rng.standard_normal((size, (n_draws + 1) // 2))
    if 4 * size > half.shape[1] or half.shape[1] < 50:
        return half
    # An exact sample covariance takes the Monte Carlo noise out of the standard errors.
    return whitener(half @ half.T / half.shape[1])[0] @ half
