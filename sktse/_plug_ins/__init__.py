"""From predictions to the second stage's columns: the `PlugIn` contract, and the built-ins."""

from .by_name import as_plug_in
from .checks_by_kind import check_plug_in
from .declaration import Declaration
from .layout import Layout, Regressors, RowSlopes
from .plug_in import PlugIn
from .prediction import Prediction
from .propensity_weights import PropensityWeights
from .terms import Terms
