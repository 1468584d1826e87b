"""A square root of a covariance that does not depend on its columns' order or scale."""

from collections.abc import Sequence

import numpy as np

from .._numerics import Array, whitener
from .term import Term

_SKETCH_LIMIT = 150
_SKETCH_ROWS = 20_000


def canonical_factor(
    joint: Array, terms: Sequence[Term], units: Array | None, rng: np.random.Generator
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
        if units is None and (step := len(terms[0].residual) // _SKETCH_ROWS) > 1:
            picked = [
                Term(t.matrix.take(slice(None, None, step)), t.residual[::step]) for t in terms
            ]
        if units is not None:
            picked = [Term.of(term.group_sums(units, units.max() + 1)) for term in terms]
        weights = rng.standard_normal(len(picked[0].residual))
        bins = np.arange(len(weights)) % rank
        sketch = np.hstack([t.matrix.group_sums(bins, rank, t.residual * weights) for t in picked])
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
