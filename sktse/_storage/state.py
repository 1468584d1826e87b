"""A versioned state for pickles, which holds no private name.

A public class is stored under its public name. A private object is a *record*: a tag, and its
fields in order. So any module, class or field may be renamed, and a field may be added last if it
has a default. Any other change to a record needs a new `FORMAT`, and a migration.
"""

from collections.abc import Callable
from typing import Any, ClassVar, TypeVar

from .release_0_1 import upgrade

FORMAT = 3  # release 0.1's pickles have no version
_READERS: dict[str, Callable[..., Any]] = {}
_TAGS: dict[type, str] = {}
_Class = TypeVar("_Class", bound=type)
_Reader = TypeVar("_Reader", bound=Callable[..., Any])


def record(tag: str) -> Callable[[_Class], _Class]:
    """Let a private dataclass be stored, under a tag that must never change."""

    def register(cls: _Class) -> _Class:
        _READERS[tag] = cls
        _TAGS[cls] = tag
        return cls

    return register


def migration(tag: str) -> Callable[[_Reader], _Reader]:
    """Open a record that is no longer written, by a function of its fields."""

    def register(reader: _Reader) -> _Reader:
        _READERS[tag] = reader
        return reader

    return register


def publish(namespace: dict[str, Any]) -> None:
    """Make pickles name a package's exports by where users import them from."""
    for name in namespace["__all__"]:
        if callable(namespace[name]):
            namespace[name].__module__ = namespace["__name__"]


class Stored:
    """A public class, whose private attributes are stored by their position in `_stored`."""

    _stored: ClassVar[tuple[str, ...]] = ()

    def __getstate__(self) -> dict[str, Any]:
        state = dict(vars(self))
        private = {
            j: _pack(state.pop(name)) for j, name in enumerate(self._stored) if name in state
        }
        return state | {"sktse_format": FORMAT, "sktse_state": private}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state) if "sktse_format" in state else upgrade(self, dict(state))
        if (version := state.pop("sktse_format")) > FORMAT:
            raise ValueError(f"This pickle has format {version}, which needs a newer sktse.")
        private = {self._stored[j]: _unpack(value) for j, value in state.pop("sktse_state").items()}
        vars(self).update(state | private)


def _pack(value: Any) -> Any:
    if type(value) in _TAGS:
        names = getattr(value, "__match_args__", ())
        return {"record": _TAGS[type(value)], "fields": [_pack(getattr(value, n)) for n in names]}
    return list(map(_pack, value)) if type(value) is list else value


def _unpack(value: Any) -> Any:
    if type(value) is dict and list(value) == ["record", "fields"]:
        return _READERS[value["record"]](*map(_unpack, value["fields"]))
    return list(map(_unpack, value)) if type(value) is list else value
