"""Intervals across coefficients or models."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from .._report import final_model
from ._base import Display, add_legend, choose_term, finite_range, plain


class IntervalDisplay(Display):
    """Debiased estimates with their intervals, beside the plug-in estimates.

    An unbounded interval ends in arrows.

    Parameters
    ----------
    frame : DataFrame
        One row a line of the plot, labelled by its index, with the columns coef, debiased_coef,
        lower and upper of `Summary.to_frame`.
    xlabel : str
        The axis label.
    """

    def __init__(self, frame: pd.DataFrame, xlabel: str = "Coefficient") -> None:
        self.frame = frame
        self.xlabel = xlabel

    @classmethod
    def from_estimator(
        cls, estimator: Any, terms: Sequence[str | int] | None = None, *, ax: Any = None
    ) -> Self:
        """Plot a fitted model's coefficients.

        Parameters
        ----------
        estimator : sktse estimator
            Fitted; alone, or in a pipeline or search.
        terms : list of str or int, default=None
            By default, all.
        ax : matplotlib Axes, default=None
            By default, those of a new figure.

        Returns
        -------
        IntervalDisplay
        """
        model = final_model(estimator)
        frame = model.summary().to_frame()
        names = model.coef_names_
        terms = [terms] if isinstance(terms, str | int) else terms
        rows = range(len(names)) if terms is None else [choose_term(t, names) for t in terms]
        return cls(frame.iloc[rows]).plot(ax)

    @classmethod
    def from_estimators(
        cls, estimators: Mapping[str, Any], term: str | int = 0, *, ax: Any = None
    ) -> Self:
        """Plot one term across fitted models.

        Parameters
        ----------
        estimators : dict
            Fitted models, by label.
        term : str or int, default=0
            The coefficient, by name or position.
        ax : matplotlib Axes, default=None
            By default, those of a new figure.

        Returns
        -------
        IntervalDisplay
        """
        frames = [final_model(estimator).summary().to_frame() for estimator in estimators.values()]
        rows = [frame.iloc[choose_term(term, frame.index)] for frame in frames]
        return cls(pd.DataFrame(rows, index=list(estimators)), rows[0].name).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw the intervals, the first at the top.

        Parameters
        ----------
        ax : matplotlib Axes, default=None
            By default, those of a new figure.

        Returns
        -------
        self
        """
        ax = self._axes(ax)
        frame = self.frame
        rows = np.arange(len(self.frame))
        limits = finite_range(frame[["coef", "debiased_coef", "lower", "upper"]].to_numpy())
        inset = np.add(limits, np.diff(limits) * [0.02, -0.02])
        self.lines_ = ax.hlines(rows, *(frame[end].clip(*inset) for end in ("lower", "upper")))
        for end, edge, arrow in zip(("lower", "upper"), inset, "<>", strict=True):
            open_rows = rows[np.isinf(frame[end])]
            ax.plot(np.full(len(open_rows), edge), open_rows, arrow, color="C0")
        ax.plot(frame["debiased_coef"], rows, "o", color="C0", label="Debiased, with its interval")
        ax.plot(frame["coef"], rows, "x", color="C1", label="Plug-in")
        if limits[0] < 0 < limits[1]:
            ax.axvline(0, color="0.8", linewidth=1, zorder=0)
        ax.set_yticks(rows, [plain(label) for label in frame.index])
        ax.set(xlim=limits, ylim=(len(rows) - 0.5, -0.5), xlabel=plain(self.xlabel))
        add_legend(ax)
        return self
