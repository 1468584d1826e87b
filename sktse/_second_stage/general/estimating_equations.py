"""Checks that scores define an estimate, whether they are a gradient or moments."""

from collections.abc import Callable

import numpy as np

from ..._numerics import Array, natural_scales
from ..objectives.frame import row_whitener
from ..objectives.optimise import check_hessian, involved

# How far the summed scores may be from zero, in their standard errors.
_MAX_DRIFT = 0.02
# A relative difference that numerical derivatives do not reach.
_ROUNDING = 1e-3
_SINGULAR = 1e-6


def checked_scores(values: Array, n_rows: int, n_params: int) -> Array:
    """The values as an array of shape (n_rows, n_params), or an error."""
    scores = np.asarray(values, dtype=float)
    if scores.shape == (n_rows, n_params) or (scores.shape == (n_rows,) and n_params == 1):
        return scores.reshape(n_rows, n_params)
    message = (
        f"The second stage's scores have shape {scores.shape}; expected {(n_rows, n_params)}, "
        "one row of scores for each row of data, and one column for each parameter."
    )
    if scores.ndim == 2 and len(scores) == n_rows and scores.shape[1] > n_params:
        message += (
            " With more moments than parameters, return the combinations that the estimate sets "
            "to zero: moments @ W @ G, for its weight matrix W and the Jacobian G of the moments' "
            "mean, both held fixed. Or fit them here, with GMM as the second stage."
        )
    raise ValueError(message)


def parameter_scales(scores: Callable[[Array], Array], params: Array) -> Array:
    """A natural unit for each parameter.

    An equation that is the same in every row, such as one that defines a ratio of parameters,
    has no spread to measure a move by.
    """
    at_estimate = np.asarray(scores(params))
    varies = np.ptp(at_estimate, axis=0) > 0
    if varies.all() or not varies.any():
        return natural_scales(scores, params)
    return natural_scales(lambda point: np.asarray(scores(point))[:, varies], params)


def is_gradient(hessian: Array) -> bool:
    """Whether minus the scores' Jacobian is that of a maximum: symmetric, with no negative root."""
    diagonal = np.diag(hessian)
    if (diagonal < 0).any():
        return False
    size = np.sqrt(np.where(diagonal > 0, diagonal, 1))
    scaled = hessian / size / size[:, None]
    if np.abs(scaled - scaled.T).max() > _ROUNDING:
        return False
    is_flat = diagonal == 0
    return not scaled[is_flat].any() and bool(np.linalg.eigvalsh(scaled)[0] > -_ROUNDING)


def combination_of(
    scores: Array, hessian: Array, scales: Array, names: list[str], *, frame: Array | None
) -> Array | None:
    """The matrix C that gives `scores @ C.T` a positive definite Hessian. None for a gradient.

    Moments are turned into each parameter's influence over its variance, which no reordering,
    rescaling or mixing of the moments changes. Parameters that are not identified are refused.
    """
    if not np.isfinite(hessian).all() or is_gradient(hessian):
        check_hessian(hessian, names, frame)
        return None
    moves = hessian * scales
    transform = row_whitener(np.vstack([scores, moves.T / np.sqrt(len(scores))]))
    whitened = transform @ hessian
    lengths = np.linalg.norm(whitened, axis=0)
    lengths[lengths == 0] = 1
    _, singular_values, directions = np.linalg.svd(whitened / lengths)
    if singular_values[-1] < _SINGULAR:
        culprits = involved(directions[-1], names, frame)
        raise ValueError(
            f"The moments' Jacobian is singular in {culprits}, so the moments do not "
            "identify them. Replace a redundant moment, or remove a redundant parameter."
        )
    inverse = np.linalg.solve(whitened / lengths, transform) / lengths[:, None]
    variances = np.sum((scores @ inverse.T) ** 2, axis=0)
    return inverse / np.maximum(variances, (1e-8 * scales) ** 2)[:, None]


def check_orientation(given: Array, numerical: Array, scales: Array) -> None:
    """Refuse a Jacobian of moments that has the wrong sign, or is transposed.

    No more is asked of it, since moments that are not smooth have no numerical one.
    """
    size = np.abs(numerical * scales).max(axis=1, keepdims=True)

    def matches(candidate: Array) -> bool:
        return bool((np.abs(candidate - numerical) * scales <= 0.05 * size).all())

    if not matches(given) and any(map(matches, (-given, given.T, -given.T))):
        raise ValueError(
            "The Hessian that was given has the wrong sign, or is transposed. Its row j must hold "
            "the derivatives of the sum of score j, which negative_hessian negates and hessian "
            "does not. Mend it, or leave it out to have it computed."
        )


def check_root(scores: Array, hessian: Array, steps: Array) -> None:
    """Refuse an estimate at which the scores do not sum to zero."""
    drift = np.abs(scores.sum(axis=0)) - 1e-3 * np.diag(hessian) * steps
    if (drift > _MAX_DRIFT * np.linalg.norm(scores, axis=0)).any():
        raise ValueError(
            "The second stage's scores do not sum to zero at its estimate. Either the fit has "
            "not converged (tighten its tolerance), or they are not the gradient or the moments "
            "that it solved."
        )
