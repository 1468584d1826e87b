"""A versioned state for pickles, which holds no private name.

A public class is stored under its public name. A private object is a *record*: a tag, and its
fields in order. So any module, class or field may be renamed, and a field may be added last if it
has a default. Any other change to a record needs a new `FORMAT`, and a migration.

Another library's object is stored as a record too, of plain values, if it has a `stand_in`. Records
are found inside lists, tuples and dicts.
"""

from collections.abc import Callable
from functools import singledispatch
from typing import Any, ClassVar, TypeVar

from .release_0_1 import upgrade

FORMAT = 4  # release 0.1's pickles have no version
_READERS: dict[str, Callable[..., Any]] = {}
_TAGS: dict[type, str] = {}
_Class = TypeVar("_Class", bound=type)
Fields = list[Any] | None
_Writer = TypeVar("_Writer", bound=Callable[[Any], Fields])


def record(tag: str) -> Callable[[_Class], _Class]:
    """Let a private dataclass be stored, under a tag that must never change."""

    def register(cls: _Class) -> _Class:
        _READERS[tag] = cls
        _TAGS[cls] = tag
        return cls

    return register


def stand_in(
    tag: str, classes: type | tuple[type, ...], reader: Callable[..., Any]
) -> Callable[[_Writer], _Writer]:
    """Store instances of another library's classes as the fields that a function gives.

    `reader` makes one again from those. Where the function gives None, the object stays as it is.
    """

    def register(writer: _Writer) -> _Writer:
        _READERS[tag] = reader
        for cls in classes if isinstance(classes, tuple) else [classes]:
            _as_stand_in.register(cls, lambda value: (tag, writer(value)))
        return writer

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
        public = {name: _pack(value) for name, value in state.items()}
        return public | {"sktse_format": FORMAT, "sktse_state": private}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state) if "sktse_format" in state else upgrade(self, dict(state))
        if (version := state.pop("sktse_format")) > FORMAT:
            raise ValueError(f"This pickle has format {version}, which needs a newer sktse.")
        private = {self._stored[j]: value for j, value in state.pop("sktse_state").items()}
        for name, stored in (state | private).items():
            value = _unpack(stored)
            # Older formats hold scikit-learn's own objects, as some other version made them.
            vars(self)[name] = _unpack(_pack(value)) if version < 3 else value


def _as_record(value: Any) -> tuple[str, Fields]:
    """Its tag and fields. It has no fields if it is stored as it is."""
    if type(value) not in _TAGS:
        return _as_stand_in(value)
    return _TAGS[type(value)], [getattr(value, n) for n in getattr(value, "__match_args__", ())]


@singledispatch
def _as_stand_in(value: Any) -> tuple[str, Fields]:
    return "", None


def _mapping(keys: list[Any], values: list[Any]) -> dict[Any, Any]:
    return dict(zip(keys, values, strict=True))


@stand_in("mapping", dict, _mapping)
def _mapping_fields(value: dict[Any, Any]) -> Fields:
    """skops writes a dict's keys as text. A dict that looks like a record must not open as one."""
    if type(value) is not dict:
        return None
    is_plain = all(type(key) is str for key in value) and not _is_record(value)
    return None if is_plain else [list(value), list(value.values())]


def _is_record(value: Any) -> bool:
    return type(value) is dict and list(value) == ["record", "fields"]


def _pack(value: Any) -> Any:
    tag, fields = _as_record(value)
    if fields is None:
        return _with_items(value, _pack)
    return {"record": tag, "fields": list(map(_pack, fields))}


def _unpack(value: Any) -> Any:
    if _is_record(value):
        return _READERS[value["record"]](*map(_unpack, value["fields"]))
    return _with_items(value, _unpack)


def _with_items(value: Any, convert: Callable[[Any], Any]) -> Any:
    """A list, tuple or dict of its converted items. If none changes, it stays shared as it was."""
    if type(value) not in (list, tuple, dict):
        return value
    items = list(value.values() if type(value) is dict else value)
    converted = list(map(convert, items))
    if all(new is old for new, old in zip(converted, items, strict=True)):
        return value
    return _mapping(list(value), converted) if type(value) is dict else type(value)(converted)
