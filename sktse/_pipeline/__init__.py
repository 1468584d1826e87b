"""The steps of a fit, in order, which every model shares."""

from .model import Model
from .rows import settle_rows
from .staged_estimator import StagedEstimator
