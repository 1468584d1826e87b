"""The prediction, in place of the generated column."""

from .._columns import Sample
from .._storage import record
from .declaration import Declaration
from .plug_in import PlugIn, Values


@record("prediction")
class Prediction(PlugIn):
    uses_generated = False

    def columns(self, predicted: Values, observed: Values) -> Values:
        return predicted

    def _declare(self, sample: Sample, wants_root: bool = False) -> Declaration:
        return Declaration(kind="prediction", varying=sample.generated_names)

    def _describe(self) -> str:
        return "prediction"
