"""How far a row's own noise moves its prediction."""

import numpy as np

from ..._columns import Sample
from ..._dependence import Dependence, Term
from ..._numerics import Array
from ..._solvers import Solver

# Uncapped, a row of leverage near one would swamp the bias estimate with its noise.
_MAX_LEVERAGE = 0.75


def held_out(solver: Solver, residuals: Array, sample: Sample) -> Array:
    """The residuals that the fit would leave without each one's unit."""
    hat = sample.dependence.take(sample.first).hat
    return hat(solver, lambda h: 1 / (1 - np.minimum(h, _MAX_LEVERAGE)), residuals)


def least_squares_pull(
    solver: Solver, n_controls: int | None, residuals: Array, sample: Sample
) -> Array:
    """Each fitted value less its value with its unit left out, net of the first `n_controls`."""
    hat = sample.dependence.take(sample.first).hat
    errors = held_out(solver, residuals, sample)
    out = np.zeros((len(sample.first), residuals.shape[1]))
    out[sample.first] = hat(solver, np.asarray, errors)
    if n_controls is not None:
        out[sample.first] -= hat(solver.leading(n_controls), np.asarray, errors)
    return out


def pull_weights(solver: Solver, controls: Solver, weights: Array, sample: Sample) -> Array:
    """From weights on the rows' `least_squares_pull`, those on the errors that it is made of."""
    hat = sample.dependence.take(sample.first).hat
    values = weights / solver.weights[:, None]
    own = hat(solver, np.asarray, values) - hat(controls, np.asarray, values)
    return solver.residuals(held_out(solver, own, sample)) * solver.weights[:, None]


def unit_influence(influence: Term, dependence: Dependence) -> tuple[Array, Array, Array]:
    """Each row's unit, each unit's influence on the parameters, and steps small beside those."""
    units, n_units = dependence.units(len(influence.residual))
    sums = influence.group_sums(units, n_units)
    return units, sums, 1e-4 * np.maximum(np.linalg.norm(sums, axis=0), 1e-300)
