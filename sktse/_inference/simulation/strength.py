"""How much of any first stage's variation is signal, measured from its draws."""

from typing import NamedTuple

import numpy as np

from ..._columns import Sample
from ..._dependence import Term
from ..._first_stage import Draws, Projection, sum_over_rows
from ..._numerics import Array, Settings, generalised_eigenvectors, sandwich
from ..._second_stage import Problem
from ..linear_iv.iv_tests import f_statistics
from ..linear_iv.reduced_form import Blocks

_N_DRAWS = 100


class Strength(NamedTuple):
    strengths: Array
    directions: Array  # the combinations of the columns that they belong to
    noise_share: float


def simulated_strength(
    problem: Problem, draws: Draws, paired: bool, settings: Settings
) -> Strength | None:
    """Linear IV's strength for any stages, and the share of the variation that is noise."""
    data = problem.data
    layout = problem.data.layout
    if not (layout.varying and data.roles.generated) or (controls := problem.controls()) is None:
        return None
    # Beside an observed column, it is the prediction itself that must go beyond the controls.
    centre = data.prediction if layout.fixed else data.regressors.varying
    observed = data.observed
    weights = data.weights[:, None]
    fixed = controls.matrix
    m = centre.shape[1]
    signal = controls.residuals(centre)
    weighted_signal = signal * weights

    def moments(values: list[Array], rows: slice, counts: Array | None) -> Array:
        """For each draw's errors δ in those columns: signal'δ, δ'δ and fixed'δ."""
        columns = values if layout.fixed else layout.plug(values, observed[rows]).varying
        errors = [column - centre[rows, j, None] for j, column in enumerate(columns)]
        weighted = [error * weights[rows] for error in errors]
        linear = [weighted_signal[rows].T @ error for error in errors]
        squares = [np.einsum("ij,ij->j", left, right) for left in weighted for right in errors]
        return np.vstack([*linear, *squares, *(fixed.tdot(error, rows) for error in weighted)])

    chosen = range(0, draws.n_draws, 1 + paired)[:_N_DRAWS]
    sums = sum_over_rows(moments, draws, fixed.shape, settings, chosen=chosen)
    sums = sums[:, (np.abs(sums) < 1e100).all(axis=0)]
    if not sums.size:
        return Strength(np.zeros(1), np.eye(1), 1.0)
    linear, noise = sums[: 2 * m * m].reshape(2, m, m, -1)
    absorbed = sums[2 * m * m :].reshape(m, fixed.shape[1], sums.shape[1])
    noise = noise - np.einsum("jps,kps->jks", absorbed, [controls.solve(a) for a in absorbed])

    shares, directions = generalised_eigenvectors(noise.mean(axis=2), signal.T @ weighted_signal)
    strengths = []
    for share, u in zip(shares, directions.T, strict=True):
        variance = np.mean((u @ (u @ linear)) ** 2) + np.var(u @ (u @ noise)) / 2
        strengths.append((1 - share) / np.sqrt(max(variance, 1e-300)))
    return Strength(np.array(strengths), directions, float(shares.max()))


def first_stage_f(projection: Projection | None, sample: Sample) -> dict[str, Array]:
    """The F statistics of the excluded instruments, on the labelled rows."""
    if (
        not (projection and sample.by_instruments)
        or projection.n_controls == projection.solver.rank
    ):
        return {}
    solver = projection.solver
    dependence = sample.dependence.take(sample.first)
    readout = solver.readout(projection.n_controls)
    terms = [Term(solver.matrix, solver.weights * column) for column in projection.residuals.T]
    signals = readout @ solver.sums(sample.generated[sample.first])
    columns = range(len(terms))
    lower = {
        (j, k): sandwich(readout, dependence.cross(terms[j], terms[k]))
        for j in columns
        for k in columns[: j + 1]
    }
    return f_statistics(signals, Blocks(lower, len(readout)))
