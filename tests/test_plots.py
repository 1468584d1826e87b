import io

import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import iv_data, model
from numpy.testing import assert_allclose

from sktse import SimulatedTwoStage, SplineBasis, WeakIdentificationWarning
from sktse.datasets import make_design_a
from sktse.plots import DistributionDisplay, IntervalDisplay, PathDisplay, StudyDisplay
from sktse.study import run_study


@pytest.fixture(autouse=True)
def render_and_close():
    plt.switch_backend("agg")
    yield
    for number in plt.get_fignums():
        plt.figure(number).savefig(io.BytesIO())
    plt.close("all")


def test_distribution_display_shows_the_cdf_and_a_density():
    fit = model().fit(*iv_data())
    grid, values = DistributionDisplay.from_estimator(fit, "w0").line_.get_data()
    assert_allclose(values, fit.cdf_(grid)[:, 1], atol=0.004)
    grid, values = DistributionDisplay.from_estimator(fit, kind="density").line_.get_data()
    assert values.sum() * np.diff(grid)[0] == pytest.approx(1, abs=0.02)
    with pytest.raises(ValueError, match="term must be one of 'd0'"):
        DistributionDisplay.from_estimator(fit, "educ")


def test_interval_display_handles_odd_names_and_infinities():
    X, y = iv_data()
    fit = model(controls=["$a^$", "w1"]).fit(X.rename(columns={"w0": "$a^$"}), y)
    segments = IntervalDisplay.from_estimator(fit).lines_.get_segments()
    assert_allclose(np.array(segments)[:, :, 0], fit.conf_int_)
    with pytest.warns(WeakIdentificationWarning):
        weak = model().fit(*iv_data(strength=0))
    display = IntervalDisplay.from_estimators({"strong": fit, "weak": weak})
    assert np.ptp(display.lines_.get_segments()[1][:, 0]) > 0.9 * np.ptp(display.ax_.get_xlim())


def test_path_and_study_displays():
    X, y = iv_data()
    _, ax = plt.subplots()
    options = {"param_name": "first_stage__n_knots", "param_range": [2, 4], "ax": ax}
    display = PathDisplay.from_estimator(model(SplineBasis()), X, y, **options)
    assert display.ax_ is ax
    assert display.line_.get_ydata()[1] == model(SplineBasis(4)).fit(X, y).debiased_coef_[0]
    study = run_study(make_design_a, SimulatedTwoStage(), 10, random_state=0)
    distance = study.summary().loc["d", "simulated"]["wasserstein"]
    assert StudyDisplay.from_study(study).lines_[1].get_label() == f"Simulated ({distance:.3f})"
