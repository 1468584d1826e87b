"""The prediction, as the observed column's instrument."""

from .._storage import record
from .plug_in import PlugIn, Values


@record("instrument")
class Instrument(PlugIn):
    uses_generated = False
    _instruments = True

    def columns(self, predicted: Values, observed: Values) -> Values:
        return predicted

    def _describe(self) -> str:
        return "observed column, with the prediction as its instrument"
