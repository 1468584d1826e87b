"""The `SecondStage` contract, and the built-in second stages."""

from .external_problem import ExternalProblem, ScoreFunction, WholeParameters
from .index.absorbed import without_uninformative_levels
from .index.index_problem import not_identified
from .index.index_stage import as_second_stage
from .index.probit import Probit
from .objectives.gmm import GMM
from .objectives.m_estimator import MEstimator
from .objectives.minimum_distance import MinimumDistance
from .objectives.optimise import OUTER_STEP
from .problem import Problem, StageData
from .second_stage import SecondStage
