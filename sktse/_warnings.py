"""The named warnings."""

import sys
import warnings
from pathlib import Path
from types import FrameType


class TwoStageWarning(UserWarning):
    """Base class of every warning that sktse raises."""


class WeakIdentificationWarning(TwoStageWarning):
    """The first stage carries too little signal for a trustworthy, bounded interval."""


class ExclusionWarning(TwoStageWarning):
    """The two-stage fit disagrees with the fit on the labelled rows alone."""


class FirstStageWarning(TwoStageWarning):
    """The first stage breaks an assumption that its adapter needs."""


class SecondStageWarning(TwoStageWarning):
    """The second stage has a bias of its own, such as a penalty, that is not corrected."""


class FewClustersWarning(TwoStageWarning):
    """There are too few clusters for the interval to be reliable."""


class SimulationWarning(TwoStageWarning):
    """Some draws were unusable, or a few of them dominate the bias estimate."""


class DataWarning(TwoStageWarning):
    """Rows or columns were dropped, or a column was read in a way worth checking."""


def warn(message: str, category: type[Warning]) -> None:
    """Warn, pointing at the first line outside this package."""
    package = str(Path(__file__).parent)
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
