"""Which effects are swept out of a fit, and their values afterwards, for `predict`."""

from dataclasses import replace

import numpy as np

from .._checks import MAX_COLUMNS
from .._columns import Sample, has_many_levels
from .._first_stage import FirstStage
from .._inference import Solution, Stages
from .._numerics import Matrix
from .._plug_ins import Layout
from .._solvers import least_squares
from .predictor import Predictor

# So many indicators beside the effects would fill in when swept, and cost more than they save.
_MANY_INDICATORS = 50


def choose_swept(
    sample: Sample, first_stage: FirstStage, layout: Layout, is_exact: bool
) -> tuple[int, ...]:
    """Draws leave swept effects out, so the second stage must absorb their errors whole.

    A route that `is_exact` needs no draws.
    """
    table, roles = sample.table, sample.roles
    if not (roles.absorb or layout.is_offset):
        return ()
    labels = [j for j in roles.instruments + roles.exogenous if table.kind(j) == "category"]
    swept = list(roles.absorb)
    if layout.is_offset and is_exact and not roles.estimates:
        if not (first_stage._is_flexible() or first_stage._is_learner()):
            swept += [j for j in roles.instruments if j in labels]
    elif not layout.sign or (roles.estimates and not is_exact):
        return ()
    if not has_many_levels(table, swept):
        return ()
    levels, others = (
        sum(len(table.levels(j)) for j in columns) for columns in (swept, set(labels) - set(swept))
    )
    stays_sparse = len(swept) == 1 and not roles.clusters and layout.is_prediction and is_exact
    if others > _MANY_INDICATORS and not stays_sparse and levels + others <= MAX_COLUMNS:
        return ()
    return tuple(swept)


def with_effects(predictor: Predictor, stages: Stages, solution: Solution) -> Predictor:
    """Each level's effect is what the coefficients leave of its rows' fit."""
    rows, first, layout = stages.sample.second, stages.first, predictor.layout
    sample, prediction = (
        stages.sample.take(rows),
        first.learned.plain if first.learned else first.prediction,
    )
    table, target, weights = sample.table, sample.y, sample.weights
    if (
        (problem := solution.problem)
        and (swept := problem.swept_effects())
        and not problem.is_linear
    ):
        target, weights = problem.fitted_index(), swept.weights
    varying, fixed, offset, _ = layout.regressors(
        table, prediction[rows], layout.observed(table, sample.generated)
    )
    params = np.column_stack([predictor.plug_in, predictor.debiased])
    left = (target - (0 if offset is None else offset))[:, None] - Matrix.of(varying, fixed).dot(
        params
    )
    if predictor.terms is not None:
        left[:, 0] -= predictor.curve(table)
    effects = least_squares(fixed.select(np.zeros(fixed.shape[1], dtype=bool)), weights)
    plug_in, debiased = np.concatenate([effects.on_design(left), params]).T
    return replace(predictor, plug_in=plug_in, debiased=debiased)
