"""What earlier releases stored still opens, and their seeded results still hold."""

import gzip
import pickle
import pickletools
import re
import subprocess
import sys
from pathlib import Path

import control_designs
import numpy as np
import pandas as pd
import pytest
import sklearn
import stored_cases
import stored_release
import stored_wrappers
from helpers import assert_reports, assert_same_effects, count_data
from numpy.testing import assert_allclose

import sktse

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")


def version(library):
    return tuple(map(int, library.__version__.split(".")[:2]))


if version(np) < (2, 0) or version(pd) < (3, 0):
    pytest.skip("the samples hold objects of NumPy 2 and pandas 3", allow_module_level=True)

IS_AFTER_1_9 = version(sklearn) > (1, 9)
STORED = Path(__file__).with_name("stored")
SAMPLES = {
    path.stem: pickle.loads(gzip.decompress(path.read_bytes()))
    for path in sorted(STORED.glob("pickles-*.gz"))
}
RELEASE_0_1 = SAMPLES["pickles-0.1"]["models"]
RELEASE_0_2 = pickle.loads(gzip.decompress((STORED / "release-0.2.gz").read_bytes()))
RELEASES = {
    "0.2": RELEASE_0_2,
    "0.3": pickle.loads(gzip.decompress((STORED / "release-0.3.gz").read_bytes())),
    "0.4": pickle.loads(gzip.decompress((STORED / "release-0.4.gz").read_bytes())),
}
CASES = stored_cases.make_cases()
# Later releases have corrected the inference of other refits, but no plug-in estimate.
SAME_INFERENCE = ("paper", "median", "copula")
NOW_AT_THE_CORRECTED_ESTIMATE = "copula, mean"
PLUG_IN = ("coef_", "intercept_", "coef_names_", "predict", "first stage", "second stage")
CORRECTED = ("summary", "strength", "overid_statistic", "overid_df", "overid_pvalue")
COUNTED_THE_INTERCEPT = ("GMM", "minimum distance")  # as an instrument, in first_stage_f


def skip_if_scikit_learn_cannot_open(name):
    if name == "Gaussian process" and IS_AFTER_1_9:
        pytest.skip("scikit-learn 1.10 cannot use a GaussianProcessRegressor that 1.9 stored")


@pytest.mark.parametrize(
    ("sample", "name"), [(sample, name) for sample in SAMPLES for name in SAMPLES[sample]["models"]]
)
def test_a_stored_model_reports_what_it_did(sample, name):
    skip_if_scikit_learn_cannot_open(name)
    stored = SAMPLES[sample]["models"][name]
    recorded = {key: value for key, value in stored["results"].items() if key != "warnings"}
    if name == "weak":  # an unbounded interval's estimate is no longer printed
        del recorded["summary"]
    new_rows = CASES[name][2] if name in CASES else None
    model = pickle.loads(stored["fitted"])
    assert_reports(stored_cases.report(model, new_rows), recorded, 1e-10)
    assert_reports(
        stored_cases.report(pickle.loads(pickle.dumps(model)), new_rows), recorded, 1e-10
    )


@pytest.mark.parametrize("state", ["unfitted", "fitted"])
@pytest.mark.parametrize("name", CASES)
def test_a_refit_gives_the_recorded_results(name, state):
    skip_if_scikit_learn_cannot_open(name)
    model, results = pickle.loads(RELEASE_0_1[name][state]), RELEASE_0_1[name]["results"]
    if name.startswith("cross-fit") and not isinstance(model.first_stage, sktse.CrossFit):
        model.first_stage = sktse.CrossFit(model.first_stage, controls="linear")
    found = stored_cases.fit_and_report(model, *CASES[name][1:])
    assert set(results) <= set(found)
    kept = set(results) - set(CORRECTED) if name.startswith(SAME_INFERENCE) else PLUG_IN
    if name in COUNTED_THE_INTERCEPT:
        kept = set(kept) - {"first_stage_f"}
    if name == NOW_AT_THE_CORRECTED_ESTIMATE:
        kept = (*PLUG_IN, "debiased_coef_")
    assert_reports(found, {key: results[key] for key in results if key in kept})
    if np.isfinite(before := results.get("conf_int_", np.inf)).all():
        assert (
            np.abs(found["conf_int_"] - before) < np.ptp(before, axis=-1, keepdims=True) / 2
        ).all()


@pytest.mark.parametrize("kind", ["joint", "independent"])
def test_stages_fitted_elsewhere_give_the_recorded_results(kind):
    found = stored_cases.report(stored_cases.fitted_elsewhere(kind == "joint"))
    recorded = RELEASE_0_1[f"external, {kind}"]["results"]
    if kind == "independent":  # a row's own error is no longer counted twice
        assert_allclose(found["conf_int_"], recorded["conf_int_"], atol=0.01)
        recorded = {key: recorded[key] for key in ("coef_", "debiased_coef_")}
    assert_reports(found, recorded)


@pytest.mark.parametrize("sample", SAMPLES)
def test_other_stored_objects_open(sample):
    found = pickle.loads(SAMPLES[sample]["others"])
    recorded = SAMPLES[sample]["models"]["default"]["results"]
    assert str(found["summary"]) == recorded["summary"]
    assert_allclose(found["cdf"]([-1.0, 2.0]), recorded["cdf"])
    assert found["diagnostics"].strength == recorded["strength"]
    assert isinstance(found["wald"], sktse.WaldTest)
    assert found["search"].score(*CASES["default"][1][:2]) > 0.5
    assert found["study"].summary().shape[0] == 3
    assert_allclose(found["display"].frame["coef"][:2], recorded["coef_"])
    for name, value in found["public names"].items():
        modules = sktse, sktse.datasets, sktse.plots, sktse.study
        assert any(getattr(module, name, None) is value for module in modules)


def test_stored_learned_controls_and_labels_open():
    sample = pickle.loads(gzip.decompress((STORED / "controls-and-labels-2.gz").read_bytes()))
    designs = {
        "curves": control_designs.smooth,
        "a map": control_designs.hot_spots_on_a_map,
        "an index": control_designs.a_ramp_in_one_index,
        "cells": control_designs.cells_of_two_categories,
    }
    for name, (stored, summary, value) in sample.items():
        model = pickle.loads(stored)
        assert str(model.summary()) == summary
        if name in designs:
            assert_allclose(model.predict(designs[name](np.random.default_rng(0)).X[:5]), value)
        else:
            assert model.labels_needed(0.25) == value


def test_stored_two_step_and_panel_models_open():
    sample = pickle.loads(gzip.decompress((STORED / "two-steps-and-panels-2.gz").read_bytes()))
    for stored, summary, rows, predictions in sample.values():
        model = pickle.loads(stored)
        assert str(model.summary()) == summary
        assert_allclose(model.predict(pd.DataFrame(rows)), predictions)
        texts = [text for _, text, _ in pickletools.genops(stored) if isinstance(text, str)]
        assert not [text for text in texts if re.match(r"sktse\.(\w+\.)*_", text)]


def test_stored_formula_models_open():
    sample = pickle.loads(gzip.decompress((STORED / "formulas-2.gz").read_bytes()))
    for stored, rows, predictions, tables in sample.values():
        model, rows = pickle.loads(stored), pd.DataFrame(rows)
        assert_allclose(model.predict(rows), predictions)
        found = model.summary(True), model.first_stage_summary(), model.marginal_effects(rows)
        for own, (table, values) in zip(found, tables, strict=True):
            if own is found[-1]:
                assert_same_effects(own.to_frame(), values, 1e-5)
            else:
                assert_allclose(own.to_frame(), values, rtol=1e-5)
            assert_allclose(pickle.loads(table).to_frame(), values)
        texts = [text for _, text, _ in pickletools.genops(stored) if isinstance(text, str)]
        assert not [text for text in texts if re.match(r"formulaic|sktse\.(\w+\.)*_", text)]


@pytest.mark.parametrize(
    ("release", "name"), [(release, name) for release in RELEASES for name in RELEASES[release]]
)
def test_a_model_of_a_release_reports_what_it_did(release, name):
    stored = RELEASES[release][name]
    model, frame = pickle.loads(stored["fitted"]), stored_release.make_frame()
    again = pickle.dumps(model)
    # Stored again and opened, it has passed through both the old format and today's.
    assert_reports(stored_release.report(pickle.loads(again), frame), stored["results"], 1e-5)
    texts = [text for _, text, _ in pickletools.genops(again) if isinstance(text, str)]
    assert not [text for text in texts if re.match(r"formulaic|sktse\.(\w+\.)*_", text)]


@pytest.mark.parametrize("name", [name for name in RELEASE_0_2 if "misread" not in name])
def test_a_refit_gives_the_names_and_results_of_release_0_2(name):
    if name == "learner" and IS_AFTER_1_9:
        pytest.skip("under scikit-learn 1.10, release 0.2 learns other controls too")
    model, frame = pickle.loads(RELEASE_0_2[name]["fitted"]), stored_release.make_frame()
    found = stored_release.report(stored_release.fit(model, frame), frame)
    recorded = dict(RELEASE_0_2[name]["results"])
    del recorded["summary"]
    assert_reports(found, recorded, 1e-5)


@pytest.mark.parametrize("name", ["pipeline", "frozen", "search"])
def test_a_wrapped_logit_of_release_0_2_opens(name):
    sample = pickle.loads(gzip.decompress((STORED / "wrappers-0.2.gz").read_bytes()))
    stored, interval, predictions = sample[name]
    model = pickle.loads(stored)
    for own in (model, pickle.loads(pickle.dumps(model))):
        assert "LogisticRegression(" in repr(own)
        assert_allclose(own.conf_int_, interval)
        assert_allclose(own.predict(stored_wrappers.make_data()[0]), predictions)


def test_an_older_model_has_what_needs_no_refit():
    model, X = pickle.loads(RELEASE_0_1["default"]["fitted"]), CASES["default"][1][0]
    assert model.get_params()["formula"] is None
    assert_allclose(model.marginal_effects(X).to_frame()["coef"], model.coef_, rtol=1e-6)
    assert_allclose(model.__maketables_coef_table__["se"][:-1], model.stderr_)
    for method in (model.first_stage_summary, lambda: model.conf_int(method="conventional")):
        with pytest.raises(ValueError, match="Fit it again"):
            method()


def test_a_stored_cross_fit_keeps_its_linear_controls():
    model = pickle.loads(RELEASE_0_1["cross-fit, repeated"]["unfitted"])
    assert model.first_stage.controls == "linear"


def test_the_first_stored_sample_opens():
    for fit, interval, rows in pickle.loads((STORED / "models-0.1.pickle").read_bytes()).values():
        assert_allclose(fit.conf_int(0.9), interval)
        assert_allclose(fit.predict(count_data(60)[0][:3]), rows)
        assert fit.cdf_(0.0).shape == np.shape(fit.coef_)
        assert "d0" in str(fit.summary())


@pytest.mark.parametrize("name", [*RELEASE_0_1, "others"])
def test_a_pickle_has_a_version_and_no_private_name(name):
    skip_if_scikit_learn_cannot_open(name)
    old = SAMPLES["pickles-0.1"]["others"] if name == "others" else RELEASE_0_1[name]["fitted"]
    objects = [pickle.loads(old)]
    if name in CASES:
        objects.append(pickle.loads(old))
        stored_cases.fit_and_report(objects[1], *CASES[name][1:])
    texts = {
        text for _, text, _ in pickletools.genops(pickle.dumps(objects)) if isinstance(text, str)
    }
    assert "sktse_format" in texts
    assert not [text for text in texts if re.match(r"sktse\.(\w+\.)*_", text)]
    assert not texts & {"_estimates", "_predictor", "_stage_model", "_scales", "_records", "_frame"}


def test_a_newer_format_is_refused():
    state = sktse.OLSSandwich().__getstate__() | {"sktse_format": 99}
    with pytest.raises(ValueError, match="format 99, which needs a newer sktse"):
        sktse.OLSSandwich().__setstate__(state)


def test_release_0_1_opens_before_sktse_is_imported():
    script = "import pickle, sys; print(pickle.loads(sys.stdin.buffer.read()).summary())"
    stored = RELEASE_0_1["cross-fit, repeated"]
    done = subprocess.run(
        [sys.executable, "-c", script], input=stored["fitted"], capture_output=True, check=True
    )
    assert done.stdout.decode().strip() == stored["results"]["summary"]
