"""Sums over rows for every draw, in tiles that fit the cache."""

from functools import partial

import numpy as np

from ..._numerics import Array, Settings
from .sampler import Draws, TileSums

TILE_VALUES = 40_000
_MAX_TILE_DRAWS = 504
_TASK_VALUES = 2**22
_MAX_TASKS = 64


def sum_over_rows(
    function: TileSums,
    draws: Draws,
    shape: tuple[int, int],
    settings: Settings,
    *,
    chosen: range | None = None,
) -> Array:
    """Add up `function` over the tiles of `chosen` draws. `shape` is (rows, its values a draw).

    The tiles, and the order in which they are added, never depend on `n_jobs`.
    """
    n_rows, width = shape
    chosen = range(draws.n_draws) if chosen is None else chosen
    if draws.block_values:
        height = n_rows
        breadth = max(draws.block_values // n_rows, 1)
        n_tasks = _MAX_TASKS
    else:
        breadth = min(len(chosen), _MAX_TILE_DRAWS)
        # A tile shorter than its result is wide would cost more to add up than to compute.
        height = max(TILE_VALUES // breadth, width)
        n_tasks = min(n_rows * len(chosen) // _TASK_VALUES + 1, _MAX_TASKS)
    row_tiles = [slice(i, min(i + height, n_rows)) for i in range(0, n_rows, height)]
    blocks = [chosen[i : i + breadth] for i in range(0, len(chosen), breadth)]
    draw_tiles = [slice(block.start, block.stop, block.step) for block in blocks]

    by_rows = len(row_tiles) >= len(draw_tiles)
    split = row_tiles if by_rows else draw_tiles
    step = -(-len(split) // n_tasks)
    parts = [split[i : i + step] for i in range(0, len(split), step)]
    tasks = [(part, draw_tiles) if by_rows else (row_tiles, part) for part in parts]
    work = partial(_sum_tiles, function, draws)
    if len(tasks) == 1:
        return work(tasks[0])
    results = settings.map(work, tasks, "Simulating", threads=True)
    return sum(results, np.zeros(1)) if by_rows else np.hstack(list(results))


def _sum_tiles(function: TileSums, draws: Draws, task: tuple[list[slice], list[slice]]) -> Array:
    out = []
    with np.errstate(all="ignore"):  # failed draws are counted from the sums
        previous = np.setbufsize(256)  # NumPy would copy short rows into its buffer to broadcast
        try:
            for block in task[1]:
                counts = draws.counts(block)
                evaluate = draws.block(block)
                out.append(sum(function(evaluate(rows), rows, counts) for rows in task[0]))
        finally:
            np.setbufsize(previous)
    return np.hstack(out)
