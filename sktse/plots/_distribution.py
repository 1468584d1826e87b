"""Sampling distributions: of one fit, and across a Monte Carlo study."""

from itertools import cycle
from typing import Any, Self

import numpy as np
from scipy import stats

from .._checks import check_choice
from .._numerics import Array
from .._report import final_model
from ..study import StudyResult
from ._base import Display, add_legend, choose_term, plain


def _grid(*samples: Array) -> Array:
    ends = np.array([np.quantile(sample, [0.002, 0.998]) for sample in samples])
    return np.linspace(ends.min(), ends.max(), 400)


def _empirical_cdf(sample: Array, grid: Array) -> Array:
    return np.searchsorted(np.sort(sample), grid, side="right") / len(sample)


class DistributionDisplay(Display):
    """The simulated law of √n (estimate − truth), against the normal approximation.

    A shift between the curves is bias; a difference in shape is non-normality.

    Parameters
    ----------
    draws : ndarray of shape (n_draws,)
        One coefficient's draws.
    term : str
        Its name.
    """

    def __init__(self, draws: Array, term: str) -> None:
        self.draws = draws
        self.term = term

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        term: str | int = 0,
        *,
        kind: str = "cdf",
        debiased: bool = False,
        ax: Any = None,
    ) -> Self:
        """Plot a fitted model's `cdf_`, or its `debiased_cdf_`, for one term.

        Parameters
        ----------
        estimator : sktse estimator
            Fitted; alone, or in a pipeline or search.
        term : str or int, default=0
            The coefficient, by name or position.
        kind : {"cdf", "density"}, default="cdf"
            What to draw.
        debiased : bool, default=False
            Whether to show the debiased estimate, in place of the plug-in.
        ax : matplotlib Axes, default=None
            By default, those of a new figure.

        Returns
        -------
        DistributionDisplay
        """
        model = final_model(estimator)
        model._fitted(None)
        j = choose_term(term, model.coef_names_)
        draws = (model.debiased_cdf_ if debiased else model.cdf_).draws[:, j]
        return cls(draws, model.coef_names_[j]).plot(ax, kind=kind)

    def plot(self, ax: Any = None, *, kind: str = "cdf") -> Self:
        """Draw the curves.

        Parameters
        ----------
        ax : matplotlib Axes, default=None
            By default, those of a new figure.
        kind : {"cdf", "density"}, default="cdf"
            What to draw.

        Returns
        -------
        self
        """
        check_choice("kind", kind, ("cdf", "density"))
        ax = self._axes(ax)
        normal = stats.norm(0, self.draws.std(ddof=1))
        grid = _grid(self.draws, normal.ppf([0.002, 0.998]))
        if kind == "cdf":
            simulated = _empirical_cdf(self.draws, grid)
            reference = normal.cdf(grid)
        else:
            simulated = stats.gaussian_kde(self.draws)(grid)
            reference = normal.pdf(grid)
        (self.line_,) = ax.plot(grid, simulated, label="Simulated")
        (self.normal_line_,) = ax.plot(grid, reference, "--", label="Normal, mean zero")
        ax.set_xlabel(f"√n (estimate − truth), for {plain(self.term)}")
        ax.set_ylabel("Probability" if kind == "cdf" else "Density")
        add_legend(ax)
        return self


class StudyDisplay(Display):
    """The paper's Monte Carlo figure: the true CDF against the average of the estimated ones.

    The legend gives each curve's Wasserstein distance from the truth.

    Parameters
    ----------
    actual : ndarray
        √n (estimate − truth) in each replication.
    estimated : dict of str to ndarray
        A sample from each average estimated law, by label.
    term : str
        The coefficient's name.
    """

    def __init__(self, actual: Array, estimated: dict[str, Array], term: str) -> None:
        self.actual = actual
        self.estimated = estimated
        self.term = term

    @classmethod
    def from_study(
        cls, study: StudyResult, term: str | int = 0, *, debiased: bool = False, ax: Any = None
    ) -> Self:
        """Plot one term of a study.

        Parameters
        ----------
        study : StudyResult
            From `run_study` or `load_study`.
        term : str or int, default=0
            The coefficient, by name or position.
        debiased : bool, default=False
            Whether to show the debiased estimate, in place of the plug-in.
        ax : matplotlib Axes, default=None
            By default, those of a new figure.

        Returns
        -------
        StudyDisplay
        """
        name = study.terms[choose_term(term, study.terms)]
        methods = {"Simulated": "simulated", "Normal, mean zero": "normal"}
        methods = {"Simulated": "debiased"} if debiased else methods
        pairs = {label: study.distributions(name, method) for label, method in methods.items()}
        estimated = {label: pair[1] for label, pair in pairs.items()}
        return cls(pairs["Simulated"][0], estimated, name).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw the curves.

        Parameters
        ----------
        ax : matplotlib Axes, default=None
            By default, those of a new figure.

        Returns
        -------
        self
        """
        ax = self._axes(ax)
        grid = _grid(self.actual, *self.estimated.values())
        self.lines_ = ax.plot(grid, _empirical_cdf(self.actual, grid), color="black", label="True")
        for (label, sample), style in zip(self.estimated.items(), cycle(("--", ":"))):
            label = f"{label} ({stats.wasserstein_distance(self.actual, sample):.3f})"
            self.lines_ += ax.plot(grid, _empirical_cdf(sample, grid), style, label=label)
        ax.set(xlabel=f"√n (estimate − truth), for {plain(self.term)}", ylabel="Probability")
        add_legend(ax)
        return self
