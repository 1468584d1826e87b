"""The spline first stage."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline

from ..._checks import MAX_COLUMNS, check_integer
from ..._columns import Table
from ..._numerics import Array, Matrix
from ..._storage import record
from ..first_stage import RegressorStage
from ..stage_input import StageInput
from ..stage_traits import StageTraits
from .design import Design

_DENSE_LIMIT = 2**25


class SplineBasis(RegressorStage):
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

    See Also
    --------
    OLSSandwich : Takes any unsupervised transformer.

    References
    ----------
    Newey (1997), *Convergence Rates and Asymptotic Normality for Series Estimators*.
    """

    def __init__(
        self, n_knots: int = 5, degree: int = 3, *, bounds: tuple[float, float] | None = None
    ) -> None:
        self.n_knots = n_knots
        self.degree = degree
        self.bounds = bounds

    def _stage_traits(self) -> StageTraits:
        return StageTraits(can_sweep=True)

    def _least_squares_design(self, inputs: StageInput) -> Design:
        check_integer("n_knots", self.n_knots, 2, MAX_COLUMNS)
        check_integer("degree", self.degree, 0, 10)
        if self.bounds is not None and not (
            np.shape(self.bounds) == (2,) and self.bounds[0] < self.bounds[1]
        ):
            raise ValueError(f"bounds must be a pair (low, high); got {self.bounds!r}.")
        table = inputs.table
        splines = []
        linear = []
        for column in inputs.roles.instruments:
            is_number = table.kind(column) == "number"
            distinct = np.unique(table.values(column) if is_number else np.empty(0))
            if len(distinct) > max(self.degree + 1, 2):
                low, high = (distinct[0], distinct[-1]) if self.bounds is None else self.bounds
                knots = np.linspace(low, high, self.n_knots)
                splines.append(_Spline(column, table.names[column], knots, self.degree))
            else:
                linear.append(column)
        return Design.of(inputs).beside(*splines).with_instruments(table, linear)


@record("spline")
@dataclass(frozen=True)
class _Spline:
    column: int
    name: str
    knots: Array  # evenly spaced
    degree: int

    @property
    def kept(self) -> Array:
        """The splines sum to the intercept. Leaving out a middle one conditions the rest best."""
        size = len(self.knots) + self.degree - 1
        return np.delete(np.arange(size), size // 2)

    @property
    def names(self) -> list[str]:
        peaks = np.interp(self.kept - (self.degree - 1) / 2, range(len(self.knots)), self.knots)
        pairs = zip(self.kept, peaks, strict=True)
        return [f"{self.name} (spline {j}, near {peak:.4g})" for j, peak in pairs]

    def transform(self, table: Table) -> Matrix:
        low, high = self.knots[[0, -1]]
        last = len(self.knots) - 1
        kept = self.kept
        position = np.clip((table.values(self.column) - low) / ((high - low) / last), 0, last)
        steps = np.arange(-self.degree, last + 1 + self.degree, dtype=float)
        # Already in range; `extrapolate` only skips a slow check of that.
        basis = BSpline.design_matrix(position, steps, self.degree, extrapolate=True)
        is_small = table.n_rows * len(kept) <= _DENSE_LIMIT
        return Matrix.of(basis.toarray()[:, kept] if is_small else sparse.csr_array(basis[:, kept]))
