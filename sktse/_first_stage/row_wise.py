"""Refuses a user's function whose value in a row depends on the other rows that it is given.

Draws are evaluated on blocks of rows, and new rows are predicted apart from the fit's.
"""

from collections.abc import Callable

import numpy as np

from .._numerics import Array

_MAX_ROWS = 500
# Single precision and iterative solvers differ by less, of a column's spread and of a value.
_SPREAD_TOLERANCE = 1e-4
_VALUE_TOLERANCE = 1e-6


def check_row_wise(
    values_at: Callable[[Array, slice], Array], n_rows: int, *, source: str, advice: str
) -> None:
    """Compare all rows with some that are cut out, reordered or stacked, and with one draw alone.

    `values_at(rows, draws)` has shape (n_rows, n_draws, n_values).
    """
    every_draw = slice(None)
    whole = values_at(np.arange(n_rows), every_draw)
    spaced = np.arange(0, n_rows, max(n_rows // _MAX_ROWS, 2))
    with np.errstate(all="ignore"):
        spread = np.nan_to_num(whole[spaced], posinf=0, neginf=0).std(axis=0)

    def is_same(rows: Array, draws: slice) -> bool:
        expected = whole[rows, draws]
        values = values_at(rows, draws)
        if values.shape != expected.shape:
            return False
        room = _SPREAD_TOLERANCE * spread[draws]
        is_close = np.isclose(values, expected, _VALUE_TOLERANCE, 0, equal_nan=True)
        with np.errstate(all="ignore"):
            return bool((is_close | (np.abs(values - expected) <= room)).all())

    message = (
        f"{source} gives a row other values when the rows are cut or stacked, as they are for "
        f"draws and for predictions. A row's value may depend on that row alone. {advice}"
    )
    for rows in (np.arange(2), np.arange(n_rows)[-2:], np.r_[spaced[::-1], spaced[:_MAX_ROWS]]):
        try:
            is_row_wise = is_same(rows, every_draw)
        except (ValueError, IndexError) as error:  # as when it holds an array of all the rows
            raise ValueError(message) from error
        if not is_row_wise:
            raise ValueError(message)
    if whole.shape[1] > 1 and not is_same(spaced, slice(-1, None)):
        raise ValueError(
            f"{source} gives a draw other values when it is evaluated alone, as the estimate is. A "
            "draw's value may depend on that draw alone, so take no mean or other summary of them."
        )
