"""Factorisations that skip redundant columns, always keeping the earlier of two.

They use NumPy's LAPACK alone: SciPy ships a second BLAS thread pool, and the two slow each
other badly when calls alternate.
"""

import numpy as np

from .row_values import Array
from .triangular import triangular_product

# A column is redundant when this share of its squared norm is left by the columns before it.
_GRAM_TOLERANCE = 1e-9
_BASE_SIZE = 48
_SINGULAR = 1e-10  # an eigenvalue of a correlation matrix


def whitener(gram: Array) -> tuple[Array, Array]:
    """A lower-triangular T with T G T' = I on the independent columns, and their mask.

    The rows and columns of T that belong to redundant columns are zero.
    """
    diagonal = np.diag(gram)
    scale = np.divide(1, np.sqrt(np.abs(diagonal)), out=np.zeros(len(gram)), where=diagonal > 0)
    work = gram * scale
    work *= scale[:, None]
    _invert_cholesky(work)
    work *= scale
    return work, np.diag(work) > 0


def _invert_cholesky(work: Array) -> None:
    """Overwrite a Gram matrix with its inverse Cholesky factor, by halves."""
    size = len(work)
    if size <= _BASE_SIZE:
        try:
            factor = np.linalg.cholesky(work)
            if size == 0 or np.diag(factor).min() ** 2 > _GRAM_TOLERANCE:
                work[:] = np.linalg.inv(factor.T).T  # upper-triangular, so it never pivots
                return
        except np.linalg.LinAlgError:
            pass
        if size == 1:
            work[:] = 0
            return
    half = size // 2
    top = work[:half, :half]
    corner = work[half:, :half]
    bottom = work[half:, half:]
    _invert_cholesky(top)
    below = triangular_product(top, corner.T).T
    bottom -= below @ below.T
    _invert_cholesky(bottom)
    corner[:] = triangular_product(bottom, triangular_product(top.T, below.T, lower=False).T)
    corner *= -1
    work[:half, half:] = 0


def solve(matrix: Array, right: Array) -> Array:
    """Solve a system with a non-zero diagonal, whatever the units of its variables."""
    scale = 1 / np.sqrt(np.abs(np.diag(matrix)))
    outer = scale.reshape(-1, *[1] * (right.ndim - 1))
    return outer * np.linalg.solve(matrix * scale * scale[:, None], outer * right)


def generalised_eigenvectors(matrix: Array, metric: Array) -> tuple[Array, Array]:
    """Eigenvalues and columns U with U' metric U = I and U' matrix U diagonal."""
    root, _ = whitener(metric)
    values, vectors = np.linalg.eigh(root @ matrix @ root.T)
    return values, root.T @ vectors


def unit_eigenvectors(covariance: Array) -> tuple[Array, Array, Array]:
    """Each variable's scale, and the eigenvalues and vectors of the matrix in those units."""
    scale = np.sqrt(np.abs(np.diag(covariance)))
    scale = np.where(scale > 0, scale, 1.0)
    values, vectors = np.linalg.eigh(covariance / scale / scale[:, None])
    return scale, values, vectors


def square_root(covariance: Array) -> Array:
    """F with F F' = `covariance`, less any negative directions. It keeps the very small ones."""
    scale, values, vectors = unit_eigenvectors(covariance)
    return scale[:, None] * (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T


def whitening(covariance: Array, least: float) -> tuple[Array, Array]:
    """F and its left inverse, with F F' = `covariance` but for eigenvalues under `least`."""
    scale, values, vectors = unit_eigenvectors(covariance)
    roots = np.sqrt(values[values > least])
    vectors = vectors[:, values > least]
    return scale[:, None] * vectors * roots, (vectors / roots / scale[:, None]).T


def matching_map(covariance: Array, wanted: Array) -> Array:
    """The T with T `covariance` T' = `wanted`, which follows any linear map of the variables.

    It leaves alone a direction in which either has no variance.
    """
    root, inverse = whitening(covariance + wanted, _SINGULAR)
    # In these coordinates the two add up to the identity, and so have the same eigenvectors.
    shares, axes = np.linalg.eigh(inverse @ wanted @ inverse.T)
    is_shared = (shares > _SINGULAR) & (shares < 1 - _SINGULAR)
    ratios = np.divide(shares, 1 - shares, out=np.ones(len(shares)), where=is_shared)
    return np.eye(len(covariance)) + root @ (axes * (np.sqrt(ratios) - 1)) @ axes.T @ inverse


def positive_part(matrix: Array, metric: Array, least: float = 1e-14) -> Array:
    """Less its negative directions. Judged beside a covariance, they follow any linear map."""
    root, inverse = whitening(metric, least)
    values, vectors = np.linalg.eigh(inverse @ matrix @ inverse.T)
    kept = root @ vectors * np.sqrt(np.maximum(values, 0))
    return kept @ kept.T
