"""Debiased estimates and valid intervals for two-stage estimators.

The public API is what this module, `sktse.datasets`, `sktse.plots` and `sktse.study` export.
"""

from . import datasets, plots, study
from ._external import TwoStageResult, simulate_inference
from ._first_stage.bootstrap import Bootstrap
from ._first_stage.cross_fit import CrossFit
from ._first_stage.custom import FirstStage
from ._first_stage.glm import GLMSandwich
from ._first_stage.ols import OLSSandwich
from ._first_stage.posterior import Posterior
from ._first_stage.spline import SplineBasis
from ._inference.distribution import SimulatedCDF
from ._inference.estimates import Diagnostics
from ._models.copula_garch import CopulaGarch
from ._models.peer_effects import PeerEffects
from ._report.results import WaldTest
from ._report.summary import Summary
from ._second_stage.custom import SecondStage
from ._second_stage.gmm import GMM
from ._second_stage.m_estimator import MEstimator
from ._second_stage.minimum_distance import MinimumDistance
from ._second_stage.probit import Probit
from ._selection import first_stage_path, first_stage_score
from ._two_stage import SimulatedTwoStage
from ._warnings import (
    DataWarning,
    ExclusionWarning,
    FewClustersWarning,
    FirstStageWarning,
    SecondStageWarning,
    SimulationWarning,
    TwoStageWarning,
    WeakIdentificationWarning,
)

__version__ = "0.1.0"

__all__ = [
    "GMM",
    "Bootstrap",
    "CopulaGarch",
    "CrossFit",
    "DataWarning",
    "Diagnostics",
    "ExclusionWarning",
    "FewClustersWarning",
    "FirstStage",
    "FirstStageWarning",
    "GLMSandwich",
    "MEstimator",
    "MinimumDistance",
    "OLSSandwich",
    "PeerEffects",
    "Posterior",
    "Probit",
    "SecondStage",
    "SecondStageWarning",
    "SimulatedCDF",
    "SimulatedTwoStage",
    "SimulationWarning",
    "SplineBasis",
    "Summary",
    "TwoStageResult",
    "TwoStageWarning",
    "WaldTest",
    "WeakIdentificationWarning",
    "datasets",
    "first_stage_path",
    "first_stage_score",
    "plots",
    "simulate_inference",
    "study",
]
