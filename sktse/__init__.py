"""Debiased estimates and valid intervals for two-stage estimators.

The public API is what this module, `sktse.datasets`, `sktse.plots` and `sktse.study` export.
"""

from . import datasets, plots, study
from ._external import TwoStageResult, simulate_inference
from ._first_stage import (
    Bootstrap,
    CrossFit,
    Estimated,
    FirstStage,
    GLMSandwich,
    OLSSandwich,
    Parameter,
    Posterior,
    SplineBasis,
)
from ._inference import Diagnostics, SimulatedCDF
from ._joint import JointFit
from ._labels import PredictionPowered
from ._models import CopulaGarch, PeerEffects
from ._plug_ins import PlugIn, PropensityWeights, Terms
from ._report import Summary, WaldTest, latex_table
from ._second_stage import GMM, MEstimator, MinimumDistance, Probit, SecondStage
from ._selection import first_stage_path, first_stage_score
from ._storage import publish, restore_old_paths
from ._two_stage import SimulatedTwoStage
from ._warnings import (
    DataWarning,
    ExclusionWarning,
    FewClustersWarning,
    FirstStageWarning,
    LabelWarning,
    PersistenceWarning,
    SecondStageWarning,
    SimulationWarning,
    TwoStageWarning,
    WeakIdentificationWarning,
)

__version__ = "0.4.0"

__all__ = [
    "GMM",
    "Bootstrap",
    "CopulaGarch",
    "CrossFit",
    "DataWarning",
    "Diagnostics",
    "Estimated",
    "ExclusionWarning",
    "FewClustersWarning",
    "FirstStage",
    "FirstStageWarning",
    "GLMSandwich",
    "JointFit",
    "LabelWarning",
    "MEstimator",
    "MinimumDistance",
    "OLSSandwich",
    "Parameter",
    "PeerEffects",
    "PersistenceWarning",
    "PlugIn",
    "Posterior",
    "PredictionPowered",
    "Probit",
    "PropensityWeights",
    "SecondStage",
    "SecondStageWarning",
    "SimulatedCDF",
    "SimulatedTwoStage",
    "SimulationWarning",
    "SplineBasis",
    "Summary",
    "Terms",
    "TwoStageResult",
    "TwoStageWarning",
    "WaldTest",
    "WeakIdentificationWarning",
    "datasets",
    "first_stage_path",
    "first_stage_score",
    "latex_table",
    "plots",
    "simulate_inference",
    "study",
]
publish(globals())
restore_old_paths()
