"""The contract that every plug-in meets."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from types import MappingProxyType
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator

from .._columns import Columns, Encoder, Roles, Sample, Table, resolve_roles
from .._first_stage import FirstStage, OLSSandwich, StageFit, as_first_stage
from .._numerics import Array
from .._storage import Stored
from .declaration import Declaration
from .users_plug_in import declare

Values = Mapping[str, Array]


class PlugIn(Stored, BaseEstimator):
    """Base class for the ways in which a first stage's predictions enter the second stage.

    Implement any of `columns`, `offset` and `weights`, and pass an instance as `plug_in`. Each is
    called on blocks of rows and draws, so a value may depend on its own row and draw alone; one
    that reads others is refused. `predicted` holds an array of shape (n_rows, n_draws) for each
    generated column, by name. `observed` holds their true values and the `extra_columns`, each of
    shape (n_rows, 1). They are copies, which a method may change in place.

    Attributes
    ----------
    uses_generated : bool
        Set it to False if no method reads a generated column in `observed`. The column may then
        be missing in the second stage's rows, and in `predict`.
    extra_columns : sequence of str
        Other numeric columns of X to put in `observed`. They need no other role.
    acts_as : str or None
        What it is, which decides its route to inference and its checks. It is checked on the fit's
        rows, and refused if it is false.

        - "prediction": its columns are the predictions, under the generated columns' names.
        - "residual": they are the observed columns, and each one's `observed - predicted`.
        - "offset": its offset is the predictions' sum, and no column moves with the draws.
        - "weights": only its weights move with the draws.
        - "linear": its columns and offset are linear in the predictions, and no weight moves.
        - "general": anything else. The draws are valid for every kind.

        With None, the methods are run once on symbols, and it is of the kind that their arithmetic
        proves. Code that symbols cannot follow, such as an `if` on the values, is general, unless
        it returns the very arrays of `predicted`, or only weights move.

    See Also
    --------
    Terms : Takes a formula, and needs no class.

    References
    ----------
    Houndetoungan and Maoude (2024), *Inference for Two-Stage Extremum Estimators*,
    arXiv:2402.05030.
    """

    uses_generated = True
    extra_columns: Sequence[str] = ()
    acts_as: str | None = None
    _declaration = Declaration()  # what is known before the rows are; `_declare` completes it
    _table_names: Mapping[str, str] = MappingProxyType({})  # of its columns, if pyfixest's differ
    _undefined = "gives NaN, infinity or a weight that is not positive"

    def columns(self, predicted: Values, observed: Values) -> Values:
        """The regressors to add, by name.

        In `coef_`, one that has a generated column's name comes before the controls, and any
        other after them.

        Parameters
        ----------
        predicted : dict of ndarray of shape (n_rows, n_draws)
            Draws of each generated column's prediction.
        observed : dict of ndarray of shape (n_rows, 1)
            Their true values, and the `extra_columns`.

        Returns
        -------
        dict of ndarray of shape (n_rows, n_draws) or (n_rows, 1)
        """
        return {}

    def offset(self, predicted: Values, observed: Values) -> Array | None:
        """A term of the second stage's index whose coefficient is 1.

        Parameters
        ----------
        predicted : dict of ndarray of shape (n_rows, n_draws)
            Draws of each generated column's prediction.
        observed : dict of ndarray of shape (n_rows, 1)
            Their true values, and the `extra_columns`.

        Returns
        -------
        ndarray of shape (n_rows, n_draws), or None
        """
        return None

    def weights(self, predicted: Values, observed: Values) -> Array | None:
        """Positive factors for the second stage's row weights.

        Parameters
        ----------
        predicted : dict of ndarray of shape (n_rows, n_draws)
            Draws of each generated column's prediction.
        observed : dict of ndarray of shape (n_rows, 1)
            Their true values, and the `extra_columns`.

        Returns
        -------
        ndarray of shape (n_rows, n_draws), or None
        """
        return None

    def _declare(self, sample: Sample, wants_root: bool = False) -> Declaration:
        """What it is, with these generated columns. A built-in states it."""
        declaration = declare(self, sample, wants_root)
        return replace(declaration, selects=self._declaration.selects)

    def _overrides(self, built_in: type["PlugIn"]) -> bool:
        """Whether it is a subclass that the built-in's declaration may not be true of."""
        methods = ("columns", "offset", "weights", "acts_as")
        return any(getattr(type(self), name) is not getattr(built_in, name) for name in methods)

    def _describe(self) -> str:
        return f"plug-in {self!r}"

    def _first_stage(self, given: Any) -> FirstStage:
        return as_first_stage(OLSSandwich() if given is None else given)

    def _resolve(
        self, table: Table, requested: Mapping[str, Columns], parameters: list[str]
    ) -> tuple[Table, Roles]:
        """Give out the roles, beside the first stage's `parameters`. It may add columns."""
        return resolve_roles(table, {**requested, "plug_in": self.extra_columns})

    def _derive(self, table: Table) -> Table:
        """New rows, with the columns that `_resolve` added."""
        return table

    def _reads(self) -> dict[str, Any]:
        """The other columns of X that its own are made of, with the levels of any category."""
        return dict.fromkeys(self.extra_columns)

    def _adapt(self, sample: Sample) -> None:
        """Learn what it must from the rows that are used, before its columns are listed."""

    def _coded(self, table: Table, generated: list[int]) -> Encoder | None:
        """The generated columns' encoder, if it has a say in their reference level."""
        return None

    def _weightless_rows(self, sample: Sample, first: StageFit) -> Array:
        """The second stage's rows that the fitted first stage leaves no weight.

        It also reports any separation, as only the plug-in knows what that does to the estimate.
        """
        for separation in first.separations:
            separation.report()
        return np.zeros(len(sample.y), dtype=bool)

    def _stands_for(self, column: str) -> str:
        """The generated column that one of `columns` is, or takes the place of, if any."""
        return column

    def _review(self, sample: Sample, prediction: Array, first_stage: FirstStage) -> dict[str, str]:
        """Refuse, warn and set fitted attributes. It returns lines for the summary."""
        return {}

    def _selector(self, table: Table, generated: list[int], y: Table) -> Encoder | None:
        """If it selects: the generated column as 1 in the second stage's rows, and 0 in others."""
        return None

    def _selected(self, selector: Encoder | None, table: Table, known: Array) -> Array:
        """The rows that the second stage is about. A selector is read only in `known` rows."""
        return np.ones(table.n_rows, dtype=bool)
