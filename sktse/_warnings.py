"""The named warnings."""

import sys
import threading
import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from types import FrameType
from typing import Any, cast


class TwoStageWarning(UserWarning):
    """Base class of every warning that sktse raises."""


class WeakIdentificationWarning(TwoStageWarning):
    """The first stage carries too little signal for a trustworthy, bounded interval."""


class ExclusionWarning(TwoStageWarning):
    """With a labelled subsample, `debias` must say which of two assumptions holds."""


class FirstStageWarning(TwoStageWarning):
    """The first stage breaks an assumption that its adapter needs."""


class SecondStageWarning(TwoStageWarning):
    """The second stage has a fault of its own, such as a penalty or too few events."""


class LabelWarning(TwoStageWarning):
    """The labelled rows are too few, look unlike a random sample, or answer another question."""


class FewClustersWarning(TwoStageWarning):
    """There are too few clusters for a reliable interval."""


class PersistenceWarning(FewClustersWarning):
    """A series is too persistent for a reliable interval. A filter on its base class catches it."""


class SimulationWarning(TwoStageWarning):
    """Some draws were unusable, or a few of them dominate the bias estimate."""


class DataWarning(TwoStageWarning):
    """Rows or columns were dropped, or a column was read in a way worth checking."""


_collected: ContextVar[list[Warning] | None] = ContextVar("collected", default=None)


@contextmanager
def collect_warnings() -> Iterator[list[Warning]]:
    """List this thread's warnings of ours, and issue none. `catch_warnings` is not thread-safe."""
    found: list[Warning] = []
    token = _collected.set(found)
    try:
        yield found
    finally:
        _collected.reset(token)


class _FilterGuard:
    """Libraries call `catch_warnings`, and two threads that do can leave its filters for good."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._fits = Counter[int]()

    def __enter__(self) -> None:
        with self._lock:
            if not self._fits:
                self._filters = warnings.filters
                self._copy = list(warnings.filters)
                self._overlapped = False
            self._fits[threading.get_ident()] += 1
            self._overlapped |= len(self._fits) > 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._fits -= Counter([threading.get_ident()])
            if not self._fits and self._overlapped:
                cast(list[Any], self._filters)[:] = self._copy
                warnings.filters = self._filters


FILTER_GUARD = _FilterGuard()


def warn(message: str, category: type[Warning]) -> None:
    """Warn, pointing at the first line outside this package."""
    if (found := _collected.get()) is not None:
        found.append(category(message))
        return
    package = str(Path(__file__).parent)
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, category, stacklevel=level)
