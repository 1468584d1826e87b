"""A control function: the observed column, and its residual."""

from .._storage import record
from .plug_in import PlugIn, Values


@record("residual")
class Residual(PlugIn):
    def columns(self, predicted: Values, observed: Values) -> Values:
        residuals = {f"{name}_residual": observed[name] - p for name, p in predicted.items()}
        return {name: observed[name] for name in predicted} | residuals

    def _describe(self) -> str:
        return "residual"
