"""Plots in scikit-learn's Display style. They need the `plot` extra (matplotlib).

Each display is built by a `from_...` method, which also draws it. It keeps its data, can be
drawn again with `plot(ax)`, and exposes `ax_` and `figure_`.
"""

from .._storage import publish
from ._distribution import DistributionDisplay, StudyDisplay
from ._intervals import IntervalDisplay
from ._path import PathDisplay

__all__ = ["DistributionDisplay", "IntervalDisplay", "PathDisplay", "StudyDisplay"]
publish(globals())
