"""The estimator for labelled and predicted columns. It wires the steps together."""

from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any, Self, cast

import numpy as np
from sklearn.base import BaseEstimator, MetaEstimatorMixin, clone

from .._checks import MAX_DRAWS, check_integer, check_level, describe, listing
from .._columns import (
    Columns,
    Table,
    as_in_fit,
    cluster_codes,
    fit_method,
    is_partitioned,
    remember_features,
)
from .._dependence import read_dependence
from .._inference import PartialFit, Solution, ThreeFits, finish
from .._numerics import Array, Settings, root_seed
from .._partitions import header, refuse_on_dask
from .._report import Particulars, Results, Summary
from .._second_stage import SecondStage, as_second_stage
from .combination import combine
from .label_checks import check_enough, check_level_of_outcome, check_sampling
from .label_effects import LabelEffects, LabelsPredictor
from .labelled_data import LabelledData, Paired
from .labels_route import labels_result
from .planning import LabelPlan
from .reading import read_data, read_partitions
from .request import Request, assign_roles, read_sources
from .summed_labels import fit_on_dask
from .three_fits import fit_three, without_unlabelled_columns

_ROLES = ("features", "labelling_probability", "clusters", "absorb")


class PredictionPowered(Results, MetaEstimatorMixin, BaseEstimator):
    """Regression on columns that are labelled in a random few rows, and predicted in all.

    It estimates what the regression would give if every row were labelled, and assumes nothing of
    the predictions: the labels remove their bias, and they only narrow the interval. A label is
    NaN in an unlabelled row. The regressors are X's columns that have no other role; with none,
    the estimate is y's mean, or its classes' shares.

    Parameters
    ----------
    second_stage : estimator, default=None
        By default least squares. Any that `SimulatedTwoStage` takes.
    predictions : dict, default=None
        For each labelled regressor, the column of X that predicts it, or a learner. A learner is
        cross-fitted on the labelled rows in five folds, or as a `CrossFit` around it says. The
        prediction of a category is a class, or for two classes the chance of the second.
    y_prediction : column or learner, default=None
        The same for y, if y is labelled.
    labelling_probability : column, default=None
        Each row's chance of having been labelled. By default all have the same. It may be NaN in
        an unlabelled row.
    formula : str, default=None
        `"y ~ terms"` or `"y ~ terms | absorbed"`, read as `SimulatedTwoStage` reads its own. A term
        that holds a label, such as an interaction, is rebuilt from its prediction. It needs the
        extra `formula`.
    features : column or list of columns, default=None
        What a learner reads beside the fully observed regressors, and which is no regressor. By
        default, the column that its text vectoriser reads. If that is not settled, or a text
        column has too many values to be a regressor, a warning names the one that is taken.
    clusters : column, default=None
        Makes the covariance cluster-robust. Rows or whole clusters may have been labelled.
    absorb : column or list of columns, default=None
        Fixed effects. A level needs no labelled row.
    cov_type : {"HC2", "HC0", "HC1", "HC3"}, default="HC2"
        "HC2" and "HC3" allow for few labels, by leverage and t critical values.
    missing : {"raise", "drop"}, default="raise"
        For columns that every row needs. A missing prediction is filled in, with a warning.
    confidence_level : float, default=0.95
        Of `conf_int_`.
    n_draws : int, default=1000
        For `cdf_`, and for nonlinear functions of the coefficients. Nothing else needs them.
    n_jobs : int, default=None
        Workers for a learner's folds.
    random_state : int, Generator or RandomState, default=None
        Seeds the draws, the folds, and any learner left unseeded.
    verbose : int, default=0
        Show progress bars.

    Attributes
    ----------
    debiased_coef_, debiased_intercept_ : ndarray, float
        The estimate to report: the predicted regressors, then the others in X's order. With no
        regressor, it holds the intercept.
    conf_int_, stderr_, pvalues_, debiased_cdf_, coef_names_, diagnostics_
        As in `SimulatedTwoStage`, for `debiased_coef_`.
    coef_, intercept_, cdf_, conventional_stderr_
        The naive estimate, which takes the predictions for the truth, and is biased. Its robust
        error has HC1's factor, unless `cov_type="HC0"`.
    labels_only_coef_, labels_only_conf_int_ : ndarray
        From the labelled rows alone.
    effective_labels_ : ndarray of shape (n_coefficients,)
        How many labels alone would give the same variance.

    See Also
    --------
    SimulatedTwoStage : For a column that is endogenous, or latent.

    References
    ----------
    Angelopoulos, Duchi and Zrnic (2023), *PPI++: Efficient Prediction-Powered Inference*.

    Examples
    --------
    >>> import numpy as np
    >>> from sktse import PredictionPowered
    >>> rng = np.random.default_rng(0)
    >>> truth = rng.uniform(size=5000) < 0.3
    >>> guess = truth | (rng.uniform(size=5000) < 0.1)
    >>> y = np.where(np.arange(5000) < 300, truth, np.nan)
    >>> low, high = PredictionPowered(y_prediction=0).fit(guess[:, None], y).conf_int_[0]
    >>> bool(low < 0.3 < high < guess.mean())
    True
    """

    _stored = (*Results._stored[:4], "_plan", "_beside", *Results._stored[4:])

    def __init__(
        self,
        second_stage: Any = None,
        *,
        predictions: dict[Any, Any] | None = None,
        y_prediction: Any = None,
        labelling_probability: Columns = None,
        formula: str | None = None,
        features: Columns = None,
        clusters: Columns = None,
        absorb: Columns = None,
        cov_type: str = "HC2",
        missing: str = "raise",
        confidence_level: float = 0.95,
        n_draws: int = 1000,
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: int = 0,
    ) -> None:
        self.second_stage = second_stage
        self.predictions = predictions
        self.y_prediction = y_prediction
        self.labelling_probability = labelling_probability
        self.formula = formula
        self.features = features
        self.clusters = clusters
        self.absorb = absorb
        self.cov_type = cov_type
        self.missing = missing
        self.confidence_level = confidence_level
        self.n_draws = n_draws
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    @fit_method
    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Fit on the labels and on the predictions, and combine the fits.

        Parameters
        ----------
        X : data frame, array or sparse matrix
            The regressors, the predictions, and any column with another role. For least squares
            on numeric labels it may be a Dask data frame, with y a Dask series.
        y : array-like of shape (n_rows,), default=None
            The outcome, unless `formula` names it. If it has two classes, the later is 1.
        sample_weight : array-like of shape (n_rows,) or str, default=None
            Weights of the regression, or the name of their column in X.

        Returns
        -------
        self
        """
        self._fit(X, y, sample_weight)
        return self

    def _fit(self, X: Any, y: Any, sample_weight: Any) -> Solution | None:
        """In memory, it returns what a fitted model does not keep, such as each row's influence."""
        check_integer("n_draws", self.n_draws, 2, MAX_DRAWS)
        check_level("confidence_level", self.confidence_level)
        absorbs = self.absorb is not None or "|" in str(self.formula)
        table = header(X) if is_partitioned(X) else Table.of(X, True)
        stage = as_second_stage(self.second_stage, absorbs)
        remember_features(self, table)
        settings = Settings(self.n_draws, root_seed(self.random_state), self.n_jobs, self.verbose)
        request = Request(
            predictions=self.predictions,
            y_prediction=self.y_prediction,
            formula=self.formula,
            columns={role: getattr(self, role) for role in _ROLES},
            cov_type=self.cov_type,
            missing=self.missing,
        )
        if is_partitioned(X):
            self.__dict__.update(self._fit_on_dask((X, y, sample_weight), request, stage, settings))
            return None
        data = read_data(
            table, y, sample_weight, request=request, model=stage._index_model, settings=settings
        )
        data = without_unlabelled_columns(data)
        y = data.outcome
        each = (
            Paired([name], y.true[:, [j]], y.predicted[:, [j]], y.is_predicted)
            for j, name in enumerate(y.names)
        )
        classes = [fit_three(replace(data, outcome=outcome), stage) for outcome in each]
        solution = self._conclude(data, classes, settings, stage=describe(stage))
        fitted = stage if stage._index_model else cast(Any, classes[0].true.problem).stage
        dropped = self.diagnostics_.dropped_columns
        self._predictor = LabelsPredictor.of(data, fitted, len(self._estimates.names), dropped)
        return solution

    def _fit_on_dask(
        self, given: tuple[Any, Any, Any], request: Request, stage: SecondStage, settings: Settings
    ) -> dict[str, Any]:
        """The fitted attributes."""
        X, y, weight = given
        index = stage._index_model
        refuse_on_dask({"formula": self.formula, "absorb": self.absorb is not None})
        sources, y_source = read_sources(request, None, y)
        refuse_on_dask(
            {
                f"second_stage={describe(stage)}": not stage._is_least_squares,
                "a learner": any(hasattr(s, "get_params") for s in [*sources.values(), y_source]),
            }
        )
        table, roles = assign_roles(
            header(X), request, None, sources, y_source=y_source, weight=weight
        )
        data = read_partitions(X, y, weight, names=table.names, roles=roles, missing=self.missing)
        dependence = read_dependence(
            self.cov_type, "bartlett", None, *cluster_codes(table, roles["clusters"])
        )
        conclude = partial(_in_one_worker, clone(self), stage, settings)
        intercept = bool(index and index.fit_intercept)
        fitted = fit_on_dask(data, roles, conclude, dependence=dependence, has_intercept=intercept)
        return {name: v for name, v in vars(fitted).items() if name not in self.get_params(False)}

    def marginal_effects(self, X: Any, sample_weight: Any = None) -> Summary:
        """Each column's effect on the mean of y, averaged over the rows of X at their true labels.

        All the terms that hold a column move with it. A category, or a column that held only 0 and
        1 in the fit, gets a discrete change. Where an effect hangs on a label that some rows lack,
        the labelled rows stand for them, and the interval counts that noise too.

        Parameters
        ----------
        X : data frame, array or sparse matrix
            The rows to average over: those of the fit, or others that all have their labels.
        sample_weight : array-like of shape (n_rows,) or str, default=None
            Weights of the average, or the name of their column in X.

        Returns
        -------
        Summary
            With a row for each effect. Its `coef` is at the naive estimate.
        """
        estimates, _ = self._fitted(None)
        if not hasattr(self, "_predictor"):
            raise ValueError(
                "This model was fitted on Dask, where the marginal effects are the coefficients, "
                "or stored by an older sktse. Fit it again, in memory."
            )
        table = as_in_fit(self, Table.of(X, True))
        columns = [*table.names, *map(str, getattr(table.index, "names", ()))]
        effects = LabelEffects(
            cast(LabelsPredictor, self._predictor), estimates, table, sample_weight
        )
        return self._effects(*effects.solve(columns))

    def labels_needed(
        self, width: float, term: str | None = None, level: float | None = None
    ) -> int:
        """How many labels, in all, would give an interval of this width.

        It takes the new labels to be drawn as those so far were. A pilot of 200 labels or more
        gives steady advice.

        Parameters
        ----------
        width : float
            From the interval's lower end to its upper.
        term : str, default=None
            One of `coef_names_`. By default the first.
        level : float, default=None
            By default, the fitted `confidence_level`.

        Returns
        -------
        int
            The number of labelled rows, counting those that there are.
        """
        estimates, level = self._fitted(level)
        if not (isinstance(width, Real) and width > 0):
            raise ValueError(f"width must be a positive number; got {width!r}.")
        if term is not None and term not in estimates.names:
            raise ValueError(f"term must be one of {listing(estimates.names)}; got {term!r}.")
        j = 0 if term is None else estimates.names.index(term)
        plan = self._plan
        if (count := plan.needed(j, width, level)) is None:
            raise ValueError(
                f"Labelling all {plan.n_rows:,} rows would give {estimates.names[j]!r} a width of "
                f"{plan.width(j, plan.n_rows, level):.3g}. A width of {width:g} needs more rows."
            )
        return count

    def _more_columns(self) -> dict[str, Array]:
        return dict(zip(["labels_only", "effective"], self._beside, strict=True))

    def _conclude(
        self,
        data: LabelledData,
        classes: list[ThreeFits],
        settings: Settings,
        *,
        stage: str,
    ) -> Solution:
        level = self.confidence_level
        found, alone = combine(data, classes)
        result = labels_result(data, classes, found)
        result = replace(
            result, findings=result.findings | {"sampling_pvalue": check_sampling(data)}
        )
        check_level_of_outcome(data)
        check_enough(data, found, result.fit.names)
        within = data.dependence.take(data.labelled)
        solution = finish(result, settings, level, fewest=within)

        n_labels = int(data.labelled.sum())
        facts = {
            "Rows": f"{data.n_rows:,}, of which {n_labels:,} are labelled",
            "Model": stage,
            "Covariance": within.describe(n_labels),
        }
        conventional = cast(Array, solution.conventional)
        self._publish(
            solution.distribution,
            solution.diagnostics,
            level,
            facts=facts | ({"Outcome": data.note} if data.note else {}),
            particulars=Particulars(
                np.sqrt(np.diag(conventional)),
                np.inf,
                outcome=data.outcome_name,
                absorbed=list(data.absorbed_names),
                n_clusters=data.dependence.n_clusters,
                table_names=data.table_names,
                covariance=conventional,
            ),
        )
        if result.fit.names == ["intercept"]:
            self.intercept_ = float(result.plug_in[0])
            self.debiased_intercept_ = float(found.estimate[0])
        variance = np.diag(found.covariance)
        effective = n_labels * np.diag(alone.covariance) / np.maximum(variance, 1e-300)
        ends = np.column_stack([alone.bound((1 - level) / 2), alone.bound((1 + level) / 2)])
        count = len(self.coef_)
        self.labels_only_coef_ = alone.estimate[:count]
        self.labels_only_conf_int_ = ends[:count]
        self.effective_labels_ = effective[:count]
        self._beside: list[Array] = [alone.estimate, effective]
        self._plan = LabelPlan(
            n_labels, data.n_rows, variance, found.from_labels, df=found.labels_df
        )
        return solution

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.input_tags.allow_nan = True
        return tags


def _in_one_worker(
    model: PredictionPowered,
    stage: SecondStage,
    settings: Settings,
    data: LabelledData,
    everywhere: PartialFit,
) -> PredictionPowered:
    model._conclude(data, [fit_three(data, stage, everywhere)], settings, stage=describe(stage))
    return model
