"""The design matrix of a linear or generalised linear first stage."""

from typing import Any, Protocol

import numpy as np
from scipy import sparse
from sklearn.base import clone

from .._checks import listing
from .._columns.encoding import Encoder
from .._columns.table import Table, split_by_density
from .._numerics.basis import Basis
from .._numerics.matrix import Array, Matrix
from .base import StageInput
from .learner import seeded


class Expansion(Protocol):
    names: list[str]

    def transform(self, table: Table) -> Matrix: ...


class Design:
    """[the second stage's controls, a constant if they lack one, the instruments].

    That order makes the controls' span the leading part of the basis, which linear IV needs.
    """

    def __init__(self, inputs: StageInput, fit_intercept: bool) -> None:
        intercept = fit_intercept and inputs.settings.intercept
        table, controls = inputs.table, inputs.controls
        self.controls = Encoder(table, controls, absorb=inputs.absorb, intercept=intercept)
        self.adds_constant = fit_intercept and not self.controls.has_constant
        self.has_constant = fit_intercept or self.controls.has_constant
        self.expansions: list[Expansion] = []
        self.overlaps = False  # whether the expansions repeat the controls by construction

    @property
    def names(self) -> list[str]:
        added = [name for expansion in self.expansions for name in expansion.names]
        return [*self.controls.names, *["intercept"] * self.adds_constant, *added]

    def add_columns(self, table: Table, columns: list[int]) -> None:
        encoder = Encoder(table, columns, has_constant=self.has_constant, digits_are_labels=True)
        self.expansions.append(encoder)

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
        return [names[j] for j in dropped if names[j] != "intercept"]


def build_design(inputs: StageInput, fit_intercept: bool, transformer: Any) -> Design:
    """The columns as they are, or through an unsupervised transformer."""
    design = Design(inputs, fit_intercept)
    if transformer is None:
        design.add_columns(inputs.table, inputs.instruments)
    else:
        # The controls stay in: a transformer that lost one would make the estimate inconsistent.
        design.expansions.append(Transformed(transformer, inputs))
        design.overlaps = True
    return design


class Transformed:
    """The output of the user's transformer, which is fitted without the target."""

    def __init__(self, transformer: Any, inputs: StageInput) -> None:
        self._columns = inputs.features
        raw = inputs.table.select(self._columns).take(inputs.labelled).raw()
        self.transformer = seeded(clone(transformer), inputs.settings.seed)
        width = self.transformer.fit_transform(raw).shape[1]
        try:
            self.names = [str(name) for name in self.transformer.get_feature_names_out()]
        except (AttributeError, ValueError):
            self.names = [f"feature {j}" for j in range(width)]

    def transform(self, table: Table) -> Matrix:
        out = self.transformer.transform(table.select(self._columns).raw())
        blocks = split_by_density(out) if sparse.issparse(out) else [np.asarray(out, dtype=float)]
        if not all(np.isfinite(block.sum()) for block in blocks):
            raise ValueError(
                "The first stage's transformer returned NaN or infinity. Add an imputer to it, "
                "or pass missing='drop'."
            )
        return Matrix.of(*blocks)


def unsupported_rows(matrix: Matrix, labelled: Array, basis: Basis, columns: Array) -> Array:
    """Rows in which `columns`, though redundant among the labelled rows, are not redundant."""
    scale = np.sqrt(np.diag(matrix.cross(matrix, np.ones(len(labelled)))))
    mix = np.zeros(matrix.shape[1])
    mix[columns] = np.sqrt(2 + np.arange(len(columns))) / np.where(scale > 0, scale, 1)[columns]
    values = matrix.dot(mix[:, None])
    gaps = np.abs(values - matrix.dot(basis.to_design(basis.coefficients(values[labelled]))))[:, 0]
    return ~labelled & (gaps > max(1e-7 * np.abs(values).max(), 100 * gaps[labelled].max()))


def check_support(matrix: Matrix, names: list[str], labelled: Array, basis: Basis) -> None:
    """Refuse to predict rows about which the labelled rows say nothing."""
    dropped = np.flatnonzero(~basis.kept)
    if labelled.all() or not len(dropped):
        return
    if count := unsupported_rows(matrix, labelled, basis, dropped).sum():
        culprits = [
            names[j]
            for j in dropped[:50]
            if unsupported_rows(matrix, labelled, basis, np.array([j])).any()
        ]
        raise ValueError(
            f"The first stage cannot predict {count} row(s): there are no labelled rows to "
            f"estimate {listing(culprits or [names[j] for j in dropped])} from. Use fewer knots "
            "or categories, label more rows, or drop those rows."
        )
