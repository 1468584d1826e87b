"""How an interval narrows with more labels."""

from bisect import bisect_left
from dataclasses import dataclass

import numpy as np

from .._inference import t_bound
from .._numerics import Array
from .._storage import record


@record("label plan")
@dataclass(frozen=True)
class LabelPlan:
    n_labels: int
    n_rows: int
    variance: Array
    from_labels: Array  # the part of it that falls as one over the labels
    df: Array  # of that part

    def width(self, j: int, n_labels: int, level: float) -> float:
        ratio = self.n_labels / n_labels
        from_labels = self.from_labels[j] * ratio
        variance = self.variance[j] - self.from_labels[j] + from_labels
        df = max(self.df[j] / ratio, 1) * (variance / max(from_labels, 1e-12 * variance)) ** 2
        return float(2 * t_bound(0, np.sqrt(variance), df, (1 + level) / 2))

    def needed(self, j: int, width: float, level: float) -> int | None:
        """None if labelling every row would not do."""
        counts = range(1, self.n_rows + 1)
        place = bisect_left(counts, True, key=lambda n: self.width(j, n, level) <= width)
        return counts[place] if place < len(counts) else None
