import pickle

import numpy as np
import pytest
from helpers import POISSON, assert_same_fit, iv_data, model
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.metrics import r2_score
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.tree import DecisionTreeRegressor

from sktse import Bootstrap, GLMSandwich, SimulatedTwoStage, SplineBasis
from sktse.datasets import make_design_c


def test_integer_weights_predict_as_repeated_rows():
    X, y = iv_data()
    weights = np.random.default_rng(0).integers(4, size=400)
    rows = np.repeat(np.arange(400), weights)
    assert_allclose(
        model().fit(X, y, weights).predict(X), model().fit(X.iloc[rows], y[rows]).predict(X)
    )


@pytest.mark.parametrize(
    "first_stage",
    [
        None,
        SplineBasis(),
        GLMSandwich(),
        DecisionTreeRegressor(max_depth=2),
        Bootstrap(DecisionTreeRegressor(max_depth=2), 10),
    ],
)
def test_clone_and_pickle(first_stage):
    X, y = iv_data()
    X["d0"] = X["d0"] > 0
    fit = model(first_stage).fit(X, y)
    restored = pickle.loads(pickle.dumps(fit))
    assert_same_fit(clone(fit).fit(X, y), restored)
    assert_allclose(restored.predict(X), fit.predict(X))
    assert str(restored.summary()) == str(fit.summary())


def test_a_fitted_model_keeps_no_rows():
    sizes = [len(pickle.dumps(model().fit(*iv_data(n)))) for n in (400, 20_000)]
    assert sizes[1] < sizes[0] + 1000


def test_pipelines_by_position_and_by_name():
    X, y = iv_data()
    expected = model().fit(X, y)
    for pipeline in (
        make_pipeline(StandardScaler(), model(generated=0, controls=[4, -1])),
        make_pipeline(StandardScaler(), model()).set_output(transform="pandas"),
    ):
        pipeline.fit(X, y)
        assert_allclose(
            pipeline[-1].conf_int_ / pipeline[0].scale_[[0, 4, 5], None], expected.conf_int_
        )
        assert_allclose(cross_val_score(pipeline, X, y), cross_val_score(model(), X, y))


def test_prediction_ignores_the_generated_column():
    X, y = iv_data()
    fit = model().fit(X, y)
    assert fit.score(X.assign(d0=np.nan), y) == r2_score(y, fit.predict(X))
    expected = X[["d0", "w0", "w1"]] @ fit.debiased_coef_ + fit.debiased_intercept_
    assert_allclose(fit.predict_structural(X.assign(z0=np.nan)), expected)


@pytest.mark.filterwarnings("ignore::sktse.TwoStageWarning")
def test_search_over_knots_on_design_c():
    data = make_design_c(2000, random_state=0)
    estimator = SimulatedTwoStage(SplineBasis(), POISSON, 100, missing="by_stage", random_state=0)
    grid = {"first_stage__n_knots": [5, 11, 21, 41, 81]}
    search = GridSearchCV(estimator, grid, error_score="raise").fit(data.X, data.y)
    assert search.best_params_["first_stage__n_knots"] in (21, 41)
