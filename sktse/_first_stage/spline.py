"""The spline first stage."""

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline

from .._checks import MAX_COLUMNS, check_integer
from .._columns.table import Table
from .._numerics.matrix import Array, Matrix
from .base import StageInput
from .design import Design
from .ols import LinearAdapter

_DENSE_LIMIT = 2**25


class SplineBasis(LinearAdapter):
    """Least squares on B-splines of each continuous instrument; other columns enter linearly.

    An instrument is continuous if it is numeric with more than `degree + 1` distinct values.
    Beyond the outer knots, predictions are constant.

    Parameters
    ----------
    n_knots : int, default=5
        Evenly spaced knots, both ends included.
    degree : int, default=3
        The degree of each polynomial piece.
    bounds : (float, float), default=None
        The outer knots. By default, each instrument's range over all rows, labelled or not.

    Attributes
    ----------
    coef_, intercept_, coef_names_
        As in `OLSSandwich`.
    """

    def __init__(
        self, n_knots: int = 5, degree: int = 3, *, bounds: tuple[float, float] | None = None
    ) -> None:
        self.n_knots = n_knots
        self.degree = degree
        self.bounds = bounds

    def _build_design(self, inputs: StageInput) -> Design:
        check_integer("n_knots", self.n_knots, 2, MAX_COLUMNS)
        check_integer("degree", self.degree, 0, 10)
        if self.bounds is not None and not (
            np.shape(self.bounds) == (2,) and self.bounds[0] < self.bounds[1]
        ):
            raise ValueError(f"bounds must be a pair (low, high); got {self.bounds!r}.")
        table, linear = inputs.table, []
        design = Design(inputs, fit_intercept=True)
        for column in inputs.instruments:
            is_number = table.kind(column) == "number"
            distinct = np.unique(_values(table, column) if is_number else np.empty(0))
            if len(distinct) > max(self.degree + 1, 2):
                low, high = (distinct[0], distinct[-1]) if self.bounds is None else self.bounds
                spline = _Spline(column, table.names[column], low, high, self.n_knots, self.degree)
                design.expansions.append(spline)
            else:
                linear.append(column)
        design.add_columns(table, linear)
        return design


class _Spline:
    def __init__(
        self, column: int, name: str, low: float, high: float, n_knots: int, degree: int
    ) -> None:
        self._column, self._degree = column, degree
        self._low, self._spacing = low, (high - low) / (n_knots - 1)
        self._knots = np.arange(-degree, n_knots + degree, dtype=float)
        size = n_knots + degree - 1
        # The splines sum to the intercept. Leaving out a middle one conditions the rest best.
        self._kept = np.delete(np.arange(size), size // 2)
        peaks = np.clip(low + self._spacing * (self._kept - (degree - 1) / 2), low, high)
        self.names = [
            f"{name} (spline {j}, near {peak:.4g})"
            for j, peak in zip(self._kept, peaks, strict=True)
        ]

    def transform(self, table: Table) -> Matrix:
        position = (_values(table, self._column) - self._low) / self._spacing
        position = np.clip(position, 0, self._knots[-1 - self._degree])
        # Already in range; `extrapolate` only skips a slow check of that.
        basis = BSpline.design_matrix(position, self._knots, self._degree, extrapolate=True)
        if table.n_rows * len(self._kept) <= _DENSE_LIMIT:
            return Matrix.of(basis.toarray()[:, self._kept])
        return Matrix.of(sparse.csr_array(basis[:, self._kept]))


def _values(table: Table, column: int) -> Array:
    return Matrix.of(*table.numbers([column])).toarray()[:, 0]
