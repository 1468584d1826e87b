"""The prediction, taken off y: imputation for difference-in-differences, or residual outcomes."""

from .._columns import Sample
from .._numerics import Array
from .._storage import record
from .declaration import Declaration
from .offset_checks import check_regressors
from .plug_in import PlugIn, Values


@record("offset")
class Offset(PlugIn):
    uses_generated = False

    def offset(self, predicted: Values, observed: Values) -> Array:
        first, *others = predicted.values()
        return sum(others, first)

    def _adapt(self, sample: Sample) -> None:
        """An intercept alone is taken for a slip, unless a formula or a class spells it out."""
        if not sample.roles.exogenous:
            check_regressors(sample)

    def _declare(self, sample: Sample, wants_root: bool = False) -> Declaration:
        return Declaration(kind="offset", has_offset=True)

    def _describe(self) -> str:
        return "columns, with the prediction as an offset"
