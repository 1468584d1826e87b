"""What the controls and the terms found so far span, and what they leave of some targets."""

import numpy as np

from ..._columns import Sample
from ..._numerics import Array, Matrix, whitener
from ..._solvers import least_squares
from .shapes import Shape

NEGLIGIBLE = 1e-5  # of a standardised term's variance
ONE_UNIT = 0.9  # the share of a row or cluster past which a term fits it alone


class Span:
    """Vectors are rows here, and carry the roots of the weights."""

    def __init__(
        self, columns: Array, linear: Matrix, sample: Sample, targets: Array, *, n_leading: int
    ) -> None:
        self.columns = columns
        self.root = np.sqrt(sample.weights / sample.weights.mean())
        self.solver = least_squares(linear, sample.weights)
        self.n_leading = n_leading
        self.units, self.n_units = sample.dependence.units(len(columns))
        self.spare = np.maximum(1 - self.solver.leverage, 1e-9)  # what each row's residual keeps
        lines = self.root * np.vstack([np.ones(len(columns)), (columns - columns.mean(axis=0)).T])
        factor, free = whitener(lines @ lines.T)
        self.basis = factor[free] @ lines  # orthonormal: the lines, then the terms
        self.n_lines = len(self.basis)
        self.residuals = self._net(self.root * targets.T)

    @property
    def absorbs(self) -> bool:
        """Whether the controls span more than `basis` does."""
        return self.solver.n_parameters > self.n_lines

    def blocks(self) -> list[Array]:
        """The maps that whiten the leading `residuals`, and the others given those."""
        factor, free = whitener(self.residuals @ self.residuals.T / len(self.root))
        parts = slice(self.n_leading), slice(self.n_leading, None)
        return [factor[rows][free[rows]] for rows in parts if free[rows].any()]

    def beyond(self, terms: list[list[Shape]]) -> tuple[list[list[Shape]], Array]:
        """Those of some terms that add to the span, and an orthonormal basis of what they add."""
        values = {shape: shape(self.columns) for shape in {s for term in terms for s in term}}
        rows = [np.prod([self.root, *(values[s] for s in term)], axis=0) for term in terms]
        vectors = self._net(np.reshape(rows, (len(terms), len(self.root))))
        factor, _ = whitener(vectors @ vectors.T)
        free = (np.diag(factor) > 0) & (np.diag(factor) ** 2 * NEGLIGIBLE * len(self.root) < 1)
        if not free.all():
            vectors = vectors[free]
            factor, _ = whitener(vectors @ vectors.T)
        return [term for term, kept in zip(terms, free, strict=True) if kept], factor @ vectors

    def isolates_a_row(self, vectors: Array) -> bool:
        return bool(((vectors**2).sum(axis=0) > ONE_UNIT * self.spare).any())

    def add(self, vectors: Array) -> None:
        self.residuals = self.residuals - self.residuals @ vectors.T @ vectors
        self.spare = np.maximum(self.spare - (vectors**2).sum(axis=0), 1e-9)
        self.basis = np.vstack([self.basis, vectors])

    def _net(self, rows: Array) -> Array:
        if self.absorbs:
            rows = self.root * self.solver.residuals((rows / self.root).T).T
        return rows - rows @ self.basis.T @ self.basis
