"""The prediction, in place of the generated column."""

from .._storage import record
from .plug_in import PlugIn, Values


@record("prediction")
class Prediction(PlugIn):
    uses_generated = False

    def columns(self, predicted: Values, observed: Values) -> Values:
        return predicted

    def _describe(self) -> str:
        return "prediction"
