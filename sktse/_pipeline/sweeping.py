"""Which effects are swept out of a fit, and their values afterwards, for `predict`."""

from dataclasses import replace
from typing import cast

import numpy as np

from .._checks import MAX_COLUMNS
from .._columns import Sample, has_many_levels
from .._first_stage import StageTraits
from .._inference import Solution, Stages
from .._numerics import Array, Effects, Matrix, among
from .._plug_ins import Declaration
from .._solvers import least_squares
from .predictor import Predictor

# So many indicators beside the effects would fill in when swept, and cost more than they save.
_MANY_INDICATORS = 50


def choose_swept(
    sample: Sample, traits: StageTraits, plug_in: Declaration, is_exact: bool
) -> tuple[int, ...]:
    """Draws leave swept effects out, so the second stage must absorb their errors whole.

    A route that `is_exact` needs no draws.
    """
    table = sample.table
    roles = sample.roles
    if not (roles.absorb or plug_in.is_offset):
        return ()
    labels = [j for j in roles.instruments + roles.exogenous if table.kind(j) == "category"]
    swept = list(roles.absorb)
    if plug_in.is_offset and is_exact and not roles.estimates:
        if not (traits.is_flexible or traits.is_learner):
            swept += [j for j in roles.instruments if j in labels]
    elif not plug_in.is_endogenous_regressor or (roles.estimates and not is_exact):
        return ()
    # Under multi-way clusters, indicators would give the draws' covariance negative directions.
    if not (has_many_levels(table, swept) or roles.clusters[1:]):
        return ()
    levels, others = (
        sum(len(table.levels(j)) for j in columns) for columns in (swept, set(labels) - set(swept))
    )
    stays_sparse = len(swept) == 1 and not roles.clusters and plug_in.is_prediction and is_exact
    if others > _MANY_INDICATORS and not stays_sparse and levels + others <= MAX_COLUMNS:
        return ()
    return tuple(swept)


def with_effects(predictor: Predictor, stages: Stages, solution: Solution) -> Predictor:
    """Each level's effect is what the coefficients leave of its rows' fit."""
    rows = stages.sample.second
    first = stages.first
    problem = solution.problem
    sample = stages.sample.take(rows)
    prediction = among(first.learned.plain if first.learned else first.prediction, rows)
    target = sample.y
    weights = sample.weights
    exact = stages.exact
    if problem and (swept := problem.swept_effects()) and not problem.is_linear:
        target = problem.fitted_index()
        weights = swept.weights
        exact = None
    effects, left = _left_over(predictor, sample, prediction, target)
    if exact is not None and len(exact.y):  # a singleton still has an effect
        more, rest = _left_over(predictor, exact, exact.generated, exact.y)
        effects = Effects(
            list(map(np.concatenate, zip(effects.codes, more.codes, strict=True))), effects.sizes
        )
        left = np.vstack([left, rest])
        weights = np.r_[weights, exact.weights]
    solver = least_squares(Matrix.of(left[:, :0]).with_effects(effects), weights)
    plug_in, debiased = np.r_[
        solver.on_design(left), np.c_[predictor.plug_in, predictor.debiased]
    ].T
    return replace(predictor, plug_in=plug_in, debiased=debiased)


def _left_over(
    predictor: Predictor, sample: Sample, prediction: Array, target: Array
) -> tuple[Effects, Array]:
    """Of the target, by the plug-in estimate and by the debiased one."""
    table = sample.table
    layout = predictor.layout
    varying, fixed, offset, _ = layout.regressors(
        table, prediction, layout.observed(table, sample.generated)
    )
    params = np.c_[predictor.plug_in, predictor.debiased]
    left = Matrix.of(varying, fixed).dot(-params)
    left += (target if offset is None else target - offset)[:, None]
    if predictor.terms is not None:
        left[:, 0] -= predictor.curve(table)
    return cast(Effects, fixed.effects), left
