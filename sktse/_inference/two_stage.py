"""Chooses the route from a fitted first stage to inference."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._columns.encoding import control_basis
from .._columns.sample import Sample
from .._first_stage.base import Settings, StageFit
from .._numerics.basis import Basis
from .._numerics.matrix import Array
from .._numerics.parallel import stream
from .._second_stage.choose import SecondStageSpec
from .._second_stage.index import IndexProblem
from .._second_stage.layout import Layout
from .._second_stage.problem import Problem, StageData
from .debiasing import Solution
from .labelled import LabelledFit, exclusion_test, predict_then_debias
from .linear_iv import infer_linear_iv
from .reduced_form import Blocks, ReducedForm
from .simulation import Simulator
from .strength import first_stage_f, simulated_strength
from .trust import check_dispersion, check_independence, check_learner_noise

DEBIAS_METHODS = ("auto", "mean", "median", "root", "labelled")


@dataclass(frozen=True)
class Inference:
    solution: Solution
    problem: Problem | None  # linear IV needs none
    debias: str
    method: str  # in words, for the summary


@dataclass(frozen=True)
class TwoStages:
    sample: Sample
    first: StageFit
    spec: SecondStageSpec
    layout: Layout
    settings: Settings
    noise: Callable[[Array, ReducedForm], Blocks] | None = None  # takes the rows of X in use

    @property
    def is_linear_iv(self) -> bool:
        projection, sample = self.first.projection, self.sample
        return (
            self.spec.is_least_squares
            and self.layout.plug_in == "prediction"
            and projection is not None
            and projection.controls.names == self.layout.encoder.names
            and bool((sample.first & sample.second).all())
        )

    def infer(self, debias: str) -> Inference:
        if debias == "labelled" and not self._has_labelled_subsample:
            raise ValueError(
                "debias='labelled' needs plug_in='prediction' and a generated column that is "
                "observed in some of y's rows and missing in others, with missing='by_stage'."
            )
        if self.is_linear_iv:
            inference = self._linear_iv("root" if debias == "auto" else debias)
        elif debias == "root":
            raise ValueError(
                "debias='root' is for linear IV: least squares in both stages (or CrossFit in the "
                "first), on the same rows and controls, with plug_in='prediction'. Use "
                "debias='auto'."
            )
        else:
            inference = self._simulate(debias)
        if self.first.split_predictions and debias != "labelled":
            self._count_splits(inference.solution)
        estimates = inference.solution.estimates
        if self.first.calibration < 0 and estimates.diagnostics.strength is not None:
            # However significant, that is noise: a learner with any signal points the right way.
            estimates.diagnostics.strength = -abs(estimates.diagnostics.strength)
            estimates.strength = -np.inf if debias in ("auto", "root") else np.inf
        return inference

    def _linear_iv(self, debias: str) -> Inference:
        sample, projection = self.sample, self.first.projection
        assert projection is not None
        outcomes = np.column_stack([sample.y, sample.generated])
        names = [sample.table.names[j] for j in sample.roles.instruments]
        noise = self.noise and partial(self.noise, sample.table.source_rows)
        solution = infer_linear_iv(
            projection,
            self.layout,
            outcomes,
            sample.covariance,
            debias,
            self.settings,
            names,
            noise,
        )
        return Inference(solution, None, debias, "linear IV, with y projected on the instruments")

    def _simulate(self, requested: str) -> Inference:
        sample, first = self.sample, self.first
        debias = "mean" if requested in ("auto", "labelled") else requested
        problem = self.spec.solve(self._data(first.prediction))
        model_implied = requested == "mean" and self._is_papers_setting(problem)
        labelled = None if model_implied else self._labelled_fit(problem, requested == "labelled")
        simulator = Simulator(
            problem, first, sample.second, sample.covariance, self.settings, model_implied
        )
        extra = [] if labelled is None else [labelled.term.scatter(sample.second)]
        solution, last = simulator.solve(debias, extra)

        estimates, diagnostics = solution.estimates, solution.estimates.diagnostics
        covariance = sample.covariance.take(sample.first)
        if sample.covariance.clusters is not None and not first.sampler.assumes_independence:
            estimates.df = np.minimum(estimates.df, covariance.n_clusters - 1)
        diagnostics.dropped_columns = problem.dropped_columns
        if first.projection is not None:
            generated = sample.generated[sample.first]
            diagnostics.first_stage_f = first_stage_f(first.projection, generated, covariance)
        if (controls := self._controls(problem)) is not None:
            paired = first.sampler.is_paired
            strength = simulated_strength(problem.data, controls, last.draws, paired, self.settings)
            diagnostics.strength, solution.noise_share = strength
            estimates.strength = strength[0] if requested == "auto" else np.inf
        if labelled is not None:
            n_tested = self.layout.n_varying if self.spec.model else len(estimates.names)
            test = exclusion_test(estimates, labelled, last.extra[0], n_tested)
            diagnostics.exclusion_statistic, diagnostics.exclusion_pvalue = test
        if labelled is not None and requested == "labelled":
            self._debias_by_labels(solution, problem, labelled)
            return Inference(solution, problem, requested, "predict, then debias by the labels")

        if not (self.spec.model and self.spec.model.family.is_linear):
            check_learner_noise(first.calibration)
        method = first.sampler.description
        if first.sampler.assumes_independence and self.layout.plug_in == "prediction":
            residuals = np.nan_to_num(problem.data.observed - problem.data.prediction)
            scores = problem.score_term(problem.params)
            check_independence(scores, residuals, problem.data.covariance)
        if model_implied:
            check_dispersion(problem)
            method = "the paper's model-implied draws, which assume independent stages"
        return Inference(solution, problem, debias, method)

    def _data(self, prediction: Array) -> StageData:
        return StageData.of(self.sample, self.layout, prediction)

    def _controls(self, problem: Problem) -> Basis | None:
        """What the first stage's signal must go beyond, if that can be known."""
        if isinstance(problem, IndexProblem):
            return problem.basis.leading(problem.n_controls)
        if not self.sample.roles.instruments:
            return None
        table = self.sample.table.take(self.sample.second)
        return control_basis(table, self.sample.roles.controls, problem.data.weights)

    def _is_papers_setting(self, problem: Problem) -> bool:
        covariance = self.sample.covariance
        return (
            isinstance(problem, IndexProblem)
            and not problem.family.is_linear
            and self.layout.plug_in == "prediction"
            and covariance.kind == "HC0"
            and covariance.clusters is None
            and not self.first.sampler.resamples_rows
        )

    @property
    def _has_labelled_subsample(self) -> bool:
        labelled = self.sample.first[self.sample.second]
        return self.layout.plug_in == "prediction" and bool(labelled.any() and not labelled.all())

    def _labelled_fit(self, problem: Problem, required: bool) -> LabelledFit | None:
        """The second stage on the true column. Unless it is required, it may fail quietly."""
        if not self._has_labelled_subsample:
            return None
        rows = self.sample.first[self.sample.second]
        if not required and rows.sum() < len(problem.params) + 20:
            return None  # too few for the test's normal approximation
        try:
            return LabelledFit(self.spec, problem, problem.data.observed, rows)
        except ValueError as error:
            if required:
                raise ValueError(f"On the labelled rows alone: {error}") from error
            return None

    def _debias_by_labels(self, solution: Solution, problem: Problem, true: LabelledFit) -> None:
        sample, first = self.sample, self.first
        if first.sampler.resamples_rows:
            raise ValueError(
                "debias='labelled' needs predictions that have not seen their own row's label. "
                "Use CrossFit in place of Bootstrap."
            )
        held_out = first.prediction - (0 if first.own_pull is None else first.own_pull(False))
        rows = sample.first[sample.second]
        fits = [
            LabelledFit(self.spec, problem, held_out[sample.second], mask)
            for mask in (np.ones_like(rows), rows)
        ]
        predict_then_debias(solution, [true, *fits], problem, self.settings)
        solution.estimates.diagnostics.strength = None

    def _count_splits(self, solution: Solution) -> None:
        """Add the variance of the mean of the single splits' estimates."""
        estimates, data = solution.estimates, self._data(self.first.prediction)
        rows = []
        for prediction in self.first.split_predictions:
            problem = self.spec.solve(replace(data, prediction=prediction[self.sample.second]))
            rows.append(problem.to_user(problem.params)[problem.reported])
        covariance = np.atleast_2d(np.cov(np.array(rows).T)) / len(rows)
        estimates.widen(covariance, stream(self.settings.seed, 8))
        estimates.diagnostics.split_error = np.sqrt(np.diag(covariance))[: estimates.n_coefficients]
