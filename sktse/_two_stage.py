"""The meta-estimator. It wires the steps together, and holds no maths."""

from dataclasses import replace
from typing import Any, Self

from sklearn.base import BaseEstimator, MetaEstimatorMixin, RegressorMixin
from sklearn.utils.validation import check_is_fitted

from ._checks import MAX_DRAWS, check_choice, check_integer, check_level, describe
from ._columns import (
    Columns,
    Roles,
    Table,
    cluster_codes,
    fit_method,
    is_partitioned,
    name_of,
    predict_method,
    remember_features,
    weight_column,
)
from ._dependence import is_serial, read_dependence
from ._first_stage import NeedsTarget, cross_fitted
from ._inference import DEBIAS_METHODS, Solution, finish, infer
from ._numerics import Array, Settings, root_seed
from ._partitions import Partitions, fit_linear_iv, header, refuse_on_dask
from ._pipeline import (
    MarginalEffects,
    Model,
    StagedEstimator,
    apply_formula,
    outcome_of,
    settle_rows,
    without_intercept,
)
from ._plug_ins import PlugIn, as_plug_in
from ._report import Summary
from ._second_stage import as_second_stage

_ROLES = ("generated", "instruments", "controls", "second_stage_only", "absorb", "clusters")


class SimulatedTwoStage(StagedEstimator, MetaEstimatorMixin, RegressorMixin, BaseEstimator):
    """A two-stage estimator whose interval counts the first stage's noise and bias.

    The first stage predicts the `generated` columns of X, and the second models y with the result
    plugged in. The second stage is fitted once. Its score is then simulated over draws of the
    first stage, by the method of Houndetoungan and Maoude (2024).

    Every variable but y is a column of X, given by name or position, or a named level of its index.
    Columns with no role are instruments if `instruments` is None; otherwise controls if `controls`
    is None; else unused.

    Parameters
    ----------
    first_stage : adapter or estimator, default=None
        By default `OLSSandwich()`, or a probit when `plug_in="mills"`. An unpenalised linear model
        or GLM, alone or after unsupervised transformers, gets its sandwich adapter. Any other
        regressor or classifier gets `CrossFit`. A list gives one for each generated column.
        `Estimated` and `Parameter` are first stages that predict nothing.
    second_stage : estimator, default=None
        By default least squares. `LinearRegression`, `Ridge`, `LogisticRegression`,
        `PoissonRegressor`, `GammaRegressor`, `TweedieRegressor`, `Probit`, or a `SecondStage` such
        as `MEstimator`, `GMM` and `MinimumDistance`.
    n_draws : int, default=1000
        The number of draws, κ, up to 1,000,000.
    formula : str, default=None
        `"y ~ controls | absorbed | d ~ z"`, as in fixest, or `"y ~ controls + [d ~ z]"`, as in
        linearmodels. It takes the place of `generated`, `instruments`, `controls` and y. It has an
        intercept unless it says `0 +`. It needs formulaic, the extra `formula`.
    generated : column or list of columns, default=0
        What the first stage predicts.
    instruments : column or list of columns, default=None
        Columns of the first stage only.
    controls : column or list of columns, default=None
        Columns of both stages.
    second_stage_only : column or list of columns, default=None
        Columns of the second stage only.
    plug_in : str or PlugIn, default="prediction"
        What enters the second stage: the "prediction"; the observed column, with the prediction as
        its "instrument"; the observed column and its "residual" (a control function); the inverse
        "mills" ratio of a selection indicator (Heckman), which needs y in the selected rows only;
        or an "offset", which is taken off y, or added to a GLM's index. `PropensityWeights` and
        `Terms` are others.
    debias : {"auto", "mean", "median", "root", "liml", "labelled", "none"}, default="auto"
        "mean" and "median" subtract that location of the simulated errors. "root" solves the
        corrected score of a least-squares second stage, and inverts it for the interval. "liml" is
        narrower for linear IV with many weak instruments, but needs the same effect in every row.
        "labelled" anchors on a random labelled subsample, and needs no exclusion restriction.
        "none" is for a first stage that only weights the rows, and needs no correction. "auto" is
        "root" or "none" where those apply, and otherwise "mean". It has an unbounded interval if
        the first stage is too weak; with a labelled subsample it warns, as only you can choose.
        "mean" with "HC0" is the paper's setting, in which a GLM's variance is taken from the model
        and the stages are assumed independent.
    cov_type : {"HC2", "HC0", "HC1", "HC3", "HAC", "classical"}, default="HC2"
        For both stages. "HC0" and "HC1" are the textbook's, and the others allow for small
        samples and influential rows. "HAC" takes the rows as being in time order. "classical"
        gives linear IV's conventional errors as older papers have them, for equal variances;
        `conf_int_` stays robust.
    clusters : column or list of columns, default=None
        Makes the covariance cluster-robust (CR0 to CR3), with t critical values. Several columns
        give multi-way clusters. With "HAC" it names a panel's periods, for Driscoll and Kraay's
        errors.
    absorb : column or list of columns, default=None
        Fixed effects of both stages, left out of `coef_`. They may have any number of levels.
        Here and in `clusters`, "state^year" stands for the cells of two columns.
    missing : {"raise", "drop", "by_stage"}, default="raise"
        "drop" is listwise. Under "by_stage" each stage uses the rows that are complete for it,
        as with a labelled subsample or two samples.
    confidence_level : float, default=0.95
        Of `conf_int_`.
    hac_kernel : {"quadratic_spectral", "bartlett"}, default="quadratic_spectral"
        The kernel for "HAC".
    hac_bandwidth : float, default=None
        By default a long one with t critical values, or ⌈0.75 n^⅓⌉ lags for "bartlett". A given
        bandwidth has normal critical values.
    n_jobs : int, default=None
        Workers for refits, folds and blocks of draws. It does not change the result.
    random_state : int, Generator or RandomState, default=None
        Seeds the draws, the folds, and any inner estimator left unseeded.
    verbose : int, default=0
        Show progress bars.

    Attributes
    ----------
    coef_, intercept_ : ndarray, float
        The plug-in estimate: the generated columns, the second stage's other columns in X's order,
        then added terms. Without a GLM's index, `coef_` holds all its parameters.
    coef_names_ : ndarray of str
        A name for each entry of `coef_`. Added terms are `<column>_residual` and `inverse_mills`.
    debiased_coef_, debiased_intercept_ : ndarray, float
        The debiased estimate.
    conf_int_ : ndarray of shape (n_coefficients, 2)
        The interval that goes with `debiased_coef_`. It is infinite if the first stage is too weak.
    stderr_, pvalues_ : ndarray
        Of `debiased_coef_`. A p-value agrees with `confidence_set()`.
    conventional_stderr_ : ndarray
        The textbook's error of `coef_`: 2SLS's sandwich, or that of both stages stacked. It has a
        factor for small samples only under "HC1". If the first stage has only draws, it is their
        standard deviation.
    cdf_, debiased_cdf_ : SimulatedCDF
        The distributions of √n (θ̂ − θ₀) and √n (θ* − θ₀), for n the second stage's rows.
    diagnostics_ : Diagnostics
        Instrument strength, tests, row counts and what was dropped.
    first_stage_, second_stage_ : estimators
        The fitted adapter, or a list of them, and the fitted clone of the second stage.
    debias_ : str
        The debiasing that was used.

    See Also
    --------
    PredictionPowered : For columns that a model labels in every row, and people in a few.
    simulate_inference : For stages that were fitted elsewhere.

    References
    ----------
    Houndetoungan and Maoude (2024), *Inference for Two-Stage Extremum Estimators*,
    arXiv:2402.05030.

    Examples
    --------
    >>> from sktse import SimulatedTwoStage
    >>> from sktse.datasets import make_design_a
    >>> data = make_design_a(2000, random_state=0)
    >>> model = SimulatedTwoStage(generated="d", random_state=0).fit(data.X, data.y)
    >>> low, high = model.conf_int_[0]
    >>> bool(low < model.debiased_coef_[0] < high)
    True
    """

    formula: str | None = None  # for models stored before it was a parameter

    def __init__(
        self,
        first_stage: Any = None,
        second_stage: Any = None,
        n_draws: int = 1000,
        *,
        formula: str | None = None,
        generated: Columns = 0,
        instruments: Columns = None,
        controls: Columns = None,
        second_stage_only: Columns = None,
        plug_in: str | PlugIn = "prediction",
        debias: str = "auto",
        cov_type: str = "HC2",
        clusters: Columns = None,
        absorb: Columns = None,
        missing: str = "raise",
        confidence_level: float = 0.95,
        hac_kernel: str = "quadratic_spectral",
        hac_bandwidth: float | None = None,
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: int = 0,
    ) -> None:
        self.first_stage = first_stage
        self.second_stage = second_stage
        self.n_draws = n_draws
        self.formula = formula
        self.generated = generated
        self.instruments = instruments
        self.controls = controls
        self.second_stage_only = second_stage_only
        self.plug_in = plug_in
        self.debias = debias
        self.cov_type = cov_type
        self.clusters = clusters
        self.absorb = absorb
        self.missing = missing
        self.confidence_level = confidence_level
        self.hac_kernel = hac_kernel
        self.hac_bandwidth = hac_bandwidth
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    @fit_method
    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Fit both stages, and simulate.

        Parameters
        ----------
        X : data frame, array or sparse matrix
            Every variable but y. Categorical and text columns become indicators. For linear IV
            it may be a Dask data frame, with y a Dask series.
        y : array-like of shape (n_rows,), default=None
            The second stage's outcome, unless `formula` names it. For a binary model it may be any
            two levels, of which the later in order is 1.
        sample_weight : array-like of shape (n_rows,) or str, default=None
            Sampling or precision weights for both stages, not counts of repeated rows; or the
            name of their column in X.

        Returns
        -------
        self
        """
        self._fit(X, y, sample_weight)
        return self

    def _fit(self, X: Any, y: Any, sample_weight: Any) -> Solution:
        """It returns what a fitted model does not keep, such as each row's influence."""
        check_integer("n_draws", self.n_draws, 2, MAX_DRAWS)
        check_choice("debias", self.debias, DEBIAS_METHODS)
        check_choice("missing", self.missing, ("raise", "drop", "by_stage"))
        check_level("confidence_level", self.confidence_level)
        on_dask = is_partitioned(X)
        plug_in = as_plug_in(self.plug_in)
        table = header(X) if on_dask else Table.of(X, self.missing != "raise")
        first_stage = plug_in._first_stage(self.first_stage)
        remember_features(self, table)
        weight_name = sample_weight if isinstance(sample_weight, str) else None
        requested = {role: getattr(self, role) for role in _ROLES} | {"sample_weight": weight_name}
        second = self.second_stage
        reading = None
        if self.formula is None:
            requested = first_stage._request(requested)
        else:
            refuse_on_dask({"formula": on_dask})
            reading, requested = apply_formula(
                self.formula,
                table,
                requested,
                first_stage,
                weights=weight_column(table, sample_weight),
                drops_gaps=self.missing == "drop" and not plug_in._declaration.selects,
            )
            table = reading.table
            y = outcome_of(reading, y)
            if not reading.has_intercept:
                second = without_intercept(second)
                first_stage._keep_intercept(reading.has_constant_instrument)
        second_stage = as_second_stage(second, absorbs=requested["absorb"] is not None)
        parameters = list(first_stage._stage_traits().parameter_names)
        table, roles = plug_in._resolve(table, requested, parameters)
        clusters = cluster_codes(table, roles.clusters, in_order=is_serial(self.cov_type))
        dependence = read_dependence(self.cov_type, self.hac_kernel, self.hac_bandwidth, *clusters)
        model = Model(first_stage, plug_in, second_stage, dependence, debias=self.debias)
        settings = Settings(self.n_draws, root_seed(self.random_state), self.n_jobs, self.verbose)

        if on_dask:
            self._check_on_dask(model, roles)
            columns = {"complete": roles.first_stage + roles.generated, "clusters": roles.clusters}
            data = Partitions.of(
                X, y, sample_weight, names=table.names, columns=columns, missing=self.missing
            )
            stages, result = fit_linear_iv(data, roles, model, settings)
            review = {}
        else:
            sample = settle_rows(table, roles, y, sample_weight, model=model, missing=self.missing)
            try:
                stages = model.fit_first_stage(sample, settings)
            except NeedsTarget:  # nothing said so of a step in a bare pipeline
                model = replace(
                    model, first_stage=plug_in._first_stage(cross_fitted(self.first_stage))
                )
                stages = model.fit_first_stage(sample, settings)
            review = plug_in._review(stages.sample, stages.first.prediction, model.first_stage)
            result = infer(stages, self.debias)
        solution = finish(result, settings, self.confidence_level, stages=stages)
        facts = {
            "First stage": describe(model.first_stage),
            "Second stage": f"{describe(second_stage)}, on the {plug_in._describe()}",
        }
        table_names = {**(reading.table_names if reading else {}), **plug_in._table_names}
        self._conclude(stages, solution, facts | review, name_of(y), table_names=table_names)
        formula = reading.formula if reading else None
        self._keep_stages(model, stages, solution, self.missing, formula=formula)
        return solution

    def _check_on_dask(self, model: Model, roles: Roles) -> None:
        first = model.first_stage
        second = model.second_stage
        traits = first._stage_traits()
        is_plain = traits.can_sweep and not (traits.is_flexible or roles.estimates)
        reasons = {
            f"first_stage={describe(first)}": not is_plain,
            f"second_stage={describe(second)}": not second._is_least_squares,
            f"debias={self.debias!r}": self.debias in ("liml", "labelled", "none"),
            f"cov_type={self.cov_type!r}": is_serial(self.cov_type)
            or model.dependence.is_classical,
            "missing='by_stage'": self.missing == "by_stage",
            "absorb": roles.absorb,
            "second_stage_only": roles.second_stage_only,
            "multi-way clusters": roles.clusters[1:],
        }
        refuse_on_dask(reasons)

    @property
    def plug_in_(self) -> PlugIn:
        """The fitted clone of the plug-in, with any report of its own."""
        check_is_fitted(self, "coef_")
        return self._predictor.layout.plug_in

    @predict_method
    def predict(self, X: Any) -> Array:
        """The mean of y through both stages, at the plug-in estimate.

        With `plug_in="prediction"` the generated columns' values are ignored, and may be NaN. With
        "mills" it is the mean given selection. Unless `missing="raise"`, incomplete rows get NaN.

        Parameters
        ----------
        X : data frame, array or sparse matrix
            With the columns that `fit` had. A formula's outcome is not needed.

        Returns
        -------
        ndarray of shape (n_rows,)
        """
        table = self._table(X)
        return self._predictor.through_both_stages(table)

    @predict_method
    def predict_structural(self, X: Any) -> Array:
        """The debiased equation at the observed generated columns, without any added term.

        Parameters
        ----------
        X : data frame, array or sparse matrix
            With the columns that `fit` had. The instruments are not needed.

        Returns
        -------
        ndarray of shape (n_rows,)
        """
        table = self._table(X)
        return self._predictor.structural(table)

    def marginal_effects(self, X: Any, sample_weight: Any = None) -> Summary:
        """Each column's effect on the mean of y, averaged over the rows of X.

        All the terms that hold a column move with it, and a control function's residual stays as
        it is. A category, or a column that held only 0 and 1 in the fit, gets a discrete change.
        The intervals count both stages, and take the rows as given. If a learner found a curve
        in the controls, they are left out.

        Parameters
        ----------
        X : data frame, array or sparse matrix
            The rows to average over: those of the fit, or any others.
        sample_weight : array-like of shape (n_rows,) or str, default=None
            Weights of the average, or the name of their column in X.

        Returns
        -------
        Summary
            With a row for each effect. Its `coef` is at the plug-in estimate.
        """
        table = self._table(X)
        columns = [*getattr(self, "feature_names_in_", table.names[: self.n_features_in_])]
        columns += map(str, getattr(table.index, "names", ()))
        effects = MarginalEffects(self._predictor, self._estimates, table, sample_weight)
        return self._effects(*effects.solve(columns))

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """The R² of `predict`, over the rows that have both a prediction and y.

        Scoring at the observed generated column would make a search choose the most biased model.

        Parameters
        ----------
        X, y, sample_weight : array-like
            As in `fit`.

        Returns
        -------
        float
        """
        table = self._table(X)
        if (formula := self._predictor.formula) is not None and y is None:
            y = formula.outcome(table)
        return self._predictor.score(table, y, sample_weight)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.allow_nan = self.missing != "raise"
        tags.regressor_tags.poor_score = True  # it predicts from the instruments alone
        return tags
