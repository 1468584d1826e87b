"""The second half of a fit: from a route's solution to an estimator's attributes."""

from dataclasses import replace
from typing import Any

from sklearn.utils.validation import check_is_fitted

from .._columns import Table, check_features
from .._inference import Solution, Stages
from .._report import Results
from .model import Model
from .predictor import Predictor


class StagedEstimator(Results):
    confidence_level: float

    def _conclude(self, stages: Stages, solution: Solution, facts: dict[str, str]) -> None:
        """`facts` name the stages, and may add to or replace the summary's other lines."""
        sample, first = stages.sample, stages.first
        dropped = [
            *first.dropped_columns,
            *(solution.problem.dropped_columns if solution.problem else ()),
        ]
        findings = solution.findings | {
            "n_rows_first_stage": int(sample.first.sum()),
            "n_rows_second_stage": int(sample.second.sum()),
            "n_leverage_one": 0 if first.keep is None else int((~first.keep).sum()),
            "dropped_columns": list(dict.fromkeys(dropped)),
        }
        lines = dict.fromkeys(["First stage", "Second stage"], "") | {
            "Inference": solution.method,
            "Covariance": sample.dependence.describe(len(sample.y)),
            "Debiasing": solution.debias,
        }
        each = [
            sample.dependence.take(rows) for rows in (sample.first, sample.second) if rows.any()
        ]
        fewest = min(each, key=lambda dependence: dependence.max_df)
        solution = replace(solution, findings=findings)
        self._publish(solution, fewest, self.confidence_level, lines | facts)
        self.debias_ = solution.debias

    def _keep_stages(self, model: Model, stages: Stages, solution: Solution, missing: str) -> None:
        """For a model that can predict."""
        if (j := stages.layout.intercept) is not None:  # beside absorbed effects it is not reported
            self.intercept_ = float(solution.plug_in[j])
            self.debiased_intercept_ = float(solution.debiased[j])
        self.first_stage_ = model.first_stage
        second, self.second_stage_ = stages.second._stage_result(
            solution.problem, self.coef_, self.intercept_
        )
        self._predictor = Predictor(
            roles=stages.sample.roles, first_stage=model.first_stage, layout=stages.layout,
            second_stage=second, plug_in=solution.plug_in, debiased=solution.debiased,
            missing=missing,
        )  # fmt: skip

    def _table(self, X: Any) -> Table:
        check_is_fitted(self, "coef_")
        table = Table.of(X)
        check_features(self, table, reset=False)
        return table
