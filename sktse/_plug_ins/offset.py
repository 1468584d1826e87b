"""The prediction, taken off y: imputation for difference-in-differences, or residual outcomes."""

import numpy as np
from scipy import special

from .._checks import describe, listing
from .._columns import Encoder, Sample
from .._dependence import Term
from .._first_stage import FirstStage
from .._numerics import Array, Matrix
from .._solvers import least_squares
from .._storage import record
from .._warnings import DataWarning, FirstStageWarning, warn
from .plug_in import PlugIn, Values

_TEST_LEVEL = 0.005


@record("offset")
class Offset(PlugIn):
    uses_generated = False

    def offset(self, predicted: Values, observed: Values) -> Array:
        first, *others = predicted.values()
        return sum(others, first)

    def _describe(self) -> str:
        return "columns, with the prediction as an offset"

    def _review(self, sample: Sample, prediction: Array, first_stage: FirstStage) -> dict[str, str]:
        roles, table = sample.roles, sample.table
        shown = Encoder.learn(table.take(sample.second), roles.exogenous, has_constant=True)
        if not shown.transform(table.take(sample.second)).column_squares().any():
            raise ValueError(
                "With plug_in='offset', the second stage has no regressor that is not zero. Name "
                "the treatment in second_stage_only, and pass missing='by_stage', which keeps the "
                f"rows in which {listing(sample.generated_names)} is missing."
            )
        if roles.absorb and not roles.instruments:
            warn(
                f"absorb puts {listing([table.names[j] for j in roles.absorb])} in both stages, so "
                "the offset changes nothing, and this is the fixed-effects regression. For "
                "two-stage difference-in-differences, list them as instruments, with the dtype "
                "'category'.",
                FirstStageWarning,
            )
        for j in set(roles.instruments) & set(roles.clusters):
            if table.kind(j) == "number":
                warn(
                    f"{table.names[j]!r} labels the clusters, but the first stage reads it as one "
                    "number. For an effect of each level, give it and the periods' column the "
                    "dtype 'category'.",
                    DataWarning,
                )
        if first_stage._stage_traits().is_learner and (names := _predictable(sample, prediction)):
            warn(
                f"{listing(names)} can be told from the first stage's columns, so what "
                f"{describe(first_stage)} fails to learn biases the estimate, and the interval "
                "does not count that. Use a parametric first stage, such as OLSSandwich with a "
                "transformer.",
                FirstStageWarning,
            )
        is_residual = (sample.first == sample.second).all() and np.array_equal(
            sample.generated[:, 0], sample.y
        )
        if (
            is_residual
            and not first_stage._stage_traits().is_learner
            and (names := _predictable(sample, prediction[:, :0]))
        ):
            warn(
                f"{listing(names)} is correlated with the first stage's columns, which take part "
                "of its effect. So its slope on the residual is flatter than its slope in one "
                "regression on them all. For that slope, list those columns as controls.",
                FirstStageWarning,
            )
        return {}


def _predictable(sample: Sample, prediction: Array) -> list[str]:
    """The second stage's own columns that move with the prediction, or with its numeric inputs."""
    roles, prediction, sample = sample.roles, prediction[sample.second], sample.take(sample.second)
    table, weights = sample.table, sample.weights
    known = Encoder.learn(table, roles.controls, absorb=roles.absorb, intercept=True)
    own = Encoder.learn(table, roles.second_stage_only, has_constant=True)
    numeric = [j for j in roles.instruments if table.kind(j) == "number" and not table.missing([j])]
    square = (prediction - prediction.mean(axis=0)) ** 2
    net = least_squares(known.transform(table), weights).residuals
    inputs = net(Matrix.of(prediction, square, *table.numbers(numeric)).toarray())
    critical, found = -special.ndtri(_TEST_LEVEL / 2 / max(inputs.shape[1] * len(own.names), 1)), []
    for name, column in zip(own.names, net(own.dense(table)).T, strict=True):
        term = Term(Matrix.of(inputs), weights * column)
        variance = np.diag(sample.dependence.cross(term, term))
        found += [name] * bool(((term.residual @ inputs) ** 2 > critical**2 * variance).any())
    return found
