"""Absorbed effects, as each row's level of each factor."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True, eq=False)
class Effects:
    """Their coefficients are every level's, a factor after another."""

    codes: list[NDArray[Any]]
    sizes: list[int]
    cache: dict[str, Any] = field(default_factory=dict)  # for solvers of these rows to share

    @property
    def width(self) -> int:
        return sum(self.sizes)

    def take(self, rows: Any) -> "Effects":
        return Effects([codes[rows] for codes in self.codes], self.sizes)

    def beside(self, other: "Effects") -> "Effects":
        if other is self:
            return self
        return Effects(self.codes + other.codes, self.sizes + other.sizes)

    def split(self, coefficients: NDArray[Any]) -> list[NDArray[Any]]:
        return np.split(coefficients, np.cumsum(self.sizes)[:-1])

    def dot(self, coefficients: NDArray[Any]) -> NDArray[Any]:
        parts = zip(self.split(coefficients), self.codes, strict=True)
        first, *others = (own.take(codes, axis=0) for own, codes in parts)
        for other in others:
            first += other
        return first

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"cache": {}}
