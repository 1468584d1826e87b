"""Runs a study's replications."""

import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from .._checks import check_integer, check_level
from .._numerics import parallel_map, root_seed
from .._warnings import SimulationWarning, warn
from . import _checkpoint
from ._replication import Record, replicate
from ._study_result import StudyResult


def run_study(
    design: Callable[..., Any],
    estimator: Any,
    n_replications: int = 1000,
    *,
    level: float = 0.95,
    checkpoint: str | os.PathLike[str] | None = None,
    n_jobs: int | None = None,
    random_state: Any = None,
    verbose: int = 0,
) -> StudyResult:
    """Fit an estimator to many samples from a design whose coefficients are known.

    Parameters
    ----------
    design : callable
        Called as `design(random_state=integer)`. It returns a dict or Bunch with `X`, `y` and
        `coef`: the true values of the first coefficients, or a dict of them by name. It may add
        the true `intercept`, and `fit_params` to pass to `fit`.
    estimator : estimator
        One of sktse's, alone or inside a `Pipeline` or a search. Each replication fits a clone,
        with a seed of its own for every `random_state` left as None.
    n_replications : int, default=1000
        The number of samples.
    level : float, default=0.95
        The intervals' confidence level.
    checkpoint : path, default=None
        A file that receives each replication as it ends. Running again resumes from it, with the
        same result as one run. Changed parameters are refused, and so is a design that now gives
        other data. A change to an estimator's code cannot be noticed.
    n_jobs : int, default=None
        Workers, through joblib. It does not change the result.
    random_state : int, Generator or RandomState, default=None
        Seeds the study. When resuming, None means the saved seed.
    verbose : int, default=0
        Show a progress bar.

    Returns
    -------
    StudyResult
        A fit that raises an error is recorded as failed, and counts as not covering.

    Examples
    --------
    >>> from sktse import SimulatedTwoStage
    >>> from sktse.datasets import make_design_a
    >>> from sktse.study import run_study
    >>> study = run_study(make_design_a, SimulatedTwoStage(), 20, random_state=0)
    >>> study.summary().index.tolist()
    [('d', 'debiased'), ('d', 'simulated'), ('d', 'normal')]
    """
    check_integer("n_replications", n_replications, 1)
    check_level("level", level)
    if not callable(design):
        raise TypeError("design must be a function of random_state that returns the data.")
    seed = root_seed(random_state)
    records = dict[int, Record]()
    path = None if checkpoint is None else Path(checkpoint)
    if path is not None:
        header = {
            "seed": seed,
            "level": level,
            "settings": _checkpoint.study_settings(design, estimator),
        }
        if path.exists() and path.stat().st_size:
            saved, done = _checkpoint.read(path)
            header["seed"] = seed = saved["seed"] if random_state is None else seed
            as_saved = _checkpoint.study_settings(design, estimator, saved["sktse_study"])
            defaults = _checkpoint.library_defaults(estimator)
            _checkpoint.check_resumable(path, saved, header | {"settings": as_saved}, defaults)
            _checkpoint.check_design(path, design, done)
            records = {record["replication"]: record for record in done}
        _checkpoint.prepare(path, header, list(records.values()))

    pending = [number for number in range(n_replications) if number not in records]
    work = partial(replicate, design, estimator, level, seed)
    for record in parallel_map(work, pending, n_jobs, progress="Study" if verbose else None):
        records[record["replication"]] = record
        if path is not None:
            _checkpoint.append(path, record)
    result = StudyResult([records[number] for number in range(n_replications)], level)
    if result.failures:
        first = next(iter(result.failures.values()))
        message = (
            f"{len(result.failures)} of {n_replications} replications failed, such as: {first}"
        )
        if len(result.failures) == n_replications:
            raise RuntimeError(message)
        warn(message, SimulationWarning)
    return result


def load_study(checkpoint: str | os.PathLike[str]) -> StudyResult:
    """The replications that a checkpoint holds so far.

    Parameters
    ----------
    checkpoint : str or path
        The file that `run_study` wrote.

    Returns
    -------
    StudyResult
    """
    header, records = _checkpoint.read(Path(checkpoint))
    unique = {record["replication"]: record for record in records}
    return StudyResult([unique[number] for number in sorted(unique)], header["level"])
