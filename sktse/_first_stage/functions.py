"""First stages given by a user's functions of an array."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from math import prod
from typing import Any, Self, cast

import numpy as np

from .._columns import Encoder, Named, Table, control_solver
from .._dependence import Term
from .._memory import check_memory
from .._numerics import Array, Matrix, row_chunks
from .._solvers import least_squares
from .._storage import record
from .draws.own_pull import held_out, least_squares_pull, unit_influence
from .draws.parametric import IndependentSampler, InfluenceSampler
from .equations import Equation, ShownTerms
from .row_wise import check_row_wise
from .stage_input import Projection, StageFit, StageInput

_STEP = 1e-4  # of a parameter's standard error
_ADVICE = "Compute means, scales and the like once, when it is fitted."


@record("function")
@dataclass(frozen=True)
class FunctionModel:
    """`function(X, params)` at an estimate. None is linear, with any spare parameter first."""

    function: Callable[[Array, Array], Array] | None
    encoder: Encoder
    n_generated: int
    params: Array
    steps: Array | None = None  # for each parameter, small beside its standard error

    def with_steps(self, draws: Array) -> Self:
        return replace(self, steps=_STEP * np.maximum(draws.std(axis=0), 1e-300))

    def predict(self, table: Table) -> Array:
        return self.at_estimate(self.encoder.dense(table))

    def slopes(self, table: Table) -> list[Matrix]:
        """Of each column's prediction, in the parameters."""
        return list(map(Matrix.of, self.jacobian(self.encoder.dense(table))))

    def jacobian(self, X: Array) -> Array:
        """The same, of shape (n_generated, n_rows, n_params)."""
        steps = cast(Array, self.steps)
        shape = (self.n_generated, len(X), len(steps))
        what = f"The first stage's slopes in {len(steps):,} parameters and {len(X):,} rows"
        check_memory(what, prod(shape), "Use fewer of either.")
        out = np.empty(shape)
        for rows in row_chunks(len(X), len(steps)):
            up = self.at_draws(X, rows, self.params[:, None] + np.diag(steps))
            down = self.at_draws(X, rows, self.params[:, None] - np.diag(steps))
            out[:, rows] = np.subtract(up, down) / (2 * steps)
        return out

    def check(self, X: Array, source: str) -> None:
        """Refuse a function that reads other rows or draws."""
        if self.function is None:
            return
        self.at_estimate(X)  # whose faults have messages of their own
        moved = self.params + cast(Array, self.steps) / _STEP / 10
        draws = np.column_stack([self.params, moved])

        def values_at(rows: Array, chosen: slice) -> Array:
            return np.stack(self.at_draws(X[rows], slice(None), draws[:, chosen]), axis=2)

        check_row_wise(values_at, len(X), source=source, advice=_ADVICE)

    def at_estimate(self, X: Array) -> Array:
        out = np.hstack(self.at_draws(X, slice(None), self.params[:, None]))
        if not np.isfinite(out).all():
            raise ValueError("The first stage predicts NaN or infinity at its own estimate.")
        return out

    def at_draws(self, X: Array, rows: slice, params: Array) -> list[Array]:
        X = Named.of(X[rows], self.encoder.names)
        out = np.array((self.function or _linear)(X, params.T), dtype=float)
        shape = (len(X), params.shape[1], self.n_generated)
        if out.shape != shape and (out.shape != shape[:2] or self.n_generated > 1):
            raise ValueError(
                f"The first stage's prediction function returned shape {out.shape} for {len(X)} "
                f"rows and {shape[1]} draws; it must return (n_rows, n_draws), with a last axis "
                "for the generated columns if there are several."
            )
        return list(np.moveaxis(out.reshape(shape), 2, 0))


def influence_fit(
    model: FunctionModel, X: Array, influence: Term, inputs: StageInput
) -> tuple[FunctionModel, StageFit]:
    """Draws of the parameters from each row's `influence` on them."""
    units, unit_sums, steps = unit_influence(influence, inputs.dependence)
    model = replace(model, steps=steps)
    prediction = model.at_estimate(X)
    labelled = inputs.first

    def own_pull(net_of_controls: bool) -> Array:
        """The slope of each prediction in the parameters, times its own unit's influence."""
        slopes = model.jacobian(X)
        pull = np.einsum("jip,ip->ij", slopes, unit_sums[units])
        weights = inputs.weights[labelled]
        if inputs.dependence.uses_leverage:  # the influence rests on a residual that the fit shrank
            solver = least_squares(Matrix.of(*slopes[:, labelled]), weights)
            pull[labelled] = held_out(solver, pull[labelled], inputs)
        if net_of_controls:
            solver = control_solver(inputs.table.take(labelled), inputs.roles.controls, weights)
            residuals = (inputs.generated - prediction)[labelled]
            pull -= least_squares_pull(solver, None, residuals, inputs)
        return pull

    def equations() -> list[Equation]:
        shown = ShownTerms([], [f"params_[{j}]" for j in range(len(model.params))], 0, 0)
        covariance = inputs.dependence.cross(influence, influence)
        return [Equation.of(", ".join(inputs.generated_names), shown, model.params, covariance)]

    predictor = partial(model.at_draws, X[inputs.second])
    parts = [(influence, np.asarray)]
    return model, StageFit(
        prediction,
        InfluenceSampler(predictor, model.params, parts, inputs.dependence),
        own_pull=own_pull,
        n_parameters=len(model.params) // model.n_generated,
        equations=equations,
        coefficient_errors=lambda errors: [errors] * model.n_generated,
        basis_projection=partial(_basis_projection, model, X, inputs),
    )


def independent_fit(
    model: FunctionModel, X: Array, draws: Array, inputs: StageInput, *, is_paired: bool = False
) -> StageFit:
    """Given draws of the parameters, of shape (n_draws, n_params)."""
    predictor = partial(model.at_draws, X[inputs.second])
    sampler = IndependentSampler(
        predictor, draws.T, inputs.dependence, is_paired, centre=draws.mean(axis=0)
    )
    return StageFit(
        model.at_estimate(X),
        sampler,
        coefficient_errors=lambda errors: [errors] * model.n_generated,
    )


def sampled_fit(model: FunctionModel, X: Array, draws: Array, inputs: StageInput) -> StageFit:
    """The same, for a model of these rows. A row's pull is taken to be that of least squares."""
    fitted = independent_fit(model, X, draws, inputs)
    labelled = inputs.first

    def own_pull(net_of_controls: bool) -> Array:
        weights = inputs.weights[labelled]
        controls = control_solver(inputs.table.take(labelled), inputs.roles.controls, weights)
        solver = least_squares(Matrix.of(controls.matrix, *model.jacobian(X[labelled])), weights)
        residuals = (inputs.generated - fitted.prediction)[labelled]
        n_controls = controls.rank if net_of_controls else None
        return least_squares_pull(solver, n_controls, residuals, inputs)

    return replace(
        fitted,
        own_pull=own_pull,
        n_parameters=len(model.params) // model.n_generated,
        basis_projection=partial(_basis_projection, model, X, inputs),
    )


def _basis_projection(model: FunctionModel, X: Array, inputs: StageInput) -> Projection | None:
    """The regression on the controls and the model's basis, if it is linear in its parameters.

    It gives the instruments' F statistics. No estimate rests on it.
    """
    if not inputs.by_instruments:
        return None
    X = X[inputs.first]
    inputs = inputs.take(inputs.first)
    # Steps of a whole standard error keep rounding from hiding which columns are the controls.
    with np.errstate(all="ignore"):
        basis = replace(model, steps=cast(Array, model.steps) / _STEP).jacobian(X)
    prediction = model.at_estimate(X)
    gaps = np.abs((basis @ model.params).T - prediction)
    if not (gaps <= 1e-6 * prediction.std(axis=0)).all():
        return None
    controls = Encoder.learn(inputs.table, inputs.roles.controls, intercept=inputs.has_intercept)
    solver = least_squares(Matrix.of(controls.transform(inputs.table), *basis), inputs.weights)
    if solver.rank >= len(X):
        return None
    n_controls = int(solver.kept[: len(controls.names)].sum())
    residuals = inputs.dependence.adjust(solver.residuals(inputs.generated), solver)
    return Projection(solver, controls, n_controls, residuals)


def training_data(
    method: Callable[..., Any], X: Array, names: list[str], inputs: StageInput
) -> tuple[tuple[Array, Array], dict[str, Array]]:
    """The labelled rows as arguments for a user's method."""
    target = inputs.generated[inputs.first]
    data = Named.of(X[inputs.first], names), target[:, 0] if target.shape[1] == 1 else target
    if inputs.learner_weights is None:
        return data, {}
    if "sample_weight" not in inspect.signature(method).parameters:
        raise ValueError(
            "sample_weight was given, but the first stage's own function does not take it. Add "
            "a sample_weight argument to it."
        )
    return data, {"sample_weight": inputs.learner_weights[inputs.first]}


def checked_shape(source: str, values: Any, shape: tuple[int, ...]) -> Array:
    out = np.asarray(values, dtype=float)
    if out.shape != shape:
        raise ValueError(f"The first stage's {source} has shape {out.shape}; expected {shape}.")
    return out


def _linear(X: Array, params: Array) -> Array:
    spare = params.shape[1] - X.shape[1]
    if spare not in (0, 1):
        raise ValueError(
            f"The draws have {params.shape[1]} columns, which is neither one for each row of X "
            f"nor one for each of the first stage's {X.shape[1]} columns, with or without an "
            "intercept. Pass function= to say how they predict."
        )
    return X @ params[:, spare:].T + params[:, :spare].sum(axis=1)
