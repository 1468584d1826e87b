"""scikit-learn's estimator checks. Each failure is declared, and must be for the reason given.

The first stages are in `test_stage_checks.py`.
"""

import inspect
import re
from typing import NamedTuple

import numpy as np
import pytest
from sklearn.base import BaseEstimator
from sklearn.utils import estimator_checks

import sktse
from sktse import (
    GMM,
    CopulaGarch,
    FirstStage,
    JointFit,
    MEstimator,
    MinimumDistance,
    PeerEffects,
    PlugIn,
    PredictionPowered,
    Probit,
    PropensityWeights,
    SecondStage,
    SimulatedTwoStage,
    Terms,
)

pytestmark = pytest.mark.filterwarnings("ignore::sktse.TwoStageWarning")


def line(params, X):
    return params[0] + params[1] * X[:, 0]


def residuals(params, X, y):
    return (y - line(params, X))[:, None]


def least_squares(params, X, y):
    return -((y - line(params, X)) ** 2)


def moments(params, X, y):
    return np.c_[np.ones(len(X)), X[:, 0]] * residuals(params, X, y)


ESTIMATORS = [
    SimulatedTwoStage(n_draws=50),
    PredictionPowered(y_prediction=0, n_draws=50),
    JointFit({"a": SimulatedTwoStage(n_draws=50)}),
    Probit(),
    MEstimator(least_squares, [0, 0], mean=line),
    GMM(moments, [0, 0], mean=line),
    MinimumDistance(residuals, [0, 0], mean=line),
    PeerEffects(n_draws=50),
    CopulaGarch(50),
]
PLUG_INS = [Terms("d"), PropensityWeights()]  # which have parameters, and no `fit`


class Failure(NamedTuple):
    reason: str
    error: str  # a pattern that the error, or a cause of it, must match
    checks: str = ".*"  # a pattern for the checks' names


TOO_WIDE = Failure(
    "The check has more columns than rows. A fit of every row has no estimable variance.",
    "would fit every row exactly",
    "sample_weight_equivalence",
)
OWN_FUNCTION = [
    Failure(
        "X goes to the user's function, which alone knows what shape it needs.",
        "too many indices|out of bounds|Did not raise|does not check for consistency",
        "fit1d|fit2d_predict1d|empty_data_messages|n_features_in_after_fitting",
    ),
    Failure(
        "X goes to the user's function, which may take NaN. Its values must be finite.",
        "not finite at start",
        "nan_inf",
    ),
    Failure("One row cannot identify two parameters.", "Hessian is singular", "fit2d_1sample"),
]
FAILURES = {
    SimulatedTwoStage: [
        TOO_WIDE,
        Failure(
            "The check's only instrument is exactly uncorrelated with the generated column.",
            "not identified",
            "sample_weights_(pandas_series|not_an_array)",
        ),
        Failure(
            "The check puts NaN in the generated column, which a prediction does not use.",
            "NaN and inf in predict",
            "nan_inf",
        ),
    ],
    PredictionPowered: [
        TOO_WIDE,
        Failure(
            "The check puts NaN in every column. It is taken only in those that have a prediction.",
            "say what predicts it",
            "pickle",
        ),
        Failure("Its message counts labels, and not samples.", "Only 1 row", "fit2d_1sample"),
    ],
    JointFit: [
        TOO_WIDE,
        Failure(
            "The check's only instrument is exactly uncorrelated with the generated column.",
            "not identified",
            "sample_weights_(pandas_series|not_an_array)",
        ),
    ],
    Probit: [
        Failure("The check's classes are separated, so there is no maximum.", "This is separation")
    ],
    MEstimator: OWN_FUNCTION,
    GMM: OWN_FUNCTION,
    MinimumDistance: OWN_FUNCTION,
    PeerEffects: [Failure("The check passes no network.", "adjacency is required")],
    CopulaGarch: [
        Failure("The check's series are too short for a GARCH model.", r"and 50 rows; X has"),
        Failure("The check's series are independent.", "no positive dependence"),
    ],
}


def messages(error):
    while error is not None:
        yield str(error)
        error = error.__cause__ or error.__context__


def case_name(value):
    """Not its repr, in which a function's address differs between parallel workers."""
    return getattr(getattr(value, "func", value), "__name__", type(value).__name__)


@pytest.mark.parametrize(
    ("estimator", "check"),
    [pair for own in ESTIMATORS for pair in estimator_checks.estimator_checks_generator(own)],
    ids=case_name,
)
def test_estimator_checks(estimator, check):
    name = getattr(check, "func", check).__name__
    try:
        check(estimator)
    except (Exception, pytest.fail.Exception) as error:
        text = " ".join(messages(error))
        reasons = [
            failure.reason
            for failure in FAILURES[type(estimator)]
            if re.search(failure.checks, name) and re.search(failure.error, text)
        ]
        if not reasons:
            raise
    else:
        return
    pytest.xfail(reasons[0])  # out here, or pytest spends half a second on the error's traceback


@pytest.mark.parametrize("plug_in", PLUG_INS, ids=repr)
@pytest.mark.parametrize(
    "check",
    [
        estimator_checks.check_estimator_cloneable,
        estimator_checks.check_estimator_repr,
        estimator_checks.check_get_params_invariance,
        estimator_checks.check_no_attributes_set_in_init,
        estimator_checks.check_parameters_default_constructible,
        estimator_checks.check_set_params,
    ],
)
def test_a_plug_in_passes_the_checks_that_fit_nothing(plug_in, check):
    assert not hasattr(plug_in, "fit")
    check(type(plug_in).__name__, plug_in)


def test_no_public_estimator_is_forgotten():
    modules = (sktse, sktse.datasets, sktse.plots, sktse.study)
    public = [getattr(module, name) for module in modules for name in module.__all__]
    estimators = {cls for cls in public if inspect.isclass(cls) and issubclass(cls, BaseEstimator)}
    others = {cls for cls in estimators if not issubclass(cls, FirstStage)}
    assert others - {SecondStage, PlugIn} == set(map(type, ESTIMATORS + PLUG_INS))
