"""The `FirstStage` contract, and the built-in first stages."""

from .bare_estimators import as_first_stage, cross_fitted
from .controls.false_signal import check_controls
from .controls.gaps import complete_rows, describe_gaps, fill_values, filled
from .controls.shapes import NonlinearTerms
from .draws.own_pull import pull_weights, unit_influence
from .draws.parametric import IndependentSampler, IndexPredictor, InfluenceSampler, ParameterDraws
from .draws.sampler import Draws, Linearised, RowErrors, Sampler, TileSums
from .draws.tiles import TILE_VALUES, sum_over_rows
from .equations import (
    Equation,
    ShownTerms,
    equation_f,
    least_squares_equations,
    least_squares_meats,
)
from .first_stage import FirstStage
from .functions import checked_shape
from .given_draws.alignment import (
    columns_by_name,
    estimate_values,
    in_pandas,
    parameter_names,
    shared_order,
)
from .given_draws.estimated import Estimated
from .given_draws.posterior import Posterior
from .learners.bootstrap import Bootstrap
from .learners.cross_fit import CrossFit, learner_and_folds
from .learners.feed import as_input
from .learners.folds import assign_folds
from .learners.learner import Trainer
from .learners.nested import seeded, text_columns
from .parameter import Parameter
from .regression.design import Design
from .regression.expansions import NeedsTarget
from .regression.glm import GLMSandwich
from .regression.ols import OLSSandwich
from .regression.spline import SplineBasis
from .row_wise import check_row_wise
from .stage_input import LearnedControls, Projection, StageFit, StageInput
from .stage_traits import StageTraits
