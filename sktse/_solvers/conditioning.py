"""Columns that are nearly redundant: made well-conditioned, or found to be rounding error."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._numerics import Array, Matrix, whitener

# A Gram matrix squares the condition number, so past this one the columns go through QR first.
_CONDITION_LIMIT = 500.0
# A column is redundant if no more is left of it than this share, or this many rounding errors.
_FLOAT64_SHARE = 1e-11
_ROUNDING_ERRORS = 4


def is_ill_conditioned(gram: Array, transform: Array, columns: Array) -> bool:
    norms = np.sqrt(np.diag(gram))
    if np.any((np.diag(transform) == 0)[columns] & (norms[columns] > 0)):
        return True  # the Gram matrix cannot tell a redundant column from a nearly redundant one
    return bool(np.any(np.linalg.norm(transform[columns] * norms, axis=1) > _CONDITION_LIMIT))


def orthogonalise_dense(design: Matrix, weights: Array) -> tuple[Matrix, Array]:
    """Make each dense column orthogonal to all before it, or zero. They are `design @ mapping`."""
    at = design.dense_at
    root = np.sqrt(weights)
    dense = np.empty((len(root), len(at)))
    mapping = np.zeros((design.shape[1], len(at)))
    norms = np.empty(len(at))
    rounding = np.zeros(len(mapping))
    mapping[at, range(len(at))] = 1
    for rows in design.chunks():
        dense[rows] = design.dense_rows(rows)
    for j, column in enumerate(dense.T):
        norms[j] = np.linalg.norm(column * root)
        rounding[at[j]] = _rounding_error(column, root)

    for run in np.split(np.arange(len(at)), np.flatnonzero(np.diff(at) > 1) + 1):
        own = slice(run[0], run[-1] + 1)
        start = at[run[0]]
        if start:
            before = design.with_dense(dense).select(np.arange(len(mapping)) < start)
            factor = whitener(before.cross(before, weights))[0]
            for _ in range(2):  # twice is enough to be orthogonal to rounding error
                loadings = factor.T @ (factor @ before.tdot(dense[:, own] * weights[:, None]))
                dense[:, own] -= before.dot(loadings)
                mapping[:start, own] -= loadings * before.is_sparse[:, None]
                mapping[:, own] -= mapping[:, : run[0]] @ loadings[before.dense_at]
        triangle: Any = np.empty((0, len(run)))
        step = max(8 * len(run), 4096)
        chunks = [slice(first, first + step) for first in range(0, len(root), step)]
        for rows in chunks:
            triangle = np.linalg.qr(np.vstack([triangle, dense[rows, own] * root[rows, None]]), "r")

        def negligible(j: int, recipe: Array, own: slice = own) -> float:
            # A column that is exact in float64 was computed from the others as they are.
            carried = rounding[at[own][j]] and np.abs(mapping[:, own] @ recipe) @ rounding
            return max(_FLOAT64_SHARE * norms[own][j], _ROUNDING_ERRORS * carried)

        within = _orthogonaliser(triangle, negligible)
        mapping[:, own] = mapping[:, own] @ within
        for rows in chunks:
            dense[rows, own] = dense[rows, own] @ within
    return design.with_dense(dense), mapping


def _orthogonaliser(triangle: Array, negligible: Callable[[int, Array], float]) -> Array:
    """An upper-triangular P that makes the columns of R P orthonormal, or zero if negligible."""
    size = triangle.shape[1]
    basis = np.zeros((size, len(triangle)))
    mapping = np.zeros((size, size))
    for j in range(size):
        column = triangle[:, j].copy()
        recipe = np.eye(1, size, j)[0]
        for _ in range(2):
            loadings = basis[:j] @ column
            column -= loadings @ basis[:j]
            recipe -= loadings @ mapping[:j]
        if (length := np.linalg.norm(column)) > negligible(j, recipe):
            basis[j] = column / length
            mapping[j] = recipe / length
    return mapping.T


def _rounding_error(column: Array, root: Array) -> float:
    """The length of a column's error if it was once float32, whatever type it has now."""
    values = np.abs(column[column != 0][:1000])
    if not len(values) or not 1e-30 < values.min() <= values.max() < 1e30:
        return 0.0
    # Printed, a float32 has seven to nine digits.
    six, nine = (values * 10 ** (count - 1 - np.floor(np.log10(values))) for count in (6, 9))
    fits = [(np.abs(digits - np.round(digits)) < 1e-5).all() for digits in (six, nine)]
    printed = fits == [False, True] and (values % 1).any()
    exact = values.max() < 2**24 and not (values * (1 if values.max() > 2**18 else 64) % 1).any()
    if exact or not (printed or (values.astype(np.float32) == values).all()):
        return 0.0
    spacing = np.ldexp(column != 0, np.frexp(column)[1] - 24, dtype=float)
    return float(np.linalg.norm(spacing * root) / np.sqrt(12))
