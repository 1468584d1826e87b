"""What the coverage studies share: checkpoints, options and Markdown tables."""

import argparse
import hashlib
import multiprocessing
import re
import sys
import warnings
import zlib
from importlib import metadata
from pathlib import Path

import manual
import numpy as np
from joblib import Parallel, delayed

import sktse
from sktse.study import run_study

SOURCES = (Path(sktse.__file__).parent, Path(__file__).parent)


def installed_versions():
    """Of Python and of every library, since a study may use any learner or rival."""
    libraries = {f"{library.name}=={library.version}" for library in metadata.distributions()}
    return [sys.version, *sorted(libraries)]


def code_key():
    """A digest of the package's code, and of the benchmarks' code and tables."""
    digest = hashlib.sha256()
    for folder in SOURCES:
        for path in sorted([*folder.rglob("*.py"), *folder.rglob("*.csv")]):
            digest.update(repr((path.relative_to(folder).as_posix(), path.read_bytes())).encode())
    return digest.hexdigest()


def results_key(code, data_files):
    """A short digest of all that a result depends on."""
    digest = hashlib.sha256(repr([code, installed_versions()]).encode())
    for path in data_files:
        digest.update(path.read_bytes() if path else b"none")
    return digest.hexdigest()[:16]


class Runner:
    """Runs cells, each with a seed of its own, and resumes them from a folder.

    The folder is named for the code, the libraries and the data, so an old result is never read.
    """

    def __init__(self, description, tables, **files):
        parser = argparse.ArgumentParser(description=description)
        parser.add_argument("tables", nargs="*", help=f"any of {', '.join(tables)}; all by default")
        parser.add_argument("--scale", type=float, default=1, help="multiplies the replications")
        parser.add_argument("--jobs", type=int, default=-1)
        parser.add_argument("--folder", type=Path, default=Path("results"), help="for checkpoints")
        parser.add_argument("--write", action="store_true", help="put the tables in the manual")
        for name, meaning in files.items():
            parser.add_argument(f"--{name}", type=Path, help=meaning)
        self.options = parser.parse_args()
        if unknown := set(self.options.tables) - set(tables):
            parser.error(f"unknown tables: {', '.join(sorted(unknown))}")
        self.tables = tables
        self.code = code_key()
        data_files = [getattr(self.options, name) for name in files]
        self.folder = self.options.folder / results_key(self.code, data_files)

    def check_code(self, results):
        """A worker imports the code as it is when the worker starts, which may be after an edit."""
        if code_key() != self.code:
            results.unlink(missing_ok=True)
            raise RuntimeError("The code changed during this run. Start it again.")

    def main(self):
        for name in self.options.tables or self.tables:
            table = markdown(list(self.tables[name](self)))
            print(f"\n## {name}\n\n{table}", flush=True)
            if self.options.write:
                manual.write(f"{Path(sys.argv[0]).name} {name}", table)

    def count(self, n_replications):
        return max(round(self.options.scale * n_replications), 2)

    def __call__(self, name, design, estimator, n_replications, data_name=None):
        """Cells with the same `data_name` see the same samples."""
        print(name, file=sys.stderr, flush=True)
        checkpoint = self.folder / f"{re.sub(r'[^A-Za-z0-9.]+', '-', name)}.jsonl"
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the tables count failures
            study = run_study(
                design,
                estimator,
                self.count(n_replications),
                checkpoint=checkpoint,
                n_jobs=self.options.jobs,
                random_state=zlib.crc32((data_name or name).encode()),
            )
        self.check_code(checkpoint)
        return study


def cached(run, name, replicate, n_replications):
    """The arrays that `replicate(seed)` returns, saved every 50 replications. Errors stop it."""
    path = run.folder / f"{name}.npy"
    path.parent.mkdir(parents=True, exist_ok=True)
    done, total = list(np.load(path)) if path.exists() else [], run.count(n_replications)
    while len(done) < total:
        seeds = range(len(done), min(len(done) + 50, total))
        done += Parallel(run.options.jobs)(delayed(replicate)(seed) for seed in seeds)
        run.check_code(path)
        np.save(path, done)
    return np.array(done[:total])


def describe(study, term=None, method="debiased"):
    """The usual columns for one term, by default the first."""
    table, term = study.summary(), term or study.terms[0]
    row = table.loc[term, method]
    return {
        "Plug-in bias": f"{table.loc[term, 'normal']['bias']:+.3f}",
        "Bias": f"{row['bias']:+.3f}",
        "Coverage": f"{row['coverage']:.3f}",
        "Median width": f"{row['median_width']:.3f}",
        "Failed": len(study.failures),
    }


def warned(study, kind):
    return f"{study.warnings.get(kind, 0) / study.n_replications:.0%}"


def brief(study, method="debiased", term=None):
    """Bias and coverage in one cell."""
    row = study.summary().loc[term or study.terms[0], method]
    failed = f" ({len(study.failures)} failed)" if study.failures else ""
    return f"{row['bias']:+.3f}, {row['coverage']:.3f}{failed}"


def markdown(rows):
    header = list(dict.fromkeys(key for row in rows for key in row))
    lines = [header, ["---"] * len(header), *([row.get(key, "") for key in header] for row in rows)]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def peak_bytes():
    if sys.platform == "darwin":
        import resource  # which Windows lacks, where the tests import this module too

        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    # Linux's getrusage would count the parent's size too.
    return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])


def fresh(function, *arguments):
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(function, arguments)
