"""Whether the default test run fails if one warning is swallowed, or one route's intervals shrink.

One run of the tests records which of them reach each `warn(...)` call and each route. Each mutant
then runs only those, until one fails. It needs `fork`, so it does not run on Windows.
"""

import argparse
import ast
import inspect
import json
import multiprocessing
import os
import sys
import time
from functools import partial, wraps
from multiprocessing.connection import wait
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).resolve().parents[2]
PACKAGE = ROOT / "sktse"
SCALE = 0.85


def warning_sites():
    """A name for each call of `warn`, by its file and each of its lines."""
    sites = {}
    for path in sorted(PACKAGE.rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Call) and getattr(node.func, "id", None) == "warn":
                name = f"warning {path.relative_to(PACKAGE).as_posix()}:{node.lineno}"
                for line in range(node.lineno, node.end_lineno + 1):
                    sites[str(path), line] = name
    return sites


def replace_everywhere(function, wrapper):
    """In each module of the package that has imported it."""
    # A warning points at the first line outside the package, which must not be the wrapper's.
    wrapper.__code__ = wrapper.__code__.replace(co_filename=function.__code__.co_filename)
    for name, module in list(sys.modules.items()):
        if name.partition(".")[0] == "sktse" and vars(module).get(function.__name__) is function:
            setattr(module, function.__name__, wraps(function)(wrapper))


def with_subclasses(cls):
    return {cls}.union(*map(with_subclasses, cls.__subclasses__()))


def fingerprint(estimates):
    """By value, so that a pickled copy is shrunk as its original is."""
    return estimates.debiased.tobytes(), estimates.debiased_errors[:1].tobytes()


class Mutator:
    """Notes each warning and route that is reached, and mutates the `active` one."""

    def __init__(self):
        self.active = None
        self.reached = set()
        self.names = []
        self.shrunk = set()
        self.depth = 0

    def watch_warnings(self):
        from sktse._warnings import warn

        sites = warning_sites()
        self.names += dict.fromkeys(sites.values())

        def watched(*arguments, **options):
            caller = inspect.currentframe().f_back
            name = sites.get((caller.f_code.co_filename, caller.f_lineno))
            self.reached.add(name)
            if name is None or name != self.active:
                warn(*arguments, **options)

        replace_everywhere(warn, watched)

    def watch_routes(self):
        from sktse._inference import Estimates, finish
        from sktse._inference.routes import ROUTES

        self.names += [f"route {route.name}" for route in ROUTES]

        def watched(*arguments, **options):
            solution = finish(*arguments, **options)
            name = f"route {solution.route}"
            self.reached.add(name)
            if name == self.active:
                self.shrunk.add(fingerprint(solution.estimates))
            return solution

        replace_everywhere(finish, watched)
        for cls in with_subclasses(Estimates):
            if "bound" in vars(cls):
                cls.bound = self._shrinking(cls.bound)

    def _shrinking(self, bound):
        def shrunk(estimates, probability, method):
            self.depth += 1  # a subclass may call its parent's, and must be shrunk only once
            try:
                ends = bound(estimates, probability, method)
            finally:
                self.depth -= 1
            if self.depth or method != "debiased" or fingerprint(estimates) not in self.shrunk:
                return ends
            scaled = estimates.debiased + SCALE * (ends - estimates.debiased)
            return np.where(np.isfinite(ends), scaled, ends)

        return shrunk


def in_forks(tasks, n_jobs):
    """Each task's name and result, from a process of its own, so that no cached fit is shared."""
    context = multiprocessing.get_context("fork")
    waiting = list(tasks.items())
    running = {}
    while waiting or running:
        while waiting and len(running) < n_jobs:
            name, task = waiting.pop(0)
            receiver, sender = context.Pipe(duplex=False)
            process = context.Process(target=_send_result, args=(task, sender))
            process.start()
            sender.close()
            running[receiver] = name, process
        for receiver in wait(running):
            name, process = running.pop(receiver)
            result = receiver.recv()
            process.join()
            yield name, result


def _send_result(task, sender):
    from joblib.externals.loky import get_reusable_executor

    sender.send(task())
    if multiprocessing.active_children():  # idle workers would keep this process for minutes
        get_reusable_executor(reuse=True).shutdown(kill_workers=True)


def cpu_time():
    return sum(os.times()[:4])


class Plugin:
    """Takes the place of pytest's loop over the tests that it has collected."""

    def __init__(self, options):
        self.options = options
        self.mutator = Mutator()
        self.outcomes = []
        self.killers = {}
        self.failing = []

    def pytest_runtest_logreport(self, report):
        self.outcomes.append(report.outcome)

    def run(self, items):
        """Runs the tests in turn, and yields each with its outcomes."""
        for item, following in zip(items, [*items[1:], None], strict=False):
            self.outcomes = []
            item.ihook.pytest_runtest_protocol(item=item, nextitem=following)
            yield item, self.outcomes

    def record(self, items):
        found = {}
        start = cpu_time()
        for item, outcomes in self.run(items):
            found[item.nodeid] = {
                "seconds": cpu_time() - start,
                "failed": "failed" in outcomes,
                "reached": sorted(self.mutator.reached - {None}),
            }
            self.mutator.reached.clear()
            start = cpu_time()
        return found

    def records(self, items):
        """Of each test: its cost, whether it fails unmutated, and what it reaches."""
        path = self.options.records
        found = json.loads(path.read_text()) if path and path.exists() else {}
        by_file = {}
        for item in items:
            if item.nodeid not in found:
                by_file.setdefault(item.path, []).append(item)
        tasks = {file: partial(self.record, listed) for file, listed in by_file.items()}
        for _, more in in_forks(tasks, self.options.jobs):
            found |= more
            if path:
                path.write_text(json.dumps(found))
        return found

    def first_to_fail(self, name, items):
        self.mutator.active = name
        failing = (item.nodeid for item, outcomes in self.run(items) if "failed" in outcomes)
        return next(failing, None)

    @pytest.hookimpl(tryfirst=True)
    def pytest_runtestloop(self, session):
        if session.testsfailed:
            raise session.Interrupted("some tests cannot be collected")
        plugins = session.config.pluginmanager
        plugins.unregister(name="terminalreporter")
        self.mutator.watch_warnings()
        self.mutator.watch_routes()
        records = self.records(session.items)
        self.failing = [item.nodeid for item in session.items if records[item.nodeid]["failed"]]
        reaching = {name: [] for name in self.mutator.names}
        for item in session.items:
            for name in records[item.nodeid]["reached"]:
                reaching.setdefault(name, [])
                reaching[name] += [] if item.nodeid in self.failing else [item]

        def order(name, item):
            """The cheapest first; for a warning, among those that speak of one."""
            source = inspect.getsource(item.function) if hasattr(item, "function") else ""
            return name.startswith("warning") and "warn" not in source, records[item.nodeid][
                "seconds"
            ]

        tasks = {
            name: partial(self.first_to_fail, name, sorted(items, key=partial(order, name)))
            for name, items in reaching.items()
            if any(text in name for text in self.options.only or [""])
        }
        for name, killer in in_forks(tasks, self.options.jobs):
            self.killers[name] = killer
            verdict = f"killed by {killer}" if killer else f"SURVIVED {len(reaching[name])} tests"
            print(f"{name}: {verdict}", flush=True)
        return True


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="*", help="mutants with this in their names; all by default")
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    parser.add_argument("--tests", nargs="+", default=[], help="files; by default, the whole run")
    parser.add_argument(
        "--records", type=Path, help="a file to resume the first run from, for the same package"
    )
    options = parser.parse_args()
    options.records = options.records and options.records.resolve()
    os.chdir(ROOT)
    sys.path.insert(0, str(ROOT))
    # A fork ends without joblib's clean-up, which joblib's tracker then does, and reports.
    os.environ["PYTHONWARNINGS"] = "ignore:resource_tracker"
    start = time.monotonic()
    plugin = Plugin(options)
    arguments = ["-qq", "--capture=sys", "--tb=no", "-p", "no:cacheprovider", *options.tests]
    status = pytest.main(arguments, plugins=[plugin])
    for nodeid in plugin.failing:
        print(f"Fails with no mutation, and so is not counted: {nodeid}")
    for kind in ("warning", "route"):
        killers = [killer for name, killer in plugin.killers.items() if name.startswith(kind)]
        print(f"{kind.capitalize()}s: {sum(map(bool, killers))} of {len(killers)} killed")
    print(f"It took {(time.monotonic() - start) / 60:.1f} minutes.")
    return int(bool(status or plugin.failing) or not all(plugin.killers.values()))


if __name__ == "__main__":
    sys.exit(main())
