"""Generalised linear models, for either stage."""

from .families import LEAST_SQUARES, Family, Logit, NormalBinary, Tweedie
from .index_model import IndexModel, read_index_model
from .newton import Likelihood, separation_error
