"""Small seeded versions of the studies in examples/benchmarks; `-m slow` runs them in full."""

from functools import partial

import designs
import extremum
import numpy as np
import paper
import pytest
from helpers import assert_covers
from sklearn.linear_model import Lasso, LinearRegression, LogisticRegression, Ridge
from sklearn.tree import DecisionTreeRegressor

from sktse import CopulaGarch, CrossFit, PeerEffects, Posterior, SimulatedTwoStage
from sktse.datasets import (
    make_design_b,
    make_design_d,
    make_latent_probability,
    make_school_network,
)
from sktse.study import run_study


@pytest.fixture(params=[1, pytest.param(16, marks=pytest.mark.slow)], ids=["small", "full"])
def study(request):
    def run(design, estimator, count=100):
        n_jobs = 1 if request.param == 1 else -1
        return run_study(design, estimator, count * request.param, random_state=0, n_jobs=n_jobs)

    return run


@pytest.mark.parametrize("name", ["A", "B2", "B4", "C"])
def test_papers_tables(study, name):
    result = study(*paper.cell(name, 250, cov_type="HC0", debias="mean"), 120)
    labels = {"d": "C slope", "intercept": "C intercept"} if name == "C" else {"d": name}
    for term, label in labels.items():
        assert float(paper.compare(result, term, label, 250)["Largest gap"]) <= 4
    assert not result.failures


def test_the_root_covers_where_the_papers_setting_must_not(study):
    design = partial(make_design_b, 250)
    assert_covers(study(design, SimulatedTwoStage(n_draws=100)), low=0.93)
    papers = study(design, SimulatedTwoStage(cov_type="HC0", debias="mean", n_draws=200), 40)
    assert papers.summary().loc["d", "debiased"]["coverage"] < 0.6


@pytest.mark.parametrize(
    ("design", "settings"),
    [
        (designs.judges, {}),
        (designs.clustered, {"clusters": "group"}),
        (designs.fixed_effects, {"absorb": "group"}),
        (designs.two_endogenous, {"generated": ["d1", "d2"], "controls": "w"}),
        (designs.weak, {}),
        (make_latent_probability, {}),
        (partial(designs.nonlinear, outcome="latent"), {"first_stage": Lasso(0.1)}),
        (
            partial(designs.nonlinear, outcome="endogenous"),
            {"first_stage": DecisionTreeRegressor()},
        ),
    ],
)
def test_linear_defaults(study, design, settings):
    assert_covers(study(design, SimulatedTwoStage(n_draws=50, **settings), 60), low=0.93, high=0.96)


@pytest.mark.parametrize(
    ("learner", "options"),
    [(Ridge(), {}), (LogisticRegression(), {"n_controls": 20, "slope": 1.0, "binary": True})],
)
def test_a_learners_fit_to_many_linear_controls_is_no_signal(study, learner, options):
    stage = CrossFit(learner, controls="linear")
    model = SimulatedTwoStage(stage, n_draws=50, generated="d", instruments="z")
    assert_covers(study(partial(designs.many_controls, **options), model, 16), low=0.93, high=0.96)


def test_ignoring_clusters_must_not_cover(study):
    model = SimulatedTwoStage(instruments=["z1", "z2", "z3", "z4"], controls=[], n_draws=50)
    assert study(designs.clustered, model).summary().loc["d", "debiased"]["coverage"] < 0.89


@pytest.mark.parametrize("name", ["Poisson control function", "Heckman", "AR(1) errors, HAC"])
def test_joint_draws(study, name):
    design, model = extremum.CELLS[name]
    result = study(design, model.set_params(n_draws=400), 70)
    for term in result.terms:
        assert_covers(result, term, low=0.93 if "HAC" in name else 0.95)


def test_exclusion_test_and_labelled_estimate(study):
    model = partial(SimulatedTwoStage, controls="w", missing="by_stage", n_draws=200)
    assert_covers(study(designs.annotated, model(debias="root")))
    samples = map(designs.annotated, range(60))
    fits = [model(debias="root").fit(data["X"], data["y"]) for data in samples]
    assert np.mean([fit.diagnostics_.exclusion_pvalue < 0.01 for fit in fits]) <= 0.05
    leaking = partial(designs.annotated, leak=0.5)
    assert study(leaking, model(), 10).summary().loc["d", "debiased"]["coverage"] < 0.3
    assert_covers(study(leaking, model(debias="labelled")))


def test_skewed_draws_beat_the_normal(study):
    adapter = Posterior(draws=designs.posterior_of_maximum, reflect=True)
    model = SimulatedTwoStage(
        adapter, LinearRegression(fit_intercept=False), 200, missing="by_stage"
    )
    distances = study(designs.skewed, model, 120).summary().loc["d", "wasserstein"]
    assert distances["simulated"] < distances["normal"]


def test_peer_effects(study):
    result = study(partial(make_school_network, 600, 4, 8), PeerEffects(6, n_draws=20), 60)
    assert_covers(result, low=0.93)
    table = result.summary().loc["peer_effect", "bias"]
    assert abs(table["debiased"]) < 0.5 * table["normal"]


def test_copula_garch(study):
    result = study(partial(make_design_d, 250), CopulaGarch(100), 40)
    assert_covers(result, low=0.93)
    table = result.summary().loc["theta", "bias"]
    assert np.abs(table["debiased"]) < -table["normal"]
