"""How much of any first stage's variation is signal, measured from its draws."""

from dataclasses import dataclass

import numpy as np

from .._first_stage.base import Draws, Projection, Settings
from .._numerics.basis import Basis, sandwich
from .._numerics.covariance import Covariance, Term
from .._numerics.factor import generalised_eigenvectors
from .._numerics.matrix import Array, Matrix
from .._second_stage.layout import plugged_in
from .._second_stage.problem import StageData
from .blocks import sum_over_rows
from .root import robust_f

_N_DRAWS = 100


def simulated_strength(
    data: StageData, basis: Basis, draws: Draws, paired: bool, settings: Settings
) -> tuple[float, float]:
    """Linear IV's strength for any stages, and the share of the variation that is noise."""
    centre, m = data.varying, data.layout.n_varying
    signal = basis.residuals(data.prediction if data.layout.plug_in == "residual" else centre)
    moments = _Moments(data, basis.matrix, centre, signal * data.weights[:, None])
    chosen = range(0, draws.n_draws, 1 + paired)[:_N_DRAWS]
    sums = sum_over_rows(moments, draws, len(centre), basis.matrix.shape[1], settings, chosen)
    sums = sums[:, (np.abs(sums) < 1e100).all(axis=0)]
    if not sums.size:
        return 0.0, 1.0
    linear, noise = sums[: 2 * m * m].reshape(2, m, m, -1)
    absorbed = basis.transform @ sums[2 * m * m :].reshape(m, basis.matrix.shape[1], sums.shape[1])
    noise = noise - np.einsum("jps,kps->jks", absorbed, absorbed)

    shares, directions = generalised_eigenvectors(noise.mean(axis=2), signal.T @ moments.signal)
    strengths = []
    for share, u in zip(shares, directions.T, strict=True):
        variance = np.mean((u @ (u @ linear)) ** 2) + np.var(u @ (u @ noise)) / 2
        strengths.append((1 - share) / np.sqrt(max(variance, 1e-300)))
    return float(min(strengths)), float(shares.max())


@dataclass(frozen=True)
class _Moments:
    """For each draw's errors δ in the varying columns: signal'δ, δ'δ and fixed'δ."""

    data: StageData
    controls: Matrix
    centre: Array
    signal: Array

    def __call__(self, values: list[Array], rows: slice, counts: Array | None) -> Array:
        data = self.data
        columns = plugged_in(data.layout.plug_in, values, data.observed[rows])
        errors = [column - self.centre[rows, j, None] for j, column in enumerate(columns)]
        weighted = [error * data.weights[rows, None] for error in errors]
        linear = [self.signal[rows].T @ error for error in errors]
        squares = [np.einsum("ij,ij->j", left, right) for left in weighted for right in errors]
        fixed = [self.controls.tdot(error, rows) for error in weighted]
        return np.vstack([*linear, *squares, *fixed])


def first_stage_f(projection: Projection, generated: Array, covariance: Covariance) -> Array | None:
    """The robust F statistic of the excluded instruments, on the labelled rows."""
    basis, p = projection.basis, projection.n_controls
    if p == basis.rank:
        return None
    terms = [Term(basis.matrix, basis.weights * column) for column in projection.residuals.T]
    spreads = (sandwich(basis.transform[p:], covariance.cross(term, term)) for term in terms)
    signals = basis.coordinates(generated)[p:].T
    return np.array([robust_f(*pair) for pair in zip(signals, spreads, strict=True)])
