"""What a first stage declares of itself, before it is fitted."""

from dataclasses import dataclass

from .._columns import Roles


@dataclass(frozen=True, kw_only=True)
class StageTraits:
    """The defaults are those of a user's own model with finitely many parameters."""

    # It is a model with parameters, and no cross-fitted learner or column of given estimates.
    is_parametric: bool = True
    # It shrinks or selects, and so has a bias that its draws do not show.
    is_learner: bool = False
    # Its prediction may follow a curve in the controls.
    is_flexible: bool = True
    # It is least squares in the absorbed effects, or has no use for them.
    can_sweep: bool = False
    # It is fitted to observed values of the generated columns.
    needs_labels: bool = True
    takes_sparse: bool = True
    takes_nan: bool = False
    # It takes NaN in the controls too, before a second stage that can take learned controls.
    takes_nan_in_controls: bool = False
    # The parameters that take the place of generated columns, if any do.
    parameter_names: tuple[str, ...] = ()

    def complete_columns(self, roles: Roles, missing: str) -> list[int]:
        """The first stage's columns that may hold no missing value."""
        may_have_gaps = roles.instruments if self.takes_nan and missing != "drop" else []
        return [j for j in roles.first_stage if j not in may_have_gaps]
