"""What can go wrong when the prediction is taken off y."""

import numpy as np
from scipy import special

from .._checks import describe, listing
from .._columns import Encoder, Sample
from .._dependence import Term
from .._first_stage import FirstStage
from .._numerics import Array, Matrix
from .._solvers import least_squares
from .._warnings import DataWarning, FirstStageWarning, warn
from .layout import Layout

_TEST_LEVEL = 0.005


def check_offset(layout: Layout, sample: Sample, stage: FirstStage, prediction: Array) -> None:
    if sample.roles.exogenous and not layout.fixed:
        check_regressors(sample)
    _check_effects(sample)
    if stage._stage_traits().is_learner:
        if names := _predictable(layout, sample, prediction, by_prediction=True):
            warn(
                f"{listing(names)} is predictable from the first stage's columns, so what "
                f"{describe(stage)} fails to learn biases the estimate, and the interval does not "
                "count that. Use a parametric first stage, such as OLSSandwich with a transformer.",
                FirstStageWarning,
            )
        return
    has_same_rows = (sample.first == sample.second).all()
    is_residual_outcome = has_same_rows and np.array_equal(sample.generated[:, 0], sample.y)
    if is_residual_outcome and (names := _predictable(layout, sample, prediction)):
        warn(
            f"{listing(names)} is correlated with the first stage's columns, which take part "
            "of its effect. So its slope on the residual is flatter than its slope in one "
            "regression on them all. For that slope, list those columns as controls.",
            FirstStageWarning,
        )


def check_regressors(sample: Sample) -> None:
    table = sample.table.take(sample.second)
    regressors = Encoder.learn(table, sample.roles.exogenous, has_constant=True)
    if not regressors.transform(table).column_squares().any():
        raise ValueError(
            "With the prediction as an offset, the second stage has no regressor that is not zero. "
            "Name the treatment in second_stage_only, and pass missing='by_stage', which keeps the "
            f"rows in which {listing(sample.generated_names)} is missing."
        )


def _check_effects(sample: Sample) -> None:
    """Two-stage difference-in-differences needs its effects as categories, in the first stage."""
    roles = sample.roles
    table = sample.table
    is_fitted_here = bool(roles.generated) and not roles.estimates
    if is_fitted_here and roles.absorb and not roles.instruments:
        warn(
            f"absorb puts {listing([table.names[j] for j in roles.absorb])} in both stages, so "
            "the offset changes nothing, and this is the fixed-effects regression. For "
            "two-stage difference-in-differences, list them as instruments, with the dtype "
            "'category'.",
            FirstStageWarning,
        )
    for j in set(roles.instruments) & set(roles.clusters):
        if table.kind(j) == "number":
            warn(
                f"{table.names[j]!r} labels the clusters, but the first stage reads it as one "
                "number. For an effect of each level, give it and the periods' column the "
                "dtype 'category'.",
                DataWarning,
            )


def _predictable(
    layout: Layout, sample: Sample, prediction: Array, by_prediction: bool = False
) -> list[str]:
    """The second stage's own regressors that are correlated with a numeric instrument.

    If `by_prediction`, a correlation with the prediction or its square counts too.
    """
    prediction = prediction[sample.second]
    sample = sample.take(sample.second)
    roles = sample.roles
    table = sample.table
    controls = Encoder.learn(table, roles.controls, absorb=roles.absorb, intercept=True)
    net_of_controls = least_squares(controls.transform(table), sample.weights).residuals

    numeric = [j for j in roles.instruments if table.kind(j) == "number" and not table.missing([j])]
    curves = [prediction, (prediction - prediction.mean(axis=0)) ** 2] if by_prediction else []
    predictors = Matrix.of(prediction[:, :0], *curves, *table.numbers(numeric)).toarray()
    predictors = net_of_controls(predictors)

    encoder = Encoder.learn(table, roles.second_stage_only, has_constant=True)
    observed = layout.observed(table, sample.generated)
    fixed = layout.plug(list(prediction.T[:, :, None]), observed).fixed
    regressors = net_of_controls(np.hstack([encoder.dense(table), *fixed]))
    names = [*encoder.names, *layout.fixed]

    n_tests = max(predictors.shape[1] * len(names), 1)
    critical = -special.ndtri(_TEST_LEVEL / 2 / n_tests)
    found = []
    for name, regressor in zip(names, regressors.T, strict=True):
        term = Term(Matrix.of(predictors), sample.weights * regressor)
        variance = np.diag(sample.dependence.cross(term, term))
        if ((term.residual @ predictors) ** 2 > critical**2 * variance).any():
            found.append(name)
    return found
