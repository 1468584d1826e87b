"""The estimate along first-stage complexity."""

from typing import Any, Self

import numpy as np
import pandas as pd

from .._selection import first_stage_path
from ._base import Display, add_legend, choose_term, finite_range, plain


class PathDisplay(Display):
    """One term's estimates and interval at each value of a parameter.

    Parameters
    ----------
    path : DataFrame
        The result of `first_stage_path`.
    term : str or int, default=0
        The term to plot.
    xlabel : str
        The axis label.
    """

    def __init__(self, path: pd.DataFrame, term: str | int = 0, xlabel: str = "Value") -> None:
        self.path = path
        self.term = term
        self.xlabel = xlabel

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        y: Any = None,
        *,
        term: str | int = 0,
        ax: Any = None,
        **options: Any,
    ) -> Self:
        """Compute the path and plot it.

        Parameters
        ----------
        estimator : SimulatedTwoStage
            It is cloned.
        X, y : array-like
            As for `fit`.
        term : str or int, default=0
            The coefficient, by name or position.
        ax : matplotlib Axes, default=None
            By default, those of a new figure.
        **options
            For `first_stage_path`: `param_name`, `param_range` and the rest.

        Returns
        -------
        PathDisplay
        """
        return cls(first_stage_path(estimator, X, y, **options), term, options["param_name"]).plot(
            ax
        )

    def plot(self, ax: Any = None) -> Self:
        """Draw the values evenly spaced. With scores, a dotted line marks the best.

        Parameters
        ----------
        ax : matplotlib Axes, default=None
            By default, those of a new figure.

        Returns
        -------
        self
        """
        terms = list(self.path["term"].unique())
        name = terms[choose_term(self.term, terms)]
        ax = self._axes(ax)
        frame = self.path[self.path["term"] == name]
        steps = np.arange(len(frame))
        limits = finite_range(frame[["coef", "debiased_coef", "lower", "upper"]].to_numpy())
        ends = (frame[end].clip(*limits) for end in ("lower", "upper"))
        self.band_ = ax.fill_between(steps, *ends, alpha=0.2, linewidth=0, label="Interval")
        (self.line_,) = ax.plot(steps, frame["debiased_coef"], "o-", label="Debiased")
        ax.plot(steps, frame["coef"], "x--", label="Plug-in")
        if "score" in frame and frame["score"].notna().any():
            best = np.nanargmax(frame["score"])
            ax.axvline(best, color="0.5", linestyle=":", label="Best first stage")
        ax.set_xticks(steps, [plain(value) for value in frame["value"]])
        ax.set(xlabel=plain(self.xlabel), ylabel=f"Coefficient of {plain(name)}", ylim=limits)
        add_legend(ax)
        return self
