"""The second half of a fit: from a route's solution to an estimator's attributes."""

from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from .._columns import Table, as_in_fit
from .._formula import IVFormula
from .._inference import Solution, Stages
from .._report import Particulars, Results, Summary
from .marginal_effects import first_errors
from .model import Model
from .predictor import Predictor
from .sweeping import with_effects
from .variables import with_variables


class StagedEstimator(Results):
    confidence_level: float
    n_features_in_: int

    def first_stage_summary(self) -> Summary:
        """The first stage's coefficients, and for linear IV the reduced form's.

        Their errors follow `cov_type` and `clusters`. Under a learner they are those of the
        regression on its out-of-fold prediction. It shows at most 200 terms, instruments first.

        Returns
        -------
        Summary
            With an equation for each generated column. Pick one by name, as in `table["educ"]`.
        """
        return self._report().first_stage()

    def _conclude(
        self,
        stages: Stages,
        solution: Solution,
        facts: dict[str, str],
        outcome: str = "y",
        *,
        table_names: dict[str, str] | None = None,
    ) -> None:
        """`facts` name the stages, and may add to or replace the summary's other lines."""
        sample = stages.sample
        lines = dict.fromkeys(["First stage", "Second stage"], "") | {
            "Route": solution.route,
            "Inference": solution.method,
            "Covariance": sample.dependence.describe(len(sample.y)),
            "Debiasing": solution.debias,
        }
        lines |= stages.notes
        if sample.y_levels is not None:
            lines["Outcome"] = f"1 is {sample.y_levels[1]!r}, and 0 is {sample.y_levels[0]!r}"
        if stages.layout.plug_in._declaration.selects and sample.generated_encoder.levels:
            ((levels, _),) = sample.generated_encoder.levels.values()
            lines["Selected"] = f"{levels[1]!r}, not {levels[0]!r}"
        particulars = Particulars.of(
            solution,
            sample.dependence.take(sample.second),
            equations=solution.equations or stages.first.equations(),
            outcome=outcome,
            absorbed=[sample.table.names[j] for j in sample.roles.absorb],
            table_names=table_names or {},
        )
        self._publish(
            solution.distribution,
            solution.diagnostics,
            self.confidence_level,
            facts=lines | facts,
            particulars=particulars,
        )
        self.debias_ = solution.debias

    def _keep_stages(
        self,
        model: Model,
        stages: Stages,
        solution: Solution,
        missing: str,
        *,
        formula: IVFormula | None = None,
    ) -> None:
        """For a model that can predict."""
        if (j := stages.layout.intercept) is not None:  # beside absorbed effects it is not reported
            self.intercept_ = float(solution.plug_in[j])
            self.debiased_intercept_ = float(solution.debiased[j])
        self.first_stage_ = model.first_stage._stage_result()
        second, self.second_stage_ = stages.second._stage_result(
            solution.problem, self.coef_, self.intercept_
        )
        if (sample := stages.sample).y_levels is not None:
            self.second_stage_.classes_ = np.array(sample.y_levels.tolist())
        predictor = Predictor(
            roles=sample.roles,
            first_stage=model.first_stage,
            layout=stages.layout,
            second_stage=second,
            plug_in=solution.plug_in,
            debiased=solution.debiased,
            missing=missing,
            index_levels=sample.table.names[0 if formula else self.n_features_in_ :],
            y_levels=sample.y_levels,
            blanks_are_missing=sample.table.blanks_are_missing,
            formula=formula,
            first_errors=first_errors(stages, solution),
        )
        predictor = predictor.for_new_rows(stages) if stages.first.learned else predictor
        if (exogenous := predictor.layout.exogenous).swept:
            predictor = with_effects(predictor, stages, solution)
            self.intercept_, self.debiased_intercept_ = (
                float(exogenous.rebased(params)[0]) * exogenous.intercept
                for params in (predictor.plug_in, predictor.debiased)
            )
            self.second_stage_.intercept_ += self.intercept_
        predictor = replace(predictor, layout=replace(predictor.layout, offset=sample.roles.offset))
        self._predictor = with_variables(
            predictor, sample.table.take(sample.second), self.diagnostics_.dropped_columns
        )

    def _table(self, X: Any) -> Table:
        check_is_fitted(self, "coef_")
        predictor = self._predictor
        levels = () if predictor.formula else predictor.index_levels
        return predictor.derive(as_in_fit(self, Table.of(X, predictor.blanks_are_missing), levels))
