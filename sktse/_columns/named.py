"""Arrays that users' functions can index by name."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from .._checks import listing
from .._numerics import Array


class Named(np.ndarray):
    """A read-only array whose last axis also takes names: `X["educ"]`, `theta["slope"]`.

    Anything computed from it is a plain array.
    """

    _names: Sequence[str] = ()

    @classmethod
    def of(cls, values: Array, names: Sequence[str]) -> Self:
        out = np.asarray(values).view(cls)
        out._names = names
        out.flags.writeable = False
        return out

    def __getitem__(self, key: Any) -> Any:
        plain = self.view(np.ndarray)
        if isinstance(key, str):
            return plain[..., self._position(key)][()]
        if isinstance(key, list) and key and all(isinstance(name, str) for name in key):
            return plain[..., [self._position(name) for name in key]]
        return plain[key]

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return np.asarray(array)[()]

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self.view(np.ndarray).__reduce_ex__(protocol)

    def _position(self, name: str) -> int:
        if name not in self._names:
            raise KeyError(f"{name!r} is not among the names here: {listing(self._names, 20)}.")
        return self._names.index(name)
