"""The steps of a fit, in order, which every model shares."""

from .by_formula import apply_formula, outcome_of, without_intercept
from .marginal_effects import Contrast, MarginalEffects
from .model import Model
from .predictor import Predictor
from .rows import settle_rows
from .staged_estimator import StagedEstimator
from .variables import variables, with_variables
