import json
import os
import shutil
from functools import partial
from pathlib import Path

import designs
import joblib
import numpy as np
import pandas as pd
import pytest
from helpers import POISSON, assert_same_fit, count_data, logit, model
from numpy.testing import assert_allclose
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import Pipeline

from sktse import Bootstrap, CrossFit, SimulatedTwoStage, SimulationWarning
from sktse.datasets import make_design_a, make_latent_probability
from sktse.study import load_study, run_study

DESIGN = partial(make_design_a, 200)
MODEL = SimulatedTwoStage(n_draws=100)


def test_summary_matches_refits_by_hand():
    study = run_study(DESIGN, SimulatedTwoStage(), 30, level=0.8, random_state=0)
    samples = [DESIGN(random_state=seed) for seed in study.to_frame()["seed"].unique()]
    fits = [SimulatedTwoStage(confidence_level=0.8).fit(s.X, s.y) for s in samples]
    errors = np.array([fit.debiased_coef_[0] - 1 for fit in fits])
    low, high = np.array([fit.conf_int_[0] for fit in fits]).T
    expected = {
        "bias": errors.mean(),
        "bias_mcse": errors.std(ddof=1) / np.sqrt(30),
        "rmse": np.sqrt(np.mean(errors**2)),
        "mae": np.abs(errors).mean(),
        "coverage": np.mean((low <= 1) & (high >= 1)),
        "coverage_lower": np.mean([fit.conf_int(side="lower")[0, 1] >= 1 for fit in fits]),
        "coverage_upper": np.mean([fit.conf_int(side="upper")[0, 0] <= 1 for fit in fits]),
        "median_width": np.median(high - low),
    }
    assert_allclose(study.summary().loc["d", "debiased"][list(expected)], list(expected.values()))
    grid = np.linspace(-15, 15, 3001)
    average = np.mean([fit.debiased_cdf_(grid)[:, 0] for fit in fits], axis=0)
    actual = np.mean(np.sqrt(200) * errors <= grid[:, None], axis=1)
    distance = study.summary().loc["d", "debiased"]["wasserstein"]
    assert distance == pytest.approx(np.abs(average - actual).sum() * 0.01, abs=0.01)


def test_failures_are_counted_as_misses():
    def sometimes_broken(random_state):
        data = make_latent_probability(300, random_state=random_state)
        data.y[0] = np.nan if random_state % 3 == 0 else data.y[0]
        return data

    with pytest.warns(SimulationWarning, match="replications failed.*Missing values"):
        study = run_study(sometimes_broken, MODEL, 20, random_state=0)
    row = study.summary().loc["d", "debiased"]
    assert row["n_failed"] == len(study.failures) > 0
    assert row["coverage"] <= 1 - len(study.failures) / 20


def test_an_interrupted_study_resumes(tmp_path):
    path, calls, limit = tmp_path / "study.jsonl", [], [7]

    def design(random_state):
        if len(calls) == limit[0]:
            raise KeyboardInterrupt
        calls.append(random_state)
        return DESIGN(random_state=random_state)

    with pytest.raises(KeyboardInterrupt):
        run_study(design, MODEL, 12, checkpoint=path, random_state=3)
    with path.open("a") as file:
        file.write('{"replication": 7, "se')
    assert load_study(path).n_replications == 7
    limit[0] = None
    resumed = run_study(design, MODEL, 12, checkpoint=path)
    assert len(calls) == 12 + 1  # one saved sample is drawn again, to check the design
    whole = run_study(DESIGN, MODEL, 12, random_state=3, n_jobs=2)
    pd.testing.assert_frame_equal(resumed.summary(), whole.summary())
    pd.testing.assert_frame_equal(load_study(path).summary(), whole.summary())
    with pytest.raises(ValueError, match="n_draws = 100, not 1000"):
        run_study(design, SimulatedTwoStage(), 12, checkpoint=path)


def test_other_files_are_left_alone(tmp_path):
    path = tmp_path / "notes.txt"
    path.write_text("mine")
    with pytest.raises(ValueError, match="not a study's checkpoint"):
        run_study(DESIGN, MODEL, 2, checkpoint=path)
    assert path.read_text() == "mine"


@pytest.mark.parametrize("version", [1, 2])
def test_a_stored_checkpoint_opens_and_resumes(tmp_path, version):
    stored_file = Path(__file__).with_name("stored") / f"study-format-{version}.jsonl"
    path = shutil.copy(stored_file, tmp_path)
    stored = load_study(path).to_frame()
    assert len(stored) == 2 * 3
    with pytest.raises(ValueError, match="design"):
        run_study(partial(make_design_a, n_samples=900), MODEL, 3, checkpoint=path)
    resumed = run_study(DESIGN, MODEL, 3, checkpoint=path).to_frame()
    pd.testing.assert_frame_equal(resumed[:6], stored)
    pd.testing.assert_frame_equal(load_study(path).to_frame(), resumed)


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize(
    "first", [LogisticRegression(C=np.inf), logit(), logit(solver="lbfgs")], ids=repr
)
def test_a_checkpoint_of_release_0_2_resumes_under_any_scikit_learn(tmp_path, first):
    """It was written under scikit-learn 1.6, of `LogisticRegression(C=np.inf)`."""
    path = shutil.copy(Path(__file__).with_name("stored") / "study-release-0.2.jsonl", tmp_path)
    stored = load_study(path).to_frame()
    for other in (logit(1), logit(2), logit(fit_intercept=False)):
        with pytest.raises(ValueError, match="holds a study with first_stage"):
            run_study(DESIGN, SimulatedTwoStage(other, n_draws=100), 3, checkpoint=path)
    estimator = SimulatedTwoStage(first, n_draws=100)
    resumed = run_study(DESIGN, estimator, 3, checkpoint=path).to_frame()
    pd.testing.assert_frame_equal(resumed[: len(stored)], stored)
    afresh = run_study(DESIGN, estimator, 3, random_state=0).to_frame()
    pd.testing.assert_frame_equal(resumed, afresh)


@pytest.mark.parametrize("backend", ["multiprocessing", "threading"])
def test_joblibs_own_backends_give_the_serial_results(backend):
    X, y = count_data(12_000)

    def work(n_jobs):
        stages = [(None, POISSON), (CrossFit(Ridge(), 2, controls="linear"), None)]
        fits = [model(*own, n_jobs=n_jobs).fit(X, y) for own in stages]
        return fits, run_study(DESIGN, MODEL, 2, n_jobs=n_jobs, random_state=0)

    serial = work(None)
    with joblib.parallel_config(backend=backend):
        spread = work(2)
    for left, right in zip(serial[0], spread[0], strict=True):
        assert_same_fit(left, right, rtol=1e-12)
    pd.testing.assert_frame_equal(serial[1].summary(), spread[1].summary())


def check_loss_of_a_worker(marker):
    import dask.dataframe as dd

    X, y = count_data(900)
    whole = X.assign(y=y, g=np.arange(900) % 50)

    def part(j):
        if j == 2 and not marker.exists():
            marker.touch()
            os._exit(1)
        return whole.iloc[j::3]

    frame, fit = (
        dd.from_map(part, range(3), meta=whole.iloc[:0]),
        model(instruments="z0", clusters="g"),
    )
    assert_allclose(fit.fit(frame, frame["y"]).conf_int_, fit.fit(whole, y).conf_int_)
    assert marker.exists()


@pytest.mark.slow
def test_a_dask_cluster_gives_the_serial_results(tmp_path):
    distributed = pytest.importorskip("distributed")

    def work():
        X, y = count_data(6000)
        fits = [model(first).fit(X, y) for first in (Ridge(), Bootstrap(Ridge(), 8))]
        return [*fits, model(None, POISSON).fit(X, y)], run_study(DESIGN, MODEL, 6, random_state=0)

    serial = work()
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with (
        distributed.LocalCluster(**options) as cluster,
        distributed.Client(cluster),
        joblib.parallel_config(backend="dask"),
    ):
        # The stream ends before a worker is lost, as its replacement has another address.
        with distributed.get_task_stream() as stream:
            spread = work()
        check_loss_of_a_worker(tmp_path / "lost")
    for left, right in zip(serial[0], spread[0], strict=True):
        assert_same_fit(left, right, rtol=1e-12)
    pd.testing.assert_frame_equal(serial[1].summary(), spread[1].summary())
    assert len({task["worker"] for task in stream.data}) == 2


def test_a_checkpoint_refuses_another_design_or_splitter(tmp_path):
    def shifted(by):
        return lambda random_state: (data := DESIGN(random_state=random_state)) | {"y": data.y + by}

    def cross_fit(cv):
        return SimulatedTwoStage(CrossFit(Ridge(), cv), n_draws=20)

    def search(alpha):
        grid = {"m": [Ridge(alpha)]}
        return SimulatedTwoStage(GridSearchCV(Pipeline([("m", Ridge())]), grid, cv=2), n_draws=20)

    for number, (before, after, message) in enumerate(
        [
            ((make_design_a, MODEL), (partial(make_design_a, n_samples=900), MODEL), "design"),
            ((shifted(0), MODEL), (shifted(1), MODEL), "another design"),
            ((DESIGN, cross_fit(KFold(3))), (DESIGN, cross_fit(KFold(4))), "n_splits"),
            ((DESIGN, search(2)), (DESIGN, search(3)), "param_grid"),
        ]
    ):
        path = tmp_path / f"{number}.jsonl"
        run_study(*before, 1, checkpoint=path)
        with pytest.raises(ValueError, match=message):
            run_study(*after, 2, checkpoint=path)
        assert run_study(*before, 2, checkpoint=path).n_replications == 2


def test_a_checkpoint_is_valid_json(tmp_path):
    path = tmp_path / "study.jsonl"
    study = run_study(designs.weak, MODEL, 3, checkpoint=path, random_state=0)
    assert np.isinf(study.to_frame()["upper"]).any()
    for line in path.read_text().splitlines():
        assert json.loads(line, parse_constant=pytest.fail)
    pd.testing.assert_frame_equal(load_study(path).to_frame(), study.to_frame())
