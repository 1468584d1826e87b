"""What the displays share."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._checks import check_choice
from .._numerics import Array
from .._storage import Stored


class Display(Stored):
    ax_: Any
    figure_: Any

    def _axes(self, ax: Any) -> Any:
        if ax is None:
            try:
                from matplotlib import pyplot
            except ImportError as error:
                raise ImportError("Plots need matplotlib: pip install matplotlib.") from error
            _, ax = pyplot.subplots(layout="constrained")
        self.ax_ = ax
        self.figure_ = ax.figure
        return ax


def plain(text: Any) -> str:
    """A label that matplotlib will not read as a formula."""
    return str(text).replace("$", r"\$")


def choose_term(term: str | int, names: Sequence[str]) -> int:
    if isinstance(term, int) and 0 <= term < len(names):
        return term
    check_choice("term", term, list(names))
    return list(names).index(str(term))


def finite_range(values: Array) -> tuple[float, float]:
    """Axis limits with a margin, which is wider when some interval runs off the plot."""
    finite = values[np.isfinite(values)]
    spread = np.ptp(finite) or max(abs(finite[0]), 1.0)
    margin = spread * (0.06 if np.isfinite(values).all() else 0.4)
    return finite.min() - margin, finite.max() + margin


def add_legend(ax: Any) -> None:
    """Above the axes, where it cannot hide a curve."""
    ax.legend(frameon=False, ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1))
