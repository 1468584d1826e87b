"""Work spread through joblib, with seeds that do not depend on how it is spread."""

import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from enum import IntEnum
from functools import cache
from typing import Any

import joblib
import numpy as np
from sklearn.utils import check_random_state, parallel
from threadpoolctl import ThreadpoolController


@dataclass(frozen=True)
class Settings:
    """How a fit is run."""

    n_draws: int = 1000
    seed: int = 0
    n_jobs: int | None = None
    verbose: int = 0

    def map(
        self,
        function: Callable[[Any], Any],
        items: Sequence[Any],
        label: str,
        threads: bool = False,
    ) -> Iterator[Any]:
        progress = label if self.verbose else None
        return parallel_map(function, items, self.n_jobs, progress=progress, threads=threads)


def root_seed(random_state: Any) -> int:
    """One integer from anything that `random_state` may be."""
    if isinstance(random_state, np.random.Generator):
        return int(random_state.integers(2**31 - 1))
    if isinstance(random_state, int | np.integer) and random_state >= 0:
        return int(random_state)
    try:
        return int(check_random_state(random_state).randint(2**31 - 1))
    except ValueError as error:
        raise ValueError(
            "random_state must be None, a non-negative integer or a NumPy generator; "
            f"got {random_state!r}."
        ) from error


class Stream(IntEnum):
    """The purposes of random numbers. Changing a value changes every seeded result."""

    REPLICATION, LEARNER, FOLDS, RESAMPLE, FIRST_STAGE, DRAWS = range(6)
    INVERSION, LABELLED, SPLITS, CONTROLS, DONORS, SIGNS, SHORTFALL = range(6, 13)


def stream(seed: int, purpose: Stream, *key: int) -> np.random.Generator:
    """The generator for one purpose: independent of the others, and of `default_rng(seed)`."""
    return np.random.default_rng(
        np.random.SeedSequence(seed, spawn_key=(len(key) + 1, purpose, *key))
    )


def parallel_map(
    function: Callable[[Any], Any],
    items: Sequence[Any],
    n_jobs: int | None,
    *,
    progress: str | None = None,
    threads: bool = False,
) -> Iterator[Any]:
    """Results in the order of `items`, under a progress bar if `progress` labels one."""
    # scikit-learn's wrappers carry its settings to worker processes; threads of ours need none.
    tools: Any = joblib if threads else parallel
    options = {"n_jobs": n_jobs, "prefer": "threads" if threads else None}
    try:
        runner = tools.Parallel(return_as="generator", **options)
    except ValueError:  # this backend cannot stream its results
        runner = tools.Parallel(**options)
        # That is "multiprocessing", whose plain pickles cannot hold a closure either.
        function = joblib.wrap_non_picklable_objects(function, keep_wrapper=False)
    results = runner(tools.delayed(function)(item) for item in items)
    yield from _with_progress(results, progress, len(items)) if progress and len(items) else results


def _with_progress(results: Iterable[Any], label: str, total: int) -> Iterator[Any]:
    try:
        from tqdm.auto import tqdm
    except ImportError:
        print(f"{label}: {total} tasks. Install tqdm to see a bar.", file=sys.stderr, flush=True)
        yield from results
        print(f"{label}: {total}/{total}", file=sys.stderr, flush=True)
    else:
        yield from tqdm(results, desc=label, total=total)


def without_openmp() -> AbstractContextManager[Any]:
    """For tiny jobs: waking OpenMP threads while BLAS's still spin costs milliseconds."""
    return _openmp_pools().limit(limits=1)


@cache
def _openmp_pools() -> Any:
    return ThreadpoolController().select(user_api="openmp")
