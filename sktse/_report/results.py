"""The result attributes and methods that every estimator shares."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import Pipeline

from .._checks import check_choice, check_level
from .._inference import (
    Combination,
    Diagnostics,
    Estimates,
    Intervals,
    JointDistribution,
    joint_test,
    pointwise_level,
    t_bound,
)
from .._numerics import Array
from .._storage import Stored
from .._warnings import WeakIdentificationWarning, warn
from .contrasts import combinations_frames, contrast_frames, function_of
from .particulars import Particulars
from .restrictions import restricted_values, restriction_matrix
from .summary import Summary
from .tabled import Column, Tabled
from .tables import Report

METHODS = ("debiased", "simulated", "normal")
SIDES = ("two-sided", "lower", "upper")


class WaldTest(NamedTuple):
    """A χ² statistic, its number of independent restrictions, and its p-value."""

    statistic: float
    df: int
    pvalue: float


class Results(Tabled, Stored):
    """Inference that needs no refit, and no longer needs the data."""

    _stored: ClassVar[tuple[str, ...]] = (
        "_estimates",
        "_level",
        "_facts",
        "_predictor",
        "_particulars",
        "_distribution",
    )
    _particulars: Particulars | None = None
    _distribution: JointDistribution | None = None  # releases before 0.4 kept only `_estimates`

    def _publish(
        self,
        distribution: JointDistribution,
        diagnostics: Diagnostics,
        level: float,
        *,
        facts: dict[str, str],
        particulars: Particulars,
    ) -> None:
        self._distribution = distribution
        self._estimates = estimates = distribution.estimates
        self._level = level
        self._facts = facts
        self._particulars = particulars
        count = estimates.n_coefficients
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
        self,
        level: float | None = None,
        method: str = "debiased",
        side: str = "two-sided",
        *,
        simultaneous: bool = False,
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
        simultaneous : bool, default=False
            True gives a band, which covers all the coefficients at once with probability `level`.
            For a band over some of them, see `contrast`.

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
        count = estimates.n_coefficients
        if simultaneous:
            covariance = self._covariance(method)[:count, :count]
            level = pointwise_level(covariance, level, two_sided=side == "two-sided")
        tail = (1 - level) / (2 if side == "two-sided" else 1)
        infinite = np.full(len(estimates.names), np.inf)
        bound = partial(estimates.bound, method=method)
        if method == "conventional":
            kept = self._report().kept()
            bound = partial(t_bound, estimates.plug_in, kept.stderr, kept.df)
        low = -infinite if side == "lower" else bound(tail)
        high = infinite if side == "upper" else bound(1 - tail)
        return np.column_stack([low, high])[:count]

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

    def covariance(self, method: str = "debiased") -> pd.DataFrame:
        """The estimates' covariance matrix, with the intercept last.

        Parameters
        ----------
        method : {"debiased", "simulated", "normal", "conventional"}, default="debiased"
            "debiased" is that of `debiased_coef_`, and has `stderr_` squared on its diagonal.
            "conventional" is the textbook's, of `coef_`. The others are that of the draws at
            `coef_`.

        Returns
        -------
        DataFrame
            By name. A coefficient whose interval is unbounded has an infinite variance, and NaN
            for its covariances.
        """
        estimates, level = self._fitted(None)
        check_choice("method", method, (*METHODS, "conventional"))
        covariance = self._covariance(method)
        covariance = (covariance + covariance.T) / 2
        if method == "debiased":
            weak = np.flatnonzero(np.isinf(estimates.stderr(level)))
            covariance[weak] = np.nan
            covariance[:, weak] = np.nan
            covariance[weak, weak] = np.inf
        return pd.DataFrame(covariance, index=estimates.names, columns=estimates.names)

    def contrast(
        self, contrasts: Any, level: float | None = None, *, simultaneous: bool = False
    ) -> Summary:
        """Estimates, errors, intervals and p-values for functions of the coefficients.

        A weighted sum gets the interval and degrees of freedom that it would have as a coefficient.

        Parameters
        ----------
        contrasts : dict
            For each name, the weights by coefficient, as in `{"gap": {"a": 1, "b": -1}}`; or one
            weight for each entry of `coef_`; or a function, as `function_conf_int` takes. It may
            also be a data frame with a row of weights for each, or a list of coefficients' names.
        level : float, default=None
            By default, the fitted `confidence_level`.
        simultaneous : bool, default=False
            True makes the intervals a band, which covers them all at once. Each p-value is still
            that of its own row.

        Returns
        -------
        Summary
            With a row for each. Its `coef` is at the plug-in estimate, and its p-value is for a
            value of zero. A function's standard error is that of the delta method.
        """
        _, level = self._fitted(level)
        frame_at = contrast_frames(self._joint(), contrasts, level, simultaneous)
        notes = {"Intervals": "simultaneous"} if simultaneous else {}
        return replace(self._report(), level=level).derived("Contrasts", frame_at, notes)

    def function_conf_int(
        self, function: Callable[[Any], Any], level: float | None = None
    ) -> Array:
        """An interval for a function of the coefficients. `contrast` gives a whole table.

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
            the first stage is too weak for it.
        """
        _, level = self._fitted(level)
        values = function_of(self._joint(), function, level)
        found = values.infer(level)
        return np.column_stack([found.lower, found.upper]).reshape(*values.shape, 2)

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
            The statistic, the restrictions' rank and the p-value. A restriction does not count if
            it follows from earlier ones, or if the estimates meet it in every sample.
        """
        estimates, _ = self._fitted(None)
        matrix = restriction_matrix(restrictions, estimates.names, estimates.n_coefficients)
        if not matrix.any():
            raise ValueError("restrictions gives no coefficient any weight.")
        targets = restricted_values(values, restrictions, len(matrix))
        return WaldTest(*joint_test(self._joint(), matrix, targets))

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

    def _joint(self) -> JointDistribution:
        return self._distribution or JointDistribution(self._estimates)

    def _covariance(self, method: str) -> Array:
        if method == "debiased":
            return self._joint().covariance
        if method != "conventional":
            return self._estimates.covariance_of(method)
        if (covariance := self._report().kept().covariance) is None:
            raise ValueError(
                "This model was stored by an older sktse, which kept no conventional covariance. "
                "Fit it again."
            )
        return covariance

    def _effects(self, effects: Mapping[str, Combination], notes: dict[str, str]) -> Summary:
        frame_at = combinations_frames(self._joint(), effects)
        return self._report().derived("Average marginal effects", frame_at, notes)

    def _report(self) -> Report:
        estimates, level = self._fitted(None)
        return Report(
            title=type(self).__name__,
            estimates=estimates,
            level=level,
            facts=self._facts,
            found=self.diagnostics_,
            particulars=self._particulars,
            beside=self._more_columns(),
        )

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
