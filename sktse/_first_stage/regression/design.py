"""The design matrix of a linear or generalised linear first stage."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from ..._checks import listing
from ..._columns import Encoder, Table
from ..._glm import LEAST_SQUARES, Family
from ..._numerics import Array, Matrix
from ..._solvers import Solver
from ..._storage import record
from ..stage_input import StageInput
from .expansions import Transformed


@record("design")
@dataclass(frozen=True)
class Design:
    """[the second stage's controls, a constant if they lack one, the instruments].

    That order makes the controls' span the leading part of the basis, which linear IV needs.
    """

    controls: Encoder
    adds_constant: bool
    expansions: list[Any] = field(default_factory=list)  # with `names` and `transform(table)`
    overlaps: bool = False  # whether the expansions repeat the controls by construction

    @classmethod
    def of(cls, inputs: StageInput, fit_intercept: bool = True) -> Self:
        roles, intercept = inputs.roles, fit_intercept and inputs.has_intercept
        controls = Encoder.learn(
            inputs.table, roles.controls, absorb=roles.absorb, intercept=intercept
        )
        return cls(controls, fit_intercept and not controls.has_constant)

    def expanded(self, inputs: StageInput, transformer: Any) -> Self:
        """With the instruments as they are, or through an unsupervised transformer."""
        if transformer is None:
            return self.with_instruments(inputs.table, inputs.roles.instruments)
        # The controls stay in: a transformer that lost one would make the estimate inconsistent.
        return self.beside(Transformed.of(transformer, inputs))

    @property
    def names(self) -> list[str]:
        added = [name for expansion in self.expansions for name in expansion.names]
        return [*self.controls.names, *["intercept"] * self.adds_constant, *added]

    def beside(self, *expansions: Any, overlaps: bool = True) -> Self:
        return replace(self, expansions=[*self.expansions, *expansions], overlaps=overlaps)

    def with_instruments(self, table: Table, columns: list[int]) -> Self:
        constant = self.adds_constant or self.controls.has_constant
        encoder = Encoder.learn(table, columns, has_constant=constant, digits_are_labels=True)
        return self.beside(encoder, overlaps=False)

    def transform(self, table: Table, *extra: Array) -> Matrix:
        constant = np.ones((table.n_rows, int(self.adds_constant)))
        added = [expansion.transform(table) for expansion in self.expansions]
        return Matrix.of(self.controls.transform(table), constant, *added, *extra)

    def split(self, coefficients: Array) -> tuple[Array, Any, Array]:
        """Slopes, intercept and the slopes' names, in scikit-learn's shapes."""
        slope = np.ones(len(coefficients), dtype=bool)
        slope[: int(self.controls.intercept)] = False
        slope[len(self.controls.names) :][: int(self.adds_constant)] = False
        slopes, intercept = coefficients[slope].T, coefficients[~slope].sum(axis=0)
        names = np.array(self.names, dtype=object)[slope]
        return (slopes[0], intercept[0], names) if len(slopes) == 1 else (slopes, intercept, names)

    def redundant(self, kept: Array, names: list[str]) -> list[str]:
        """The dropped columns that the user would want to hear of."""
        dropped = np.flatnonzero(~kept[: len(self.controls.names)] if self.overlaps else ~kept)
        return [
            names[j] for j in dropped if j >= self.controls.n_leading and names[j] != "intercept"
        ]


@record("fitted index")
@dataclass(frozen=True)
class FittedIndex:
    design: Design
    coefficients: Array
    family: Family = LEAST_SQUARES

    def predict(self, table: Table) -> Array:
        return self.family.mean(self.design.transform(table).dot(self.coefficients))


def unsupported_rows(matrix: Matrix, labelled: Array, solver: Solver, columns: Array) -> Array:
    """Rows in which `columns`, though redundant among the labelled rows, are not redundant."""
    scale = np.sqrt(np.diag(matrix.cross(matrix, np.ones(len(labelled)))))
    mix = np.zeros(matrix.shape[1])
    mix[columns] = np.sqrt(2 + np.arange(len(columns))) / np.where(scale > 0, scale, 1)[columns]
    values = matrix.dot(mix[:, None])
    gaps = np.abs(values - matrix.dot(solver.to_design(solver.coefficients(values[labelled]))))[
        :, 0
    ]
    return ~labelled & (gaps > max(1e-7 * np.abs(values).max(), 100 * gaps[labelled].max()))


def check_support(matrix: Matrix, names: list[str], inputs: StageInput, solver: Solver) -> None:
    """Refuse to predict rows about which the labelled rows say nothing."""
    labelled, dropped = inputs.first, np.flatnonzero(~solver.kept)
    if labelled.all() or not len(dropped):
        return
    if count := unsupported_rows(matrix, labelled, solver, dropped).sum():
        culprits = [
            names[j]
            for j in dropped[:50]
            if unsupported_rows(matrix, labelled, solver, np.array([j])).any()
        ]
        terms = listing(culprits or [names[j] for j in dropped])
        reason = (
            f"there are no labelled rows to estimate {terms} from. Use fewer knots or categories, "
            "label more rows, or drop those rows."
            if inputs.by_instruments
            else f"{listing(inputs.generated_names)} is missing in every row that could estimate "
            f"{terms}, as it is for a unit that is always treated, or a period in which all are. "
            "Drop those rows."
        )
        raise ValueError(f"The first stage cannot predict {count} row(s): {reason}")
