"""The result attributes and methods that every estimator shares."""

from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, NamedTuple

import numpy as np
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import Pipeline

from .._checks import check_choice, check_level
from .._columns import Named
from .._dependence import Dependence
from .._inference import Diagnostics, Estimates, Intervals, SimulatedCDF, Solution, check_solution
from .._numerics import Array
from .._storage import Stored
from .._warnings import SimulationWarning, WeakIdentificationWarning, warn
from .particulars import Particulars
from .restrictions import restricted_values, restriction_matrix
from .summary import Summary
from .tabled import Column, Tabled
from .tables import Report

_PROBES = 50
METHODS = ("debiased", "simulated", "normal")
SIDES = ("two-sided", "lower", "upper")


class WaldTest(NamedTuple):
    """A χ² statistic, its number of restrictions, and its p-value."""

    statistic: float
    df: int
    pvalue: float


class Results(Tabled, Stored):
    """Inference that needs no refit, and no longer needs the data."""

    _stored: ClassVar[tuple[str, ...]] = (
        "_estimates", "_level", "_facts", "_predictor", "_particulars",
    )  # fmt: skip
    _particulars: Particulars | None = None

    def _publish(
        self, solution: Solution, dependence: Dependence, level: float, facts: dict[str, str],
        *, particulars: Particulars,
    ) -> None:  # fmt: skip
        """Diagnose, warn and report. `dependence` is that of the stage with the fewer units."""
        estimates, diagnostics = solution.estimates, Diagnostics(**solution.findings)
        check_solution(solution, diagnostics, level)
        dependence.check_df(estimates.names[: estimates.n_coefficients or 1], estimates.df)
        self._estimates, self._level, self._facts = estimates, level, facts
        count, self._particulars = estimates.n_coefficients, particulars
        self.coef_ = estimates.plug_in[:count].copy()
        self.debiased_coef_ = estimates.debiased[:count].copy()
        self.intercept_ = float(estimates.plug_in[count:].sum())
        self.debiased_intercept_ = float(estimates.debiased[count:].sum())
        self.coef_names_ = np.array(estimates.names[:count], dtype=object)
        self.conf_int_ = self.conf_int()
        self.stderr_ = estimates.stderr(level)[:count]
        self.conventional_stderr_ = particulars.stderr[:count].copy()
        self.pvalues_ = estimates.pvalues(level)[:count]
        self.cdf_ = estimates.cdf(debiased=False)
        self.debiased_cdf_ = estimates.cdf(debiased=True)
        self.diagnostics_ = diagnostics

    def conf_int(
        self, level: float | None = None, method: str = "debiased", side: str = "two-sided"
    ) -> Array:
        """Confidence intervals for the coefficients.

        Parameters
        ----------
        level : float, default=None
            By default, the fitted `confidence_level`.
        method : {"debiased", "simulated", "normal", "conventional"}, default="debiased"
            "debiased" goes with `debiased_coef_`. "simulated" takes quantiles of the draws at
            `coef_`. "normal" is centred on `coef_`: it counts the first stage's noise, but not
            its bias. "conventional" is what other programs print: `coef_` and
            `conventional_stderr_`. It is finite however weak the first stage is, and may not cover.
        side : {"two-sided", "lower", "upper"}, default="two-sided"
            As in the paper, the side that the interval *covers*: "lower" is (−∞, q], and
            "upper" is [q, ∞).

        Returns
        -------
        ndarray of shape (n_coefficients, 2)
            The lower and upper ends.
        """
        estimates, level = self._fitted(level)
        check_choice("method", method, (*METHODS, "conventional"))
        check_choice("side", side, SIDES)
        if method == "simulated" and estimates.plain_doubt:
            warn(
                f"method='simulated' may not cover: {estimates.plain_doubt}. Use conf_int_.",
                WeakIdentificationWarning,
            )
        tail = (1 - level) / (2 if side == "two-sided" else 1)
        infinite = np.full(len(estimates.names), np.inf)
        bound = partial(estimates.bound, method=method)
        if method == "conventional":
            bound = partial(self._report().kept().bound, estimates.plug_in)
        low = -infinite if side == "lower" else bound(tail)
        high = infinite if side == "upper" else bound(1 - tail)
        return np.column_stack([low, high])[: estimates.n_coefficients]

    def confidence_set(self, level: float | None = None) -> dict[str, Intervals]:
        """Each coefficient's debiased confidence set.

        It differs from `conf_int` only under weak instruments, when it may be two rays.

        Parameters
        ----------
        level : float, default=None
            By default, the fitted `confidence_level`.

        Returns
        -------
        dict
            A list of (low, high) for each coefficient's name.
        """
        estimates, level = self._fitted(level)
        return dict(zip(self.coef_names_, estimates.confidence_sets(level), strict=False))

    def function_conf_int(
        self, function: Callable[[Any], Any], level: float | None = None
    ) -> Array:
        """An interval for a function of the coefficients, from the debiased draws.

        Parameters
        ----------
        function : callable
            It takes a vector like `debiased_coef_`, which can also be indexed by name, as in
            `lambda b: b["intercept"] + 12 * b["educ"]`. The intercept has a name but no position.
        level : float, default=None
            By default, the fitted `confidence_level`.

        Returns
        -------
        ndarray
            Of the shape of the function's value, plus a last axis of length 2. It is unbounded if
            it depends on a coefficient whose interval is.
        """
        estimates, level = self._fitted(level)
        names = list(self.coef_names_)

        def at(draw: Array) -> Any:
            others = {"intercept": draw[-1]} if estimates.has_intercept else {}
            return function(Named.of(draw[: len(names)], names, **others))

        with np.errstate(all="ignore"):
            draws = estimates.debiased - estimates.debiased_errors
            values = np.array(list(map(at, draws)), dtype=float)
        shape, values = values.shape[1:], values.reshape(len(values), -1)
        # A value that changes when only the unbounded coefficients do is unbounded too.
        weak, hangs = ~estimates.is_bounded((1 + level) / 2), np.zeros(values.shape[1], bool)
        for draw, other, value in (
            zip(draws[:_PROBES], draws[::-1], values, strict=False) if weak.any() else ()
        ):
            with np.errstate(all="ignore"):
                moved = np.ravel(at(np.where(weak, other, draw)))
            hangs |= moved != value
        values[:, hangs] = 0
        valid = np.isfinite(values).all(axis=1)
        if not valid.all():
            message = f"The function is not finite at {(~valid).sum()} of {len(valid)} draws."
            if valid.mean() < 0.5:
                raise ValueError(f"{message} Check that it is defined near debiased_coef_.")
            warn(f"{message} The interval leaves them out.", SimulationWarning)
        cdf = SimulatedCDF(values[valid], np.full(values.shape[1], estimates.draw_df.min()))
        ends = cdf.quantile([(1 - level) / 2, (1 + level) / 2]).T
        return np.where(hangs[:, None] | weak.all(), [-np.inf, np.inf], ends).reshape(*shape, 2)

    def wald_test(self, restrictions: Any, values: Any = 0.0) -> WaldTest:
        """Test that `restrictions @ coefficients == values`, jointly.

        Parameters
        ----------
        restrictions : array-like or list
            A matrix with a column for each coefficient; or a list in which each entry is a
            coefficient's name, or a dict of weights by name such as `{"a": 1, "b": -1}`. A data
            frame's columns are matched to the coefficients by name.
        values : float or array-like, default=0.0
            One for all restrictions, or one for each. A series or a dict is matched by name, to
            a list of names or to a data frame's index.

        Returns
        -------
        WaldTest
            The statistic, the number of restrictions and the p-value.
        """
        estimates, _ = self._fitted(None)
        matrix = restriction_matrix(restrictions, list(self.coef_names_))
        targets = restricted_values(values, restrictions, len(matrix))
        padded = np.hstack([matrix, np.zeros((len(matrix), int(estimates.has_intercept)))])
        statistic, pvalue = estimates.wald(padded, targets)
        return WaldTest(statistic, len(matrix), pvalue)

    def summary(self, conventional: bool | str = False) -> Summary:
        """The estimates, how they were made, and the diagnostics.

        Parameters
        ----------
        conventional : bool or "only", default=False
            True puts the textbook's error and interval for `coef_` beside ours. "only" gives the
            textbook's table alone.

        Returns
        -------
        Summary
            Print it, or export it.
        """
        return self._report().summary(conventional)

    def _report(self) -> Report:
        estimates, level = self._fitted(None)
        return Report(
            title=type(self).__name__, estimates=estimates, level=level, facts=self._facts,
            found=self.diagnostics_, particulars=self._particulars, beside=self._more_columns(),
        )  # fmt: skip

    def _more_columns(self) -> dict[str, Array]:
        return {}

    def _table_column(self) -> Column:
        return self._report().summary(False)._table_column()

    def _fitted(self, level: float | None) -> tuple[Estimates, float]:
        if not hasattr(self, "coef_"):
            raise NotFittedError(f"This {type(self).__name__} is not fitted yet. Call fit first.")
        level = self._level if level is None else level
        check_level("level", level)
        return self._estimates, level


def final_model(estimator: Any) -> Any:
    """The fitted sktse estimator inside any nesting of pipelines and searches."""
    while not isinstance(estimator, Results):
        if isinstance(estimator, Pipeline):
            estimator = estimator[-1]
        elif hasattr(estimator, "best_estimator_"):
            estimator = estimator.best_estimator_
        else:
            raise TypeError(
                "Expected an sktse estimator, alone or inside a Pipeline or a fitted search; got "
                f"{type(estimator).__name__}."
            )
    return estimator
