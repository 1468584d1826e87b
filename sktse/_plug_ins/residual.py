"""A control function: the observed column, and its residual."""

from .._columns import Sample
from .._storage import record
from .declaration import Declaration
from .plug_in import PlugIn, Values


@record("residual")
class Residual(PlugIn):
    def columns(self, predicted: Values, observed: Values) -> Values:
        residuals = {f"{name}_residual": observed[name] - p for name, p in predicted.items()}
        return {name: observed[name] for name in predicted} | residuals

    def _declare(self, sample: Sample, wants_root: bool = False) -> Declaration:
        names = sample.generated_names
        residuals = [f"{name}_residual" for name in names]
        return Declaration(kind="residual", varying=residuals, fixed=names)

    def _describe(self) -> str:
        return "residual"
