"""Several fits on one data set, with the covariance between them."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple, Self, cast

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, MetaEstimatorMixin, clone

from .._checks import check_level, describe, listing
from .._columns import (
    Columns,
    Table,
    cluster_codes,
    find_columns,
    fit_method,
    is_partitioned,
    remember_features,
    take_rows,
)
from .._dependence import Dependence, is_serial, read_dependence
from .._inference import Diagnostics, JoinedFits, Solution
from .._labels import PredictionPowered
from .._memory import check_memory
from .._numerics import Array
from .._report import Particulars, Results
from .._two_stage import SimulatedTwoStage
from .._warnings import collect_warnings, warn
from .groups import find_groups, rows_of_group, unlike_terms

_Model = SimulatedTwoStage | PredictionPowered


class _Member(NamedTuple):
    """One of the fits."""

    model: _Model
    solution: Solution
    positions: Array  # of its rows, in X


class JointFit(Results, MetaEstimatorMixin, BaseEstimator):
    """Fits that share rows or clusters, so that their estimates can be compared or averaged.

    It serves subgroups, several outcomes, a local projection's horizons, and the gap between two
    estimators. Each fit keeps the estimates and intervals that it has alone. `covariance`,
    `contrast`, `wald_test` and simultaneous bands also count how the fits move together.

    Parameters
    ----------
    estimators : estimator, or dict of them by name
        `SimulatedTwoStage` or `PredictionPowered`, each with the same `clusters`, and with
        `cov_type="HAC"` in all or none. A first stage may not have only draws, as `Bootstrap` and
        `Posterior` have.
    by : column or list of columns, default=None
        Each estimator is fitted apart in the rows of each of its levels.
    confidence_level : float, default=None
        Of `conf_int_`. By default, the one that the estimators share.

    Attributes
    ----------
    coef_names_ : ndarray of str
        Each fit's terms in turn: "wage: educ", "married=1: educ" or "wage, married=1: educ".
    coef_, debiased_coef_, conf_int_, stderr_, pvalues_, conventional_stderr_ : ndarray
        As in `SimulatedTwoStage`.
    cdf_, debiased_cdf_ : SimulatedCDF
        The same, for n the rows that any fit used.
    intercept_, debiased_intercept_ : ndarray of shape (n_fits,)
        Tables and contrasts have them by name, such as "wage: intercept".
    estimators_ : dict
        The fitted clones, by name. Each has its own diagnostics, predictions and marginal effects.
    diagnostics_ : Diagnostics
        It has only the count of rows.

    See Also
    --------
    SimulatedTwoStage : For one fit.

    References
    ----------
    Weesie (1999), *Seemingly Unrelated Estimation and the Cluster-Adjusted Sandwich Estimator*,
    Stata Technical Bulletin 52.

    Examples
    --------
    >>> import numpy as np
    >>> from sktse import JointFit, SimulatedTwoStage
    >>> from sktse.datasets import make_design_a
    >>> data = make_design_a(2000, random_state=0)
    >>> X = data.X.assign(half=np.arange(2000) % 2)
    >>> joint = JointFit(SimulatedTwoStage(generated="d"), by="half").fit(X, data.y)
    >>> joint.coef_names_.tolist()
    ['half=0: d', 'half=1: d']
    >>> joint.wald_test({"half=0: d": 1, "half=1: d": -1}).df
    1
    """

    def __init__(
        self, estimators: Any, *, by: Columns = None, confidence_level: float | None = None
    ) -> None:
        self.estimators = estimators
        self.by = by
        self.confidence_level = confidence_level

    @fit_method
    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Fit each estimator, and join the fits by their rows.

        Parameters
        ----------
        X : data frame, array or sparse matrix
            What each estimator's `fit` takes, in memory.
        y : array-like, dict or data frame, default=None
            The outcome, unless formulas name it. For several, give them by the estimators' names.
        sample_weight : array-like, str, dict or data frame, default=None
            The rows' weights or the name of their column, for all the estimators or by their names.

        Returns
        -------
        self
        """
        models = self._models()
        level = self._shared_level(models)
        if is_partitioned(X):
            raise ValueError("JointFit needs each row's influence, so X must be in memory.")
        table = Table.of(X, any(model.missing != "raise" for model in models.values()))
        remember_features(self, table)
        dependence = _shared_dependence(table, models)
        groups = find_groups(table, self.by, all(m.missing != "raise" for m in models.values()))
        outcomes = _for_each("y", y, table, models)
        weights = _for_each("sample_weight", sample_weight, table, models)

        members: dict[str, _Member] = {}
        unlike: dict[str, str] = {}
        for name, model in models.items():
            fits = {}
            for group, rows in groups.items():
                label = ", ".join(filter(None, [name, group]))
                data = table.source
                if rows is not None:
                    data = rows_of_group(table, self.by, rows, model.formula is not None)
                given = [_in_rows(values[name], rows) for values in (outcomes, weights)]
                fits[label] = _fit_member(label, clone(model), (data, *given), rows)
            members |= fits
            unlike |= _unlike_terms(fits, table) if len(fits) > 1 else {}
        self._join(members, dependence, table.n_rows, level=level, unlike=unlike)
        return self

    def _models(self) -> dict[str, _Model]:
        """By name. A lone one has none."""
        given = self.estimators
        if not isinstance(given, Mapping) and self.by is None:
            raise ValueError(
                "JointFit takes a dict of estimators by name, or one estimator with by; got "
                f"{describe(given)} alone."
            )
        models = (
            {str(k): v for k, v in given.items()} if isinstance(given, Mapping) else {"": given}
        )
        if not models or (isinstance(given, Mapping) and len(models.keys() - {""}) < len(given)):
            raise ValueError("estimators must hold at least one, each with a name of its own.")
        for name, model in models.items():
            if not isinstance(model, _Model):
                raise ValueError(
                    f"estimators{f'[{name!r}]' if name else ''} must be a SimulatedTwoStage or a "
                    f"PredictionPowered; got {describe(model)}. For a Pipeline, make JointFit its "
                    "last step; for a search, pass its best_estimator_."
                )
        return models

    def _shared_level(self, models: dict[str, _Model]) -> float:
        levels = {model.confidence_level for model in models.values()}
        if self.confidence_level is None and len(levels) > 1:
            raise ValueError("The estimators differ in confidence_level. Give JointFit its own.")
        level = levels.pop() if self.confidence_level is None else self.confidence_level
        check_level("confidence_level", level)
        return level

    def _join(
        self,
        members: dict[str, _Member],
        dependence: Dependence,
        n_rows: int,
        *,
        level: float,
        unlike: dict[str, str],
    ) -> None:
        models, solutions, positions = zip(*members.values(), strict=True)
        names = [
            f"{label}: {term}" for label, m in members.items() for term in m.solution.fit.names
        ]
        used = np.zeros(n_rows, dtype=bool)
        used[np.concatenate(positions)] = True
        count = int(used.sum())
        what = f"The influence of {count:,} rows on {len(names):,} estimates"
        check_memory(what, 6 * count * len(names), "Absorb categories, or join fewer fits.")
        dependence = dependence.take(used)
        stack = JoinedFits(solutions, positions, dependence, used)
        kinds = dict.fromkeys(model._facts["Covariance"] for model in models)
        facts = {"Rows": f"{count:,} in any fit", "Covariance": "; ".join(kinds)}
        facts |= {label: _describe(member) for label, member in members.items()}
        if unlike:
            facts["Not comparable"] = "; ".join(dict.fromkeys(unlike.values()))
        distribution = stack.distribution(names, list(map(_method, members.values())))
        self._publish(
            replace(distribution, unlike=unlike),
            Diagnostics(n_rows_second_stage=count),
            level,
            facts=facts,
            particulars=_particulars(stack, [model._report().kept() for model in models]),
        )
        self.estimators_ = dict(zip(members, models, strict=True))
        self.intercept_ = cast(Any, np.array([model.intercept_ for model in models]))
        self.debiased_intercept_ = cast(Any, np.array([m.debiased_intercept_ for m in models]))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


def _shared_dependence(table: Table, models: dict[str, _Model]) -> Dependence:
    """Of all X's rows. Each fit has made its own correction for leverage."""
    settings = {}
    for name, model in models.items():
        clustered, found = find_columns(table, {"clusters": model.clusters})
        series: tuple[Any, ...] = ()
        if isinstance(model, SimulatedTwoStage) and is_serial(model.cov_type):
            series = model.hac_kernel, model.hac_bandwidth
        settings[name] = {clustered.names[j] for j in found["clusters"]}, series
    first, *_ = settings
    if others := [name for name in settings if settings[name] != settings[first]]:
        raise ValueError(
            f"{first!r} and {listing(others)} differ in clusters, or in their settings for "
            "cov_type='HAC'. The rows depend on each other in one way, so give them all the same."
        )
    codes = cluster_codes(clustered, found["clusters"], in_order=bool(series))
    kernel, bandwidth = series or ("bartlett", None)
    return read_dependence("HAC" if series else "HC2", kernel, bandwidth, *codes)


def _for_each(what: str, given: Any, table: Table, models: dict[str, _Model]) -> dict[str, Any]:
    """An argument of `fit` for each model, checked against X before any rows are taken."""
    values = dict.fromkeys(models, given)
    if isinstance(given, Mapping) or (isinstance(given, pd.DataFrame) and given.shape[1] > 1):
        by_name = {str(name): column for name, column in given.items()}
        if unknown := [name for name in by_name if name not in models]:
            raise ValueError(
                f"{what} has {listing(unknown)}, not among the estimators' names: "
                f"{listing(list(models))}. Give each estimator's {what} by its name."
            )
        values = {name: by_name.get(name) for name in models}
    for value in values.values():
        if not (value is None or isinstance(value, str)):
            table.beside(value, what)
    return values


def _in_rows(values: Any, rows: Array | None) -> Any:
    if rows is None or values is None or isinstance(values, str):
        return values
    return take_rows(values if hasattr(values, "shape") else pd.Series(values).to_numpy(), rows)


def _fit_member(
    label: str, model: _Model, arguments: tuple[Any, ...], rows: Array | None
) -> _Member:
    """Its errors and warnings say which fit they are about."""
    try:
        with collect_warnings() as raised:
            solution = cast(Solution, model._fit(*arguments))
    except ValueError as error:
        raise ValueError(f"In the fit {label!r}: {error}") from error
    for warning in raised:
        warn(f"In the fit {label!r}: {warning}", type(warning))
    fit = solution.fit
    if fit.influence is None or fit.positions is None:
        raise ValueError(
            f"The first stage of the fit {label!r} has only draws, which do not say how it moves "
            "with the other fits. Use OLSSandwich, GLMSandwich, CrossFit, or a FirstStage with "
            "influence."
        )
    return _Member(model, solution, fit.positions() if rows is None else rows[fit.positions()])


def _unlike_terms(groups: dict[str, _Member], table: Table) -> dict[str, str]:
    """By their names in the joint fit."""
    fits = []
    for model, solution, _ in groups.values():
        predictor = model._predictor
        lists_all = predictor.formula or isinstance(model, PredictionPowered)
        columns = [*([] if lists_all else table.names), *predictor.index_levels]
        fits.append((predictor, columns, solution.fit.names))
    reasons = unlike_terms(fits)
    return {f"{label}: {term}": reason for label in groups for term, reason in reasons.items()}


def _method(member: _Member) -> tuple[str, ...]:
    """What decides how a fit treats the first stage's noise."""
    solution = member.solution
    return solution.route, solution.debias, member.model._facts.get("First stage", "")


def _describe(member: _Member) -> str:
    solution = member.solution
    strength = solution.diagnostics.strength
    text = f"{solution.route}, on {solution.fit.n_rows:,} rows"
    return text if strength is None else f"{text}, of strength {strength:.3g}"


def _particulars(stack: JoinedFits, kept: list[Particulars]) -> Particulars:
    covariances = [cast(Array, each.covariance) for each in kept]
    stderr = np.concatenate([each.stderr for each in kept])[stack.order]
    covariance = np.outer(stderr, np.nan * stderr)
    if np.isfinite(stderr).all():  # labels whose predictions give no estimate have none
        covariance = stack.conventional(covariances)
    return Particulars(
        stderr,
        np.concatenate([np.full(len(each.stderr), each.df) for each in kept])[stack.order],
        outcome=", ".join(dict.fromkeys(each.outcome for each in kept)),
        absorbed=list(dict.fromkeys(name for each in kept for name in each.absorbed)),
        n_clusters=stack.dependence.n_clusters,
        kind="each fit's own",
        covariance=covariance,
    )
