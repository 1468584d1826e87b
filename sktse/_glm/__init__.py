"""Generalised linear models, for either stage."""

from .concentrated import curvatures, fit_index
from .families import LEAST_SQUARES, Family, Logit, NormalBinary, Tweedie
from .index_model import IndexModel, no_logit_penalty, overrides_model, read_index_model
from .newton import Likelihood
from .separation import Escaped, LimitFit, culprits, fit_to_limit, separation_error
from .stored_glm import former_defaults, give_link
