"""The examples and the manual's code run, and give the published values."""

import re
import runpy
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import sktse

ROOT = Path(__file__).resolve().parents[1]
BLOCKS = re.compile(r"```python\n(.*?)```(?:\n\n```text\n(.*?)```)?", re.DOTALL)
NUMBER = re.compile(r"-?\d+\.?\d*(?:e[+-]\d+)?")
PAGES = [
    p
    for p in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
    if "```python" in p.read_text("utf-8")
]


@pytest.fixture
def run(monkeypatch):
    def run_example(name, *arguments):
        monkeypatch.setenv("MPLBACKEND", "agg")
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        return runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")

    return run_example


def test_quickstart(run):
    assert run("quickstart.py")["model"].coef_[0] == pytest.approx(0.1315038, abs=5e-8)


@pytest.mark.parametrize(
    ("name", "data", "estimate", "stderr"),
    [("colonial_origins", "ajr", 0.923519, 0.1691), ("china_shock", "adh", -0.5963601, 0.0987739)],
)
def test_a_csv_file_becomes_a_table(run, shared_file, capsys, name, data, estimate, stderr):
    model = run(f"{name}.py", shared_file(f"{data}.csv"))["iv"]
    assert_allclose([model.coef_[0], model.conventional_stderr_[0]], [estimate, stderr], rtol=3e-4)
    assert f"{estimate:.3f}" in capsys.readouterr().out
    source = (ROOT / "examples" / f"{name}.py").read_text("utf-8")
    assert len([*filter(None, source.split("\n"))]) <= 12


def test_heckman(run):
    model = run("heckman.py")["model"]
    assert list(model.coef_names_) == ["educ", "exper", "expersq", "inverse_mills"]
    assert_allclose(model.coef_[[0, -1]], [0.1090655, 0.0322619], atol=1e-6)
    assert_allclose(model.stderr_[[0, -1]], [0.01494, 0.1611], rtol=0.02)


def test_control_function(run):
    model = run("control_function.py")["model"]
    assert_allclose(model.coef_[[0, -1]], [-0.0140086, 0.0097786], atol=1e-6)
    assert_allclose(model.stderr_[[0, -1]], [0.00393, 0.00391], rtol=0.2)


def test_angrist_krueger(run, shared_file):
    model = run("angrist_krueger.py", shared_file("ak80.csv.gz"))["model"]
    assert model.coef_[0] == pytest.approx(0.0928181, abs=5e-8)
    assert model.debiased_coef_[0] == pytest.approx(0.1096, abs=0.001)
    assert model.stderr_[0] == pytest.approx(0.0160, rel=0.02)


@pytest.mark.parametrize(("name", "truth"), [("ml_pipeline.py", -1), ("peer_effects.py", 0.25)])
def test_synthetic_examples_find_the_truth(run, name, truth):
    model = run(name)["model"]
    assert abs(model.debiased_coef_[0] - truth) < 4 * model.stderr_[0] < 0.5


@pytest.mark.slow
def test_pensions(run):
    low, high = run("pensions.py")["model"].conf_int_[0]
    assert 8 < low < 12.45 < high < 18  # DoubleMLIIVM's estimate


def test_grid_search(run):
    assert run("grid_search.py")["search"].best_params_["first_stage__n_knots"] in (21, 41)


def test_copula_garch(run):
    from arch import arch_model

    found = run("copula_garch.py")
    theirs = arch_model(found["returns"]["nasdaq"], mean="AR", lags=1, dist="t").fit(disp="off")
    gaps = found["model"].margins_.loc["nasdaq"][:6].to_numpy(float) - theirs.params
    assert (np.abs(gaps) < 0.5 * theirs.std_err).all()


def test_plots(run, tmp_path):
    run("plots.py", tmp_path, "--replications", 10)
    assert {path.name for path in tmp_path.iterdir()} == {"coverage.png"}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_manual(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    namespace = {"__name__": "manual"}
    for block, shown in BLOCKS.findall(page.read_text("utf-8")):
        exec(compile(block, page.name, "exec"), namespace)
        if (printed := capsys.readouterr().out) and shown:
            assert NUMBER.sub("", printed).split() == NUMBER.sub("", shown).split()
            numbers = [list(map(float, NUMBER.findall(text))) for text in (printed, shown)]
            assert_allclose(*numbers, rtol=0.01, atol=0.002)
        plt.close("all")
    if page.name == "extending.md":
        own, built_in = namespace["own"], namespace["built_in"]
        assert_allclose(own.conf_int_, built_in.conf_int_, atol=0.02 * built_in.stderr_[0])


def test_the_reference_lists_every_public_name():
    reference = (ROOT / "docs" / "reference.md").read_text("utf-8")
    modules = [sktse, sktse.datasets, sktse.plots, sktse.study]
    names = {f"{m.__name__}.{name}" for m in modules for name in m.__all__}
    assert names - {m.__name__ for m in modules} == set(re.findall(r"^::: (\S+)", reference, re.M))
