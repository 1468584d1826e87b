"""Products of large matrices that are triangular or nearly so, which skip most of the zeros."""

from typing import Any

import numpy as np
from scipy import sparse

from .row_values import Array

_BAND = 384
_SMALL = 1000
_SPARSE_SHARE = 0.04


def triangular_product(triangle: Array, right: Array, lower: bool = True) -> Array:
    out = np.empty(right.shape)
    for rows in _bands(len(triangle)):
        columns = slice(rows.stop) if lower else slice(rows.start, None)
        np.matmul(triangle[rows, columns], right[columns], out=out[rows])
    return out


def banded_product(left: Array, right: Array) -> Array:
    """left @ right, which is quicker if left's earlier rows end with zeros."""
    if len(right) <= _SMALL:
        return left @ right
    out = np.empty((len(left), right.shape[1]))
    for rows in _bands(len(left)):
        end = _end(left[rows])
        np.matmul(left[rows, :end], right[:end], out=out[rows])
    return out


def _end(band: Array) -> int:
    return band.shape[1] - int(np.flip(band.any(axis=0)).argmax())


def outer_square(upper: Array) -> Array:
    """upper @ upper', which is quicker if its later rows start with zeros."""
    if len(upper) <= _SMALL:
        return upper @ upper.T
    out = np.empty((len(upper), len(upper)))
    for rows in _bands(len(upper)):
        used = slice(int(upper[rows].any(axis=0).argmax()), None)
        out[rows, : rows.stop] = upper[rows, used] @ upper[: rows.stop, used].T
        out[: rows.start, rows] = out[rows, : rows.start].T
    return out


def sandwich(bread: Array, meat: Array) -> Array:
    """bread @ meat @ bread', which is quicker if the bread's earlier rows end with zeros."""
    if len(meat) <= _SMALL:
        return bread @ meat @ bread.T
    mirrors = is_large_and_symmetric(meat)
    is_sparse = np.count_nonzero(meat[::16]) < _SPARSE_SHARE * meat[::16].size
    filling: Any = _compressed(meat) if is_sparse else meat
    bands = _bands(len(bread))
    ends = [_end(bread[rows]) for rows in bands]
    out = np.empty((len(bread), len(bread)))
    reaches = np.maximum.accumulate(ends)
    for j, (columns, reach) in enumerate(zip(bands, reaches, strict=True)):
        count = j + 1 if mirrors else len(bands)  # the other half is a mirror image
        half = filling[: reaches[count - 1], :reach] @ bread[columns, :reach].T
        for rows, end in zip(bands[:count], ends, strict=False):
            np.matmul(bread[rows, :end], half[:end], out=out[rows, columns])
        if mirrors:
            out[columns, : columns.start] = out[: columns.start, columns].T
    return out


def is_large_and_symmetric(square: Array) -> bool:
    """Whether a transposition, which is slow out of the cache, can be skipped."""
    if len(square) <= _SMALL:
        return False
    probe = np.cos(np.arange(len(square)))
    return np.allclose(probe @ square, square @ probe, rtol=1e-9, atol=0)


def _compressed(square: Array) -> Any:
    """Several times quicker than SciPy's conversion."""
    places = np.flatnonzero(square != 0)
    starts = np.searchsorted(places, len(square) * np.arange(len(square) + 1))
    rows, columns = np.divmod(places, len(square))
    return sparse.csr_array((square[rows, columns], columns, starts), shape=square.shape)


def _bands(size: int) -> list[slice]:
    return [slice(start, start + _BAND) for start in range(0, size, _BAND)]
