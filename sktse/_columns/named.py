"""Arrays that users' functions can index by name."""

from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any, Self

import numpy as np

from .._checks import listing
from .._numerics import Array


class Named(np.ndarray):
    """A read-only array whose last axis also takes names: `X["educ"]`, `theta["slope"]`.

    Anything computed from it is a plain array.
    """

    _names: Sequence[str] = ()
    _others: Mapping[str, float] = MappingProxyType({})

    @classmethod
    def of(cls, values: Array, names: Sequence[str], **others: float) -> Self:
        """The `others` can be had by name, but are no entries."""
        out = np.asarray(values).view(cls)
        out._names = names
        out._others = others
        out.flags.writeable = False
        return out

    def __getitem__(self, key: Any) -> Any:
        plain = self.view(np.ndarray)
        if isinstance(key, str) and key not in self._names and key in self._others:
            return self._others[key]
        if isinstance(key, str):
            return plain[..., self._position(key)][()]
        if isinstance(key, list) and key and all(isinstance(name, str) for name in key):
            return np.stack([self[name] for name in key], axis=-1)
        return plain[key]

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return np.asarray(array)[()]

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self.view(np.ndarray).__reduce_ex__(protocol)

    def _position(self, name: str) -> int:
        if name not in self._names:
            known = listing([*self._names, *self._others], 20)
            raise KeyError(f"{name!r} is not among the names here: {known}.")
        return self._names.index(name)
