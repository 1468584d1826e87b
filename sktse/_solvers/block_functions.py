"""f(H) v, for a block-diagonal H with eigenvalues from 0 to 1, known only by its products."""

from collections.abc import Callable

import numpy as np

from .._numerics import Array

Function = Callable[[Array], Array]
SMALL = 0.5  # below this, every function that is applied to leverage is smooth
_MAX_STEPS = 40
_MAX_TERMS = 18
_GRID = np.linspace(0, 1, 33)


def by_polynomial(
    function: Function, product: Function, column: Array, bound: float, *, tolerance: float
) -> Array:
    """For eigenvalues up to `bound`. A degree costs a product, so it takes the least."""
    bound = max(bound, 1e-12)
    wanted = function(bound * _GRID)
    for count in range(1, _MAX_TERMS):
        nodes = (1 + np.cos(np.pi * (np.arange(count) + 0.5) / count)) / 2  # Chebyshev's
        fit = np.linalg.solve(np.vander(nodes), function(bound * nodes))
        if np.abs(np.polyval(fit, _GRID) - wanted).max() <= tolerance * np.abs(wanted).max():
            break
    highest, *lower = fit / bound ** np.arange(count)[::-1]
    out = highest * column
    for coefficient in lower:
        out = product(out)
        out += coefficient * column
    return out


def by_lanczos(
    function: Function, product: Function, column: Array, blocks: Array, *, weights: Array
) -> Array:
    """In every block at once. H is symmetric under the `weights`."""
    count = int(blocks.max()) + 1

    def inner(left: Array, right: Array) -> Array:
        return np.bincount(blocks, weights * left * right, count)

    def unit(vector: Array, lengths: Array) -> Array:
        return vector * np.divide(1, lengths, out=np.zeros(count), where=lengths > 0)[blocks]

    length = np.sqrt(inner(column, column))
    basis = [unit(column, length)]
    reach = np.ones(count)
    small = np.zeros((count, _MAX_STEPS + 1, 2))  # H in that basis: its diagonal, and the one below
    for step in range(_MAX_STEPS):
        vector = product(basis[-1])
        small[:, step, 0] = inner(vector, basis[-1])
        for earlier in reversed(basis):
            vector -= inner(vector, earlier)[blocks] * earlier
        size = np.sqrt(inner(vector, vector))
        reach *= size / np.maximum(1 - small[:, step, 0], size + 1e-300)
        size[(size < 1e-9) | (reach < 1e-9)] = 0
        if not size.any() or step == _MAX_STEPS - 1:
            break
        small[:, step, 1] = size
        basis.append(unit(vector, size))
    steps = np.arange(len(basis))
    square = np.zeros((count, len(basis), len(basis)))
    square[:, steps, steps] = small[:, steps, 0]
    square[:, steps[1:], steps[:-1]] = small[:, steps[:-1], 1]
    values, vectors = np.linalg.eigh(square)
    mix = np.einsum("gij,gj->ig", vectors, function(np.clip(values, 0, 1)) * vectors[:, 0]) * length
    return np.asarray(sum(own[blocks] * vector for own, vector in zip(mix, basis, strict=True)))
