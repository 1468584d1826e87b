"""Least squares in both stages, with the prediction as an offset: an estimate linear in the errors.

So its bias and variance need no draws, however many effects the first stage has.
"""

from typing import NamedTuple, cast

import numpy as np

from .._dependence import Freedom, RowWeights, Term
from .._first_stage import Projection, pull_weights
from .._numerics import Array, Matrix, generalised_eigenvectors
from .._plug_ins import RowSlopes
from .._solvers import least_squares
from .linearisation import Influence, Linearisation
from .refinements import StudentInterval
from .solution import RouteResult
from .stages import Stages

# Where the stages cancel, as in an intercept, this share of the second's noise stands for rounding.
_ROUNDING = 1e-6


class _Weights(NamedTuple):
    """The estimates' weights on the rows' errors, each of shape (n_rows, n_params)."""

    on_y: Array
    through_fit: list[Array]  # on each generated column's, by way of the first stage's fit
    own_pull: list[Array]  # what leaving a unit out of its own prediction adds to those


def infer_with_offset(stages: Stages, debias: str) -> RouteResult:
    """Each row's prediction is taken without its own unit, which the first stage would fit."""
    sample = stages.sample
    problem = stages.problem
    data = problem.data
    second_fit = least_squares(data.regressors.fixed, data.weights)
    inverse_gram = second_fit.to_design(second_fit.solve(np.eye(second_fit.rank)))
    on_y = second_fit.matrix.dot(inverse_gram[problem.reported].T) * data.weights[:, None]
    weights = _weights(stages, _on(sample.second, on_y))

    # Each stage's residuals, as they are and corrected for leverage.
    outcome = (data.y - cast(Array, data.regressors.offset))[:, None]
    raw_y = _on(sample.second, second_fit.residuals(outcome))[:, 0]
    raw_generated = np.nan_to_num(sample.generated - stages.first.prediction)
    in_generated = _on(sample.first, cast(Projection, stages.first.projection).residuals)
    taken = (in_generated - raw_generated)[sample.second]  # by the first stage's fit
    outcome = outcome + np.sum(cast(RowSlopes, data.slopes).offset.T * taken, axis=1, keepdims=True)
    in_y = data.dependence.adjust(second_fit.residuals(outcome), second_fit)[:, 0]
    in_y = _on(sample.second, in_y)

    def parts(matrices: list[Array], errors: Array) -> list[tuple[Term, Array]]:
        identity = np.eye(len(problem.reported))
        pairs = zip(matrices, errors.T, strict=True)
        return [(Term(Matrix.of(matrix), column), identity) for matrix, column in pairs]

    both = [weights.on_y, *weights.through_fit]
    plain = Influence(parts(both, np.c_[in_y, in_generated]), sample.dependence).summed()
    left_out = (plain + Influence(parts(weights.own_pull, in_generated), plain.dependence)).summed()
    raw = Influence(
        parts(both, np.c_[raw_y, raw_generated]), sample.dependence.textbook(sample.weights)
    )
    rounding = np.diag(_ROUNDING**2 * in_y**2 @ weights.on_y**2)

    plug_in = problem.to_user(problem.params)
    debiased = plug_in.copy()
    for pull, errors in zip(weights.own_pull, raw_generated.T, strict=True):
        debiased[problem.reported] += errors @ pull
    fit = Linearisation(
        names=[problem.names[j] for j in problem.reported],
        has_intercept=problem.has_intercept,
        n_rows=problem.n_rows,
        n_parameters=problem.n_parameters,
        plug_in=plug_in[problem.reported],
        debiased=debiased[problem.reported],
        freedom=_freedom(stages, weights, in_y, in_generated),
        dependence=sample.dependence,
        raw_influence=raw,
        influence=lambda: left_out,
        identities=_identities(stages, weights),
    )
    return RouteResult(
        fit=fit,
        refinement=StudentInterval(
            covariance=left_out.covariance() + rounding,
            plug_in_covariance=plain.covariance() + rounding,
        ),
        debias="root",
        method="the sandwich of both stages, with each row left out of its own prediction",
        plug_in=plug_in,
        debiased=debiased,
        reported=problem.reported,
        problem=problem,
    )


def _weights(stages: Stages, on_y: Array) -> _Weights:
    sample = stages.sample
    projection = cast(Projection, stages.first.projection)
    solver = projection.solver
    table = sample.table.select(sample.roles.first_stage).take(sample.first)
    controls = least_squares(projection.controls.transform(table), solver.weights)
    design = cast(Matrix, projection.design).take(sample.second)
    weights = _Weights(on_y, [], [])
    for slope in cast(RowSlopes, stages.problem.data.slopes).offset:
        moved = on_y * _on(sample.second, slope)[:, None]
        fitted = solver.spread(design, moved[sample.second])
        weights.through_fit.append(_on(sample.first, -fitted * solver.weights[:, None]))
        pull = pull_weights(solver, controls, moved[sample.first], sample)
        weights.own_pull.append(_on(sample.first, pull))
    return weights


def _freedom(stages: Stages, weights: _Weights, in_y: Array, in_generated: Array) -> Freedom:
    """A generated column's error is taken to be partly y's own, and partly another."""
    sample = stages.sample
    along = weights.on_y * (1 + _ROUNDING)
    apart = np.zeros(along.shape)
    variance = max(np.mean(in_y[sample.second] ** 2), 1e-300)
    each = zip(weights.through_fit, weights.own_pull, in_generated.T, strict=True)
    for through_fit, pull, errors in each:
        shared = errors @ in_y / max(np.sum(in_y[sample.first] ** 2), 1e-300)
        along += shared * (through_fit + pull)
        rest = np.mean((errors - shared * in_y)[sample.first] ** 2)
        apart += (through_fit + pull) ** 2 * rest / variance
    on_rows = np.copysign(np.sqrt(along**2 + apart), along)
    errors = np.where(sample.second, in_y, in_generated[:, 0])
    return sample.dependence.freedom(_row_weights(on_rows, errors, sample.weights))


def _identities(stages: Stages, weights: _Weights) -> Array | None:
    """The combinations that give no weight to any value in the data.

    Where the first stage fits y itself, the stages can cancel. So all of an event study's leads
    have a weighted sum of zero, as the first stage's residuals have.
    """
    sample = stages.sample
    on_y = weights.on_y.copy()
    gram = np.zeros((on_y.shape[1], on_y.shape[1]))
    for through_fit, column in zip(weights.through_fit, sample.generated.T, strict=True):
        is_y = sample.second & (column == sample.y)
        on_y[is_y] += through_fit[is_y]
        gram += through_fit[~is_y].T @ through_fit[~is_y]
    alone = weights.on_y.T @ weights.on_y
    shares, directions = generalised_eigenvectors(gram + on_y.T @ on_y, alone)
    found = directions.T[shares < _ROUNDING**2]
    sizes = np.abs(found) * np.sqrt(np.diag(alone))
    return np.where(sizes > _ROUNDING, found, 0) if len(found) else None


def _on(rows: Array, values: Array) -> Array:
    out = np.zeros((len(rows), *values.shape[1:]))
    out[rows] = values
    return out


def _row_weights(on_rows: Array, errors: Array, weights: Array) -> RowWeights:
    columns = on_rows / weights[:, None]
    solver = least_squares(Matrix.of(columns), weights)
    readout = solver.coefficients(columns).T
    return RowWeights(solver=solver, readout=readout, residuals=errors, sample_weights=weights)
