"""The design matrix of a linear or generalised linear first stage."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import compress
from typing import Any, Self

import numpy as np

from ..._checks import listing
from ..._columns import Encoder, Table
from ..._glm import LEAST_SQUARES, Family
from ..._numerics import Array, Matrix
from ..._solvers import Solver
from ..._storage import record
from ..draws.parametric import IndexPredictor
from ..equations import ShownTerms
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
        roles = inputs.roles
        intercept = fit_intercept and inputs.has_intercept
        controls = Encoder.learn(
            inputs.table,
            roles.controls,
            absorb=roles.absorb,
            intercept=intercept,
            sweep=bool(set(roles.absorb) & set(inputs.swept)),
        )
        return cls(controls, fit_intercept and not controls.has_constant)

    def expanded(self, inputs: StageInput, transformer: Any) -> Self:
        """With the instruments as they are, or through an unsupervised transformer."""
        if transformer is None:
            return self.with_instruments(inputs.table, inputs.roles.instruments, inputs.swept)
        # The controls stay in: a transformer that lost one would make the estimate inconsistent.
        return self.beside(Transformed.of(transformer, inputs))

    @property
    def names(self) -> list[str]:
        added = [name for expansion in self.expansions for name in expansion.names]
        return [*self.controls.names, *["intercept"] * self.adds_constant, *added]

    def beside(self, *expansions: Any, overlaps: bool = True) -> Self:
        return replace(self, expansions=[*self.expansions, *expansions], overlaps=overlaps)

    def with_instruments(self, table: Table, columns: list[int], swept: Sequence[int] = ()) -> Self:
        constant = self.adds_constant or self.controls.has_constant
        effects = [j for j in columns if j in swept]
        encoder = Encoder.learn(
            table,
            [j for j in columns if j not in swept],
            absorb=effects,
            has_constant=constant,
            digits_are_labels=True,
            sweep=True,
        )
        return self.beside(encoder, overlaps=False)

    def transform(self, table: Table, *extra: Array) -> Matrix:
        constant = np.ones((table.n_rows, int(self.adds_constant)))
        added = [expansion.transform(table) for expansion in self.expansions]
        return Matrix.of(self.controls.transform(table), constant, *added, *extra)

    def split(self, coefficients: Array) -> tuple[Array, Any]:
        """Slopes and intercept, in scikit-learn's shapes. Swept effects show as indicators."""
        on_effects, coefficients = np.split(coefficients, [len(coefficients) - len(self.names)])
        slopes = coefficients[self._is_slope]
        intercept = coefficients[~self._is_slope].sum(axis=0)
        for encoder in self._sweeping:
            level, own, on_effects = encoder.rebased(on_effects)
            slopes = np.concatenate([own, slopes] if encoder is self.controls else [slopes, own])
            intercept = intercept + level
        return (slopes[:, 0], intercept[0]) if slopes.shape[1] == 1 else (slopes.T, intercept)

    def slope_names(self, table_names: list[str]) -> Array:
        names = list(compress(self.names, self._is_slope))
        for encoder in self._sweeping:
            own = encoder.swept_names(table_names)
            names = own + names if encoder is self.controls else names + own
        return np.array(names, dtype=object)

    @property
    def _is_slope(self) -> Array:
        slope = np.ones(len(self.names), dtype=bool)
        slope[: int(self.controls.intercept)] = False
        slope[len(self.controls.names) :][: int(self.adds_constant)] = False
        return slope

    @property
    def _sweeping(self) -> list[Encoder]:
        parts = [self.controls, *self.expansions]
        return [part for part in parts if isinstance(part, Encoder) and part.swept]

    def shown(self, kept: Array, names: list[str]) -> ShownTerms:
        return ShownTerms.of(names, self.controls, self.adds_constant, kept)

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
    table_names: list[str] = field(default_factory=list)

    def predict(self, table: Table) -> Array:
        return self.family.mean(self.design.transform(table).dot(self.coefficients))

    def slopes(self, table: Table) -> list[Matrix]:
        """Of each column's prediction, in its coefficients."""
        predictor = IndexPredictor(self.design.transform(table), self.family)
        return predictor.slopes(self.coefficients.T.ravel())


def unsupported_rows(matrix: Matrix, labelled: Array, solver: Solver, columns: Array) -> Array:
    """Rows in which `columns`, though redundant among the labelled rows, are not redundant."""
    scale = np.sqrt(np.diag(matrix.cross(matrix, np.ones(len(labelled)))))
    mix = np.zeros(matrix.shape[1])
    mix[columns] = np.sqrt(2 + np.arange(len(columns))) / np.where(scale > 0, scale, 1)[columns]
    values = matrix.dot(mix[:, None])
    gaps = np.abs(values - matrix.dot(solver.on_design(values[labelled])))[:, 0]
    return ~labelled & (gaps > max(1e-7 * np.abs(values).max(), 100 * gaps[labelled].max()))


def check_support(matrix: Matrix, names: list[str], inputs: StageInput, solver: Solver) -> None:
    """Refuse to predict rows about which the labelled rows say nothing."""
    labelled = inputs.first
    dropped = np.flatnonzero(~solver.kept)
    if labelled.all():
        return
    for column in inputs.swept:
        codes, levels = inputs.table.categories(column)
        if (unseen := np.bincount(codes, labelled)[codes] == 0).any():
            name = inputs.table.names[column]
            raise _unsupported(
                inputs, unseen, [f"{name}_{v}" for v in levels[np.unique(codes[unseen])]]
            )
    if matrix.effects is not None:  # levels that only unlabelled rows link
        values = matrix.effects.dot(np.cos(np.arange(matrix.effects.width))[:, None])
        if (
            unseen := np.abs(values - matrix.dot(solver.on_design(values[labelled])))[:, 0] > 1e-5
        ).any():
            raise _unsupported(inputs, unseen, [inputs.table.names[j] for j in inputs.swept])
    if not len(dropped):
        return
    if (rows := unsupported_rows(matrix, labelled, solver, dropped)).any():
        culprits = [
            names[j]
            for j in dropped[:50]
            if unsupported_rows(matrix, labelled, solver, np.array([j])).any()
        ]
        raise _unsupported(inputs, rows, culprits or [names[j] for j in dropped])


def _unsupported(inputs: StageInput, rows: Array, names: list[str]) -> ValueError:
    terms = listing(names)
    reason = (
        f"there are no labelled rows to estimate {terms} from. Use fewer knots or categories, "
        "label more rows, or drop those rows."
        if inputs.by_instruments
        else f"{listing(inputs.generated_names)} is missing in every row that could estimate "
        f"{terms}, as it is for a unit that is always treated, or a period in which all are. "
        "Drop those rows."
    )
    return ValueError(f"The first stage cannot predict {rows.sum()} row(s): {reason}")
