"""A benchmark resumes only from results of the same code and the same libraries."""

import shutil
import sys
from functools import partial
from importlib import metadata

import harness
import numpy as np
import pytest

from sktse import SimulatedTwoStage
from sktse.datasets import make_design_a


@pytest.fixture
def sources(tmp_path, monkeypatch):
    """Stand-ins for the package and the benchmarks."""
    folders = (tmp_path / "package", tmp_path / "benchmarks")
    for folder in folders:
        (folder / "inner").mkdir(parents=True)
        (folder / "inner" / "code.py").write_text("slope = 1\n")
    monkeypatch.setattr(harness, "SOURCES", folders)
    monkeypatch.setattr(harness, "installed_versions", lambda: ["numpy==2.0"])
    return folders


@pytest.fixture
def runner(tmp_path, monkeypatch, sources):
    def start(*arguments, **files):
        options = ["--jobs", "1", "--folder", str(tmp_path / "results"), *arguments]
        monkeypatch.setattr(sys, "argv", ["study.py", *options])
        return harness.Runner("", {}, **files)

    return start


def arrays(run, value):
    return harness.cached(run, "cell", lambda seed: [value], 2)[0, 0]


def checkpointed(run, seeds):
    def design(random_state):
        seeds.append(random_state)
        return make_design_a(100, random_state=random_state)

    run("cell", design, SimulatedTwoStage(n_draws=2), 4)


CHANGES = {
    "package": lambda sources, _: (sources[0] / "inner" / "code.py").write_text("slope = 2\n"),
    "benchmarks": lambda sources, _: (sources[1] / "inner" / "code.py").write_text("slope = 2\n"),
    "new file": lambda sources, _: (sources[0] / "more.py").touch(),
    "moved file": lambda sources, _: (sources[0] / "inner").rename(sources[0] / "outer"),
    "table": lambda sources, _: (sources[1] / "figures.csv").write_text("1\n"),
    "library": lambda _, patch: patch.setattr(harness, "installed_versions", lambda: ["numpy==3"]),
}


@pytest.mark.parametrize("change", CHANGES)
def test_saved_arrays_are_resumed_until_something_changes(runner, sources, monkeypatch, change):
    assert arrays(runner(), 1) == 1
    assert arrays(runner(), 2) == 1
    CHANGES[change](sources, monkeypatch)
    assert arrays(runner(), 3) == 3


def test_a_checkpoint_is_resumed_until_the_code_changes(runner, sources):
    def count_samples():
        seeds = []
        checkpointed(runner(), seeds)
        return len(set(seeds))

    assert count_samples() == 4
    assert count_samples() <= 1  # one sample is made again, to check the design
    CHANGES["package"](sources, None)
    assert count_samples() == 4


def test_another_data_file_is_not_resumed(runner, tmp_path):
    path = tmp_path / "data.csv"
    path.write_text("1\n")
    start = partial(runner, "--data", str(path), data="a table")
    assert arrays(start(), 1) == 1
    assert arrays(start(), 2) == 1
    path.write_text("2\n")
    assert arrays(start(), 3) == 3


def test_compiled_files_and_the_place_of_the_clone_do_not_count(sources, tmp_path, monkeypatch):
    before = harness.code_key()
    (sources[0] / "inner" / "code.pyc").write_bytes(b"compiled")
    copies = [shutil.copytree(folder, tmp_path / "clone" / folder.name) for folder in sources]
    monkeypatch.setattr(harness, "SOURCES", copies)
    assert harness.code_key() == before


def test_code_that_changes_during_a_run_stops_it_before_anything_is_saved(runner, sources):
    """Workers that start later would import the new code."""
    run = runner()

    def replicate(seed):
        CHANGES["package"](sources, None)
        return [seed]

    with pytest.raises(RuntimeError, match="changed"):
        harness.cached(run, "cell", replicate, 2)
    assert not list(run.options.folder.rglob("*.npy"))


def test_the_key_reads_the_real_code_and_libraries():
    package, benchmarks = harness.SOURCES
    assert (package / "_two_stage.py").exists()
    assert (benchmarks / "harness.py").exists()
    versions = harness.installed_versions()
    assert f"numpy=={np.__version__}" in versions
    assert f"scikit-learn=={metadata.version('scikit-learn')}" in versions
