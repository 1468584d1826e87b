"""Estimates, covariances and draws that carry names are matched by them."""

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same_fit, plain, plain_data

from sktse import Estimated, Parameter, Posterior, SimulatedTwoStage, Terms, simulate_inference

pytestmark = pytest.mark.filterwarnings("ignore::sktse.FirstStageWarning")

X, Y = plain_data()
NAMES = ["const", "z", "z2", "w"]
SHUFFLED = ["w", "z", "const", "z2"]
ESTIMATE = pd.Series([0.0, 1.0, 0.5, 0.4], NAMES)
COVARIANCE = pd.DataFrame(np.diag([1.0, 40.0, 2.0, 9.0]) + 0.5, NAMES, NAMES) / 1e4
DRAWS = pd.DataFrame(
    np.random.default_rng(0).multivariate_normal(ESTIMATE, COVARIANCE, 60), columns=NAMES
)


def with_parameters(covariance):
    stage = Parameter(estimate={"a": 1.0, "c": 0.5}, covariance=covariance)
    terms = Terms("I(a*z + c*z2)")
    return SimulatedTwoStage(stage, controls="w", plug_in=terms, random_state=0).fit(X, Y)


def test_a_parameters_covariance():
    named = COVARIANCE.rename(index={"z": "a", "z2": "c"}, columns={"z": "a", "z2": "c"})
    own = named.loc[["a", "c"], ["a", "c"]]
    expected = with_parameters(own.to_numpy())
    reversed_ = own.iloc[::-1, ::-1]
    unnamed = pd.DataFrame(own.to_numpy())
    for given in (named, own.iloc[::-1], reversed_, reversed_.reset_index(drop=True), unnamed):
        assert_same_fit(with_parameters(given), expected)
    for given in (reversed_.rename(columns={"a": "A"}), reversed_.rename(index={"a": "A"})):
        with pytest.raises(ValueError, match=r"must have 'a' once; it has 'c', 'A'"):
            with_parameters(given)


def line(X, params):
    return params[:, 0] + np.asarray(X) @ params[:, 1:].T


@pytest.mark.parametrize("function", [None, line])
def test_a_posteriors_covariance_and_draws(function):
    def fit(**given):
        return plain(Posterior(function=function, **given)).fit(X, Y)

    assert_same_fit(
        fit(estimate=ESTIMATE, covariance=COVARIANCE.loc[SHUFFLED, SHUFFLED]),
        fit(estimate=ESTIMATE.to_numpy(), covariance=COVARIANCE.to_numpy()),
    )
    assert_same_fit(
        fit(estimate=ESTIMATE, draws=DRAWS[SHUFFLED]),
        fit(estimate=ESTIMATE.to_numpy(), draws=DRAWS.to_numpy()),
    )
    with pytest.raises(ValueError, match="draws is read by name, and must have 'z'"):
        fit(estimate=ESTIMATE, draws=DRAWS.rename(columns={"z": "Z"}))


def test_a_lines_coefficients_go_with_the_columns_of_their_names():
    expected = plain(Posterior(draws=DRAWS.to_numpy())).fit(X, Y)
    for draws in (DRAWS[SHUFFLED], DRAWS.set_axis(list("abcd"), axis=1)):
        assert_same_fit(plain(Posterior(draws=draws)).fit(X, Y), expected)
    with pytest.raises(ValueError, match="another order"):
        plain(Posterior(draws=DRAWS[SHUFFLED].rename(columns={"z2": "Z2"}))).fit(X, Y)


def test_draws_of_the_values_go_with_the_rows_of_their_names():
    frame = X.set_axis([f"row {i}" for i in X.index])
    values = pd.DataFrame(line(X[NAMES[1:]], DRAWS.to_numpy()).T, columns=frame.index)
    assert_same_fit(
        plain(Posterior(draws=values.iloc[:, ::-1])).fit(frame, Y),
        plain(Posterior(draws=values.to_numpy())).fit(frame, Y),
    )


def test_standard_errors_by_their_columns_names():
    def fit(stderr):
        model = SimulatedTwoStage(Estimated(stderr), generated=["z", "z2"], controls="w")
        return model.set_params(random_state=0).fit(X.assign(small=0.1, large=0.4), Y)

    assert_same_fit(fit({"z2": "large", "z": "small"}), fit(["small", "large"]))
    assert_same_fit(fit(pd.Series({"z2": "large", "z": "small"})), fit(["small", "large"]))
    assert_same_fit(fit(pd.Series(["small", "large"])), fit(["small", "large"]))
    with pytest.raises(ValueError, match="no column for 'z2'"):
        fit({"z": "small", "Z2": "large"})


FIRST_COLUMNS = X[NAMES[1:]].to_numpy()
TERMS = pd.Index(["d", "w"])


def regressors(gamma):
    return np.column_stack([gamma[0] + FIRST_COLUMNS @ np.asarray(gamma)[1:], FIRST_COLUMNS[:, -1]])


def score(theta, gamma):
    columns = regressors(gamma)
    residuals = np.asarray(Y) - columns @ np.asarray(theta)
    return pd.DataFrame(columns * residuals[:, None], columns=TERMS)


def hessian(theta, gamma):
    return pd.DataFrame(-regressors(gamma).T @ regressors(gamma), TERMS, TERMS)


def test_stages_fitted_elsewhere():
    coef = pd.Series(np.linalg.lstsq(regressors(ESTIMATE.to_numpy()), Y)[0], ["d", "w"])
    options = {"estimate": ESTIMATE, "random_state": 0}
    expected = simulate_inference(coef, score, DRAWS.to_numpy(), hessian=hessian, **options)
    found = simulate_inference(
        coef.iloc[::-1],
        lambda theta, gamma: score(theta, gamma)[["w", "d"]],
        DRAWS[SHUFFLED],
        hessian=lambda theta, gamma: hessian(theta, gamma).iloc[::-1],
        names=["d", "w"],
        **options,
    )
    assert_same_fit(found, expected)

    rows = np.random.default_rng(0).normal(size=(len(X), 4)) * [1, 5, 2, 3] / 1e3
    influence = pd.DataFrame(rows, columns=NAMES)[SHUFFLED]
    assert_same_fit(
        simulate_inference(coef, score, influence=influence, n_draws=50, **options),
        simulate_inference(coef, score, influence=rows, n_draws=50, **options),
    )
    with pytest.raises(ValueError, match="draws is read by name"):
        simulate_inference(coef, score, DRAWS.rename(columns=str.upper), **options)


@pytest.mark.parametrize(("library", "maker"), [("polars", "DataFrame"), ("pyarrow", "table")])
def test_the_frames_of_other_libraries(library, maker):
    def foreign(frame):
        return getattr(pytest.importorskip(library), maker)(frame.to_dict("list"))

    def posterior(**given):
        return plain(Posterior(**given)).fit(X, Y)

    own = pd.DataFrame([[1e-4, 0], [0, 0.04]], columns=["c", "a"])
    assert_same_fit(with_parameters(foreign(own)), with_parameters(np.diag([0.04, 1e-4])))
    assert_same_fit(posterior(draws=foreign(DRAWS[SHUFFLED])), posterior(draws=DRAWS))
    numbered = foreign(DRAWS.set_axis([f"column_{j}" for j in range(4)], axis=1))
    assert_same_fit(
        posterior(estimate=ESTIMATE, draws=numbered), posterior(estimate=ESTIMATE, draws=DRAWS)
    )
    assert_same_fit(
        posterior(estimate=ESTIMATE, covariance=foreign(COVARIANCE.loc[SHUFFLED, SHUFFLED])),
        posterior(estimate=ESTIMATE, covariance=COVARIANCE),
    )
    coef = pd.Series(np.linalg.lstsq(regressors(ESTIMATE.to_numpy()), Y)[0], ["d", "w"])
    found = simulate_inference(
        foreign(coef.to_frame().T),
        lambda theta, gamma: foreign(score(theta, gamma)[["w", "d"]]),
        foreign(DRAWS[SHUFFLED]),
        estimate=foreign(ESTIMATE.to_frame().T),
        hessian=lambda theta, gamma: foreign(hessian(theta, gamma).iloc[::-1, ::-1]),
        random_state=0,
    )
    options = {"estimate": ESTIMATE, "hessian": hessian, "random_state": 0}
    assert_same_fit(found, simulate_inference(coef, score, DRAWS, **options))
