"""What a route can ask of the stages, each in words that an error and the manual quote."""

from collections.abc import Callable
from typing import NamedTuple

from .stages import Stages


class Condition(NamedTuple):
    words: str  # what follows "it needs"
    holds: Callable[[Stages], object]


def _is_observed(stages: Stages) -> bool:
    return bool((stages.sample.first & stages.sample.second).all())


def _is_partly_observed(stages: Stages) -> bool:
    labelled = stages.sample.first[stages.sample.second]
    return bool(labelled.any() and not labelled.all())


def _shares_rows_and_controls(stages: Stages) -> bool:
    projection = stages.first.projection
    if projection is None or projection.controls.names != stages.layout.exogenous.names:
        return False
    return _is_observed(stages)


def _is_offset_alone(stages: Stages) -> bool:
    return not stages.layout.varying and stages.problem.data.regressors.weights is None


# The second stage
LEAST_SQUARES = Condition(
    "least squares as the second stage", lambda stages: stages.second._is_least_squares
)
NO_SECOND_STAGE_ONLY = Condition(
    "no `second_stage_only`", lambda stages: not stages.sample.roles.second_stage_only
)

# The plug-in
PREDICTION = Condition("the prediction plugged in", lambda stages: stages.layout.is_prediction)
RESIDUAL = Condition("the residual plugged in", lambda stages: stages.layout.is_residual)
PREDICTION_OR_RESIDUAL = Condition(
    "the prediction or the residual plugged in",
    lambda stages: stages.layout.is_prediction or stages.layout.is_residual,
)
INSTRUMENT = Condition(
    '`plug_in="instrument"`', lambda stages: stages.layout.plug_in._declaration.instruments
)
OFFSET_ALONE = Condition("an offset as the only plug-in", _is_offset_alone)
WEIGHTS_ALONE = Condition("weights as the only plug-in", lambda stages: stages.layout.is_weights)
MOVING_COLUMNS = Condition("a plugged-in regressor", lambda stages: stages.layout.varying)
LINEAR_TERMS = Condition(
    "terms that are linear in the predictions",
    lambda stages: stages.problem.data.slopes is not None,
)

# The first stage. It has a `projection` if it is one least-squares regression, and `n_parameters`
# if this package fitted its parameters to the rows.
BY_INSTRUMENTS = Condition(
    "a first stage that predicts from instruments", lambda stages: stages.sample.by_instruments
)
LEAST_SQUARES_FIRST = Condition(
    "a least-squares first stage", lambda stages: stages.first.projection
)
SAME_ROWS_AND_CONTROLS = Condition(
    "a least-squares first stage on the same rows and controls", _shares_rows_and_controls
)
FITTED_FIRST_STAGE = Condition(
    "a first stage other than `Bootstrap` or `Posterior`",
    lambda stages: stages.first.projection or stages.first.n_parameters,
)
NONLINEAR_FIRST_STAGE = Condition(
    "a GLM, a list or your own model as the first stage",
    lambda stages: stages.first.projection is None and stages.first.n_parameters,
)
KNOWN_INFLUENCE = Condition(
    "a first stage with an influence function", lambda stages: stages.first.sampler.linearised()
)
KNOWN_ROW_ERRORS = Condition(
    "`Estimated` columns with a standard error in each row",
    lambda stages: stages.first.sampler.row_errors(),
)
INDEPENDENT_DRAWS = Condition(
    "a first stage whose draws assume independent stages",
    lambda stages: stages.first.sampler.assumes_independence,
)
NOT_RESAMPLED = Condition(
    "a first stage other than `Bootstrap`", lambda stages: not stages.first.sampler.resamples_rows
)

# The rows
OBSERVED = Condition("y and the generated column in every row", _is_observed)
PARTLY_OBSERVED = Condition(
    'a generated column that only some of y\'s rows have, with `missing="by_stage"`',
    _is_partly_observed,
)
