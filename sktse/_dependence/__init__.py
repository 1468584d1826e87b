"""How rows depend on each other: the `Dependence` contract, and its implementations."""

from .clusters import Clusters
from .cov_types import is_serial, read_dependence
from .dependence import MAX_LEVERAGE, Dependence
from .dominant_units import DominantUnits, interpolate
from .freedom import Freedom, RowWeights
from .network_feedback import MAX_EFFECT, NetworkFeedback, propagate
from .term import Term
