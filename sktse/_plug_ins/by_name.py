"""The plug-ins that a string can ask for."""

from sklearn.base import clone

from .._checks import check_choice
from .instrument import Instrument
from .mills import Mills
from .offset import Offset
from .plug_in import PlugIn
from .prediction import Prediction
from .residual import Residual

_NAMED = {
    "prediction": Prediction,
    "residual": Residual,
    "mills": Mills,
    "instrument": Instrument,
    "offset": Offset,
}


def as_plug_in(plug_in: str | PlugIn) -> PlugIn:
    if isinstance(plug_in, PlugIn):
        return clone(plug_in)
    if isinstance(plug_in, str) and "+" in plug_in:
        raise ValueError(f"For a formula, pass plug_in=Terms({plug_in!r}).")
    check_choice("plug_in", plug_in, list(_NAMED))
    return _NAMED[plug_in]()
