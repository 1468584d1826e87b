"""LIML in the form of Hausman, Newey, Woutersen, Chao and Swanson (2012), for unequal variances.

If effects are the same for all, the part of the first stage's noise that moves with the error can
be taken out of the instrument. With many weak instruments that is most of the noise.
"""

import numpy as np

from ..._dependence import Term
from ..._numerics import Array, generalised_eigenvectors, solve
from .same_rows import SameRows

_FULLER = 1.0


def liml(form: SameRows, extra: Term | None) -> tuple[Array, Array, Array]:
    """The estimate, then the root with the reported controls and its covariance's blocks."""
    m, weights = form.n_generated, form.solver.weights[:, None]
    corrected, total = form.gram - form.surplus * form.traces, form.net.T @ (weights * form.net)
    ratio = generalised_eigenvectors(corrected, total)[0][0]
    # Fuller's step back from the least ratio gives it moments.
    ratio -= form.surplus * _FULLER / (len(weights) - form.solver.n_parameters)
    pencil = corrected - ratio * total
    theta = solve(pencil[1:, 1:], pencil[1:, 0])
    contrast = np.r_[1.0, -theta]
    # Each generated column, less its regression on the error.
    purge = np.eye(m + 1)[:, 1:] - np.outer(contrast, contrast @ total[:, 1:]) / (
        contrast @ total @ contrast
    )
    variances = form.variances(form.instruments @ purge, extra)
    mapping = form.error_map(pencil[1:, 1:], len(variances[0, 0]))
    return theta, form.reported_at(theta), mapping @ variances @ mapping.T
