"""scikit-learn's estimator checks, on every public first stage."""

import inspect

import pytest
from sklearn.linear_model import BayesianRidge, Ridge
from sklearn.tree import DecisionTreeRegressor
from sklearn.utils import get_tags
from sklearn.utils.estimator_checks import check_estimator, parametrize_with_checks

import sktse
from sktse import (
    Bootstrap,
    CrossFit,
    Estimated,
    FirstStage,
    GLMSandwich,
    OLSSandwich,
    Parameter,
    Posterior,
    SplineBasis,
)

pytestmark = pytest.mark.filterwarnings("ignore::sktse.TwoStageWarning")

REGRESSORS = [
    OLSSandwich(),
    GLMSandwich("poisson"),
    SplineBasis(),
    CrossFit(Ridge()),
    Bootstrap(Ridge(), 10),
    Posterior(BayesianRidge()),
]
# These refuse the data of most checks, in these words, which give the reason.
REFUSING = [
    (GLMSandwich("logit"), "to hold both 0 and 1"),
    (Estimated(stderr=1), "cannot be fitted alone"),
    (Parameter(estimate={"rho": 0.5}, covariance=0.01), "cannot be fitted alone"),
]

NAN_ROWS = {"check_estimators_nan_inf": "It predicts NaN for a row with NaN, and does not raise."}
TOO_WIDE = "The check has no more rows than columns, where a GLM has no estimable variance."
WEIGHT_CHECKS = [f"check_sample_weight_equivalence_on_{kind}_data" for kind in ("dense", "sparse")]
NOT_COUNTS = dict.fromkeys(
    WEIGHT_CHECKS, "Weights are scaled to mean 1, so that they do not set a penalty's strength."
)
FAILURES = {
    OLSSandwich: NAN_ROWS,
    SplineBasis: NAN_ROWS,
    GLMSandwich: NAN_ROWS
    | dict.fromkeys([*WEIGHT_CHECKS, "check_regressor_multioutput"], TOO_WIDE),
    CrossFit: dict.fromkeys(
        WEIGHT_CHECKS, "The check's splits count the rows of no weight, which a fit leaves out."
    ),
    Bootstrap: NOT_COUNTS,
    Posterior: NOT_COUNTS | {"check_supervised_y_2d": "A y of one column needs no warning."},
}


def test_every_public_first_stage_is_checked():
    public = {getattr(sktse, name) for name in sktse.__all__}
    stages = {cls for cls in public if inspect.isclass(cls) and issubclass(cls, FirstStage)}
    checked = {type(stage) for stage in [*REGRESSORS, *(stage for stage, _ in REFUSING)]}
    assert checked == stages - {FirstStage}


@parametrize_with_checks(REGRESSORS, expected_failed_checks=lambda stage: FAILURES[type(stage)])
def test_estimator_checks(estimator, check):
    check(estimator)


def causes(error):
    while error is not None:
        yield str(error)
        error = error.__cause__ or error.__context__


@pytest.mark.parametrize(("stage", "reason"), REFUSING, ids=repr)
def test_other_stages_fail_only_by_refusing_the_checks_data(stage, reason):
    results = check_estimator(stage, on_fail=None, on_skip=None)
    unexplained = {
        result["check_name"]
        for result in results
        if result["status"] == "failed" and reason not in " ".join(causes(result["exception"]))
    }
    assert unexplained <= set(FAILURES.get(type(stage), ()))
    assert sum(result["status"] == "passed" for result in results) >= 8


def test_a_stage_takes_what_its_learner_takes():
    assert get_tags(CrossFit(DecisionTreeRegressor())).input_tags.allow_nan
    assert not get_tags(CrossFit(Ridge())).input_tags.allow_nan
    assert not get_tags(CrossFit(BayesianRidge())).input_tags.sparse
