"""Refusing a score that reads other rows than its own.

Draws are evaluated on blocks of the rows, with one copy of a block stacked for each draw. A sum
over a group, a mean, a lag or a rank would then be taken over the wrong rows.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._numerics import Array

# (columns of shape (copies × rows, columns), the rows, weights of shape (copies, rows))
# -> each copy's weighted sum of scores, shape (copies, parameters)
StackedSums = Callable[[Array, Array, Array], Array]

# In standard errors of the scores' sum. It leaves room for a function that iterates to a tolerance.
_TOLERANCE = 1e-3
_MIN_HEIGHT = 16  # the last block can be of one row, and many such are slow


@dataclass
class RowLocality:
    """Tries each kind of block once, before the draws are first evaluated on it."""

    stage_name: str
    sums: StackedSums
    columns: Array
    varying: list[int]  # the columns that differ between draws
    scores: Array  # each row's, at the parameters that `sums` uses
    _can_stack: bool = False
    _can_cut: bool = False

    def check(self, n_rows: int, n_copies: int) -> None:
        """Refuse if the scores would change in a block of this many rows and copies."""
        if n_copies > 1 and not self._can_stack:
            self._require(self._stacking_gap, "copies of the rows are stacked")
            self._can_stack = True
        if n_rows < len(self.columns) and not self._can_cut:
            self._require(
                lambda: self._cutting_gap(max(n_rows, _MIN_HEIGHT)), "the rows are cut into blocks"
            )
            self._can_cut = True

    def _weights(self) -> Array:
        """Irregular ones, so that the rows' changes cannot cancel in their sum."""
        return 1 + np.cos(np.arange(len(self.columns)) ** 2.0) / 2

    def _alone(self, columns: Array) -> Array:
        return self.sums(columns, np.arange(len(columns)), self._weights()[None])[0]

    def _stacking_gap(self) -> Array:
        """The other copy moves each varying column towards its values in other rows."""
        moved = self.columns.copy()
        for j in self.varying:
            column = self.columns[:, j]
            moved[:, j] = 0.8 * column + 0.1 * column[::-1] + 0.1 * column.max()
        rows = np.arange(len(moved))
        weights = np.tile(self._weights(), (2, 1))
        first = self.sums(np.vstack([self.columns, moved]), rows, weights)[0]
        second = self.sums(np.vstack([moved, self.columns]), rows, weights)[1]
        return np.array([first, second]) - self._alone(self.columns)

    def _cutting_gap(self, height: int) -> Array:
        weights = self._weights()
        gap = -self._alone(self.columns)
        for start in range(0, len(weights), height):
            rows = np.arange(start, min(start + height, len(weights)))
            gap += self.sums(self.columns[rows], rows, weights[None, rows])[0]
        return gap

    def _require(self, gap: Callable[[], Array], change: str) -> None:
        try:
            with np.errstate(all="ignore"):
                differences = np.abs(gap())
        except (ValueError, IndexError, KeyError, AssertionError) as error:
            raise self._refusal(f"fails when {change} ({str(error).strip()})") from error
        sizes = np.linalg.norm(self.scores, axis=0)
        # A score that is the same in every row, or undefined in some, has no error to compare with.
        if not (differences <= _TOLERANCE * sizes)[..., np.ptp(self.scores, axis=0) > 0].all():
            raise self._refusal(f"changes when {change}")

    def _refusal(self, finding: str) -> ValueError:
        return ValueError(
            f"The score of {self.stage_name} {finding}, as it is to evaluate the draws. A row's "
            "score may depend on that row of X and y alone: not on sums over groups or risk sets, "
            "means, ranks, lags, or arrays from outside the function. Compute such a value "
            "beforehand, and pass it as a column in second_stage_only. If it depends on the "
            "parameters or a generated column, put each group in one row, or use "
            "simulate_inference, which never stacks or cuts the rows."
        )
