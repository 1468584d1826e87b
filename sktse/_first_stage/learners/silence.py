"""Silence for trial fits, whose output would describe a fit that the user never asked for.

Streams and warning filters belong to the whole process, so each is made to ask which thread it is
serving. Native libraries write to the file descriptors, which cannot ask.
"""

import os
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from typing import Any, cast

from ..._warnings import collect_warnings

_is_silenced: ContextVar[bool] = ContextVar("is_silenced", default=False)


class _WhileSilenced(type):
    def __subclasscheck__(cls, subclass: type) -> bool:
        return _is_silenced.get()


class _SilencedWarning(Warning, metaclass=_WhileSilenced):
    """To a filter, the base of every warning that a silenced thread raises, and of no other."""


class _OtherThreadsStream:
    """Drops what a silenced thread writes, and gets the others' text past the closed descriptor."""

    def __init__(self, stream: Any, copies: dict[int, int], lock: Any) -> None:
        self._stream = stream
        self._copies = copies
        self._lock = lock

    def write(self, text: str) -> int:
        if _is_silenced.get():
            return len(text)
        with self._lock:
            if (copy := self._copies.get(_descriptor(self._stream))) is not None:
                os.write(copy, text.encode(self._stream.encoding or "utf-8", "backslashreplace"))
                return len(text)
        return self._stream.write(text)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


def _descriptor(stream: Any) -> int:
    try:
        return stream.fileno()
    except (AttributeError, OSError, ValueError):  # a stream in memory
        return -1


class _Redirection:
    """Begins with the first of any overlapping trials, and ends with the last."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._count = 0
        self._undo = ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._count:
                with ExitStack() as undo:
                    self._begin(undo)
                    self._undo = undo.pop_all()
            self._count += 1
            warnings.simplefilter("ignore", _SilencedWarning)

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._count -= 1
            if not self._count:
                self._undo.close()

    def _begin(self, undo: ExitStack) -> None:
        copies: dict[int, int] = {}
        undo.callback(_remove_filter)
        for name in ("stdout", "stderr"):
            if (stream := getattr(sys, name)) is not None:
                _flush(stream)
                proxy = _OtherThreadsStream(stream, copies, self._lock)
                setattr(sys, name, proxy)
                undo.callback(_restore_stream, name, proxy, stream)
        null = os.open(os.devnull, os.O_WRONLY)
        undo.callback(os.close, null)
        for descriptor in (1, 2):
            with suppress(OSError):  # a process may have none
                copies[descriptor] = os.dup(descriptor)
                undo.callback(os.close, copies[descriptor])
                undo.callback(os.dup2, copies[descriptor], descriptor)
                os.dup2(null, descriptor)
        undo.callback(copies.clear)


def _flush(stream: Any) -> None:
    with suppress(AttributeError, OSError, ValueError):
        stream.flush()


def _restore_stream(name: str, proxy: Any, stream: Any) -> None:
    if getattr(sys, name) is proxy:
        setattr(sys, name, stream)


def _remove_filter() -> None:
    with suppress(ValueError):
        cast(list[Any], warnings.filters).remove(("ignore", None, _SilencedWarning, None, 0))


_REDIRECTION = _Redirection()


@contextmanager
def silence() -> Iterator[None]:
    """Let this thread print nothing and warn of nothing. Other threads' `print` still shows."""
    token = _is_silenced.set(True)
    try:
        with _REDIRECTION, collect_warnings():
            yield
    finally:
        _is_silenced.reset(token)
