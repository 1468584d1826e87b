"""The prediction, as the observed column's instrument."""

from dataclasses import replace

from .._columns import Sample
from .._storage import record
from .declaration import Declaration
from .plug_in import PlugIn, Values


@record("instrument")
class Instrument(PlugIn):
    uses_generated = False
    _declaration = Declaration(kind="prediction", instruments=True)

    def columns(self, predicted: Values, observed: Values) -> Values:
        return predicted

    def _declare(self, sample: Sample, wants_root: bool = False) -> Declaration:
        return replace(self._declaration, varying=sample.generated_names)

    def _describe(self) -> str:
        return "observed column, with the prediction as its instrument"
