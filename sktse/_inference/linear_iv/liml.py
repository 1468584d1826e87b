"""LIML in the form of Hausman, Newey, Woutersen, Chao and Swanson (2012), for unequal variances.

If effects are the same for all, the part of the first stage's noise that moves with the error can
be taken out of the instrument. With many weak instruments that is most of the noise.
"""

import numpy as np

from ..._dependence import Term
from ..._numerics import generalised_eigenvectors, solve
from .root import Root
from .same_rows import SameRows

_FULLER = 1.0


def liml(form: SameRows, extra: Term | None) -> Root:
    """`extra` is as in `SameRows.variances`."""
    m = form.n_generated
    weights = form.solver.weights[:, None]
    corrected = form.gram - form.surplus * form.traces
    total = form.net.T @ (weights * form.net)
    ratio = generalised_eigenvectors(corrected, total)[0][0]
    # Fuller's step back from the least ratio gives it moments.
    ratio -= form.surplus * _FULLER / (len(weights) - form.solver.n_parameters)
    pencil = corrected - ratio * total
    theta = solve(pencil[1:, 1:], pencil[1:, 0])
    contrast = np.r_[1.0, -theta]
    # Each generated column, less its regression on the error.
    slopes = contrast @ total[:, 1:] / (contrast @ total @ contrast)
    instruments = form.instruments @ (np.eye(m + 1)[:, 1:] - np.outer(contrast, slopes))
    variances = form.variances(instruments, extra)
    mapping = form.error_map(pencil[1:, 1:], len(variances[0, 0]))
    return Root(
        theta=theta,
        values=form.reported_at(theta),
        blocks=mapping @ variances @ mapping.T,
        influence=lambda contrast: form.influence(contrast, instruments, pencil[1:, 1:]),
    )
