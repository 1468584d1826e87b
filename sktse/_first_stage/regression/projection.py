"""The least-squares fit that the linear adapters share."""

import numpy as np

from ..._checks import check_size
from ..._dependence import Term
from ..._numerics import Array, Matrix, among, weighted
from ..._solvers import Solver, least_squares
from ..draws.own_pull import least_squares_pull
from ..draws.parametric import IndexPredictor, InfluenceSampler
from ..equations import Equation, least_squares_equations, least_squares_meats
from ..stage_input import Projection, StageFit, StageInput, column_by_column
from .design import Design, check_support, unsupported_rows


def fit_projection(
    design: Design,
    inputs: StageInput,
    extra: dict[str, Array] | None = None,
    noise: Array | float = 0.0,
) -> tuple[Array, StageFit]:
    """Regress the generated columns on a design and `extra` columns; return their coefficients.

    `noise` is as in `Projection`. A row's error is then both in its own score and in the others'.
    """
    extra = extra or {}
    names = [*design.names, *extra]
    if not inputs.is_alone:
        check_size("first stage", int(inputs.first.sum()), names)
    matrix = design.transform(inputs.table, *(column[:, None] for column in extra.values()))
    everything = matrix
    target = inputs.generated
    keep, peeled = _peel_singletons(matrix, inputs)
    matrix = matrix.take(keep)
    inputs = inputs.take(keep)
    solver = least_squares(matrix.take(inputs.first), among(inputs.weights, inputs.first))
    check_support(matrix, names, inputs, solver)
    everywhere, params, coefficients, prediction = _solve(solver, matrix, inputs)
    dropped = design.redundant(solver.kept, names)
    for rows, columns in reversed(peeled):  # so that `predict` still knows these categories
        own = everything.take(rows)
        entries = own.dot(np.isin(np.arange(len(names)), columns).astype(float))
        places = columns - len(names)
        coefficients[places] += (target[rows] - own.dot(coefficients)) / entries[:, None]

    residuals = among(inputs.generated - prediction, inputs.first)
    if inputs.by_instruments and (exact := solver.exact_rows(residuals)).any():
        del solver, everywhere
        rest, solver = _without_exact_rows(matrix, inputs, exact)
        matrix = matrix.take(rest)
        inputs = inputs.take(rest)
        everywhere, params, _, prediction = _solve(solver, matrix, inputs)
        keep[keep] = rest
        residuals = among(inputs.generated - prediction, inputs.first)

    labelled = inputs.first
    n_controls = int(solver.kept[: len(design.controls.names)].sum())
    dependence = inputs.dependence.take(labelled)
    if inputs.by_instruments:
        dependence.check_signal(solver, n_controls, among(prediction, labelled))
    adjusted = dependence.adjust(residuals, solver)

    def scores(errors: Array) -> list[Term]:
        columns = weighted(errors, solver.weights).T
        return [Term(solver.matrix, column).scatter(labelled) for column in columns]

    def equations() -> list[Equation]:
        sums = solver.sums(among(inputs.generated, labelled))
        meats = least_squares_meats(solver, dependence, residuals)
        return least_squares_equations(
            solver, shown, inputs.generated_names, sums=sums, meats=meats
        )

    errors = adjusted * np.sqrt(1 + noise) if np.any(noise) else adjusted
    parts = [(term, solver.solve) for term in scores(errors)]
    shown = design.shown(solver.kept, names)
    stacked = params.T.ravel()
    # Swept effects are not drawn, as the second stage absorbs their errors.
    level = None
    if solver.effects is not None:
        level = among(prediction - everywhere.dot(params), inputs.second)
    predictor = IndexPredictor(everywhere.take(inputs.second), offset=level)
    coefficient_errors = column_by_column(solver.to_design, prediction.shape[1])
    return coefficients, StageFit(
        prediction,
        InfluenceSampler(
            predictor, stacked, parts, inputs.dependence, raw=lambda: (stacked, scores(residuals))
        ),
        keep=None if keep.all() else keep,
        own_pull=lambda net: least_squares_pull(
            solver, n_controls if net else None, residuals, inputs
        ),
        projection=Projection(
            solver, design.controls, n_controls, adjusted, noise=noise, design=matrix, shown=shown
        ),
        dropped_columns=dropped,
        equations=equations,
        coefficient_errors=coefficient_errors if solver.effects is None else None,
    )


def _solve(
    solver: Solver, matrix: Matrix, inputs: StageInput
) -> tuple[Matrix, Array, Array, Array]:
    """The solver's columns in every row; the coefficients on those and on the design; the fit."""
    everywhere = solver.matrix if inputs.first.all() else solver.express(matrix)
    params = solver.coefficients(target := among(inputs.generated, inputs.first))
    if solver.effects is None:
        return everywhere, params, solver.to_design(params), everywhere.dot(params)
    coefficients = solver.on_design(target)
    return everywhere, params, coefficients, matrix.dot(coefficients)


def _peel_singletons(matrix: Matrix, inputs: StageInput) -> tuple[Array, list[tuple[Array, Array]]]:
    """Find most rows of leverage one by counting, which saves factorising the design twice."""
    keep = np.ones(matrix.shape[0], dtype=bool)
    peeled = []
    while inputs.first.all() and inputs.by_instruments:
        rows, columns = matrix.lone_entries(keep)
        if not len(rows) or keep.sum() - len(rows) < 3:
            break
        keep[rows] = False
        peeled.append((rows, columns))
    return keep, peeled


def _without_exact_rows(matrix: Matrix, inputs: StageInput, exact: Array) -> tuple[Array, Solver]:
    """Drop the rows of leverage one, and the unlabelled rows that only they could predict."""
    labelled = inputs.first.copy()
    labelled[inputs.first] = ~exact
    if labelled.sum() < 3:
        raise ValueError(
            "The first stage fits nearly every row exactly. Use fewer instruments or categories."
        )
    solver = least_squares(matrix.take(labelled), among(inputs.weights, labelled))
    keep = labelled | ~inputs.first
    if not inputs.first.all():
        for codes in matrix.effects.codes if matrix.effects else ():
            keep &= np.bincount(codes, labelled)[codes] > 0
        keep &= ~unsupported_rows(matrix, labelled, solver, np.flatnonzero(~solver.kept))
    return keep, solver
