"""Sums over rows for every draw, in tiles that fit the cache."""

from functools import partial

import numpy as np

from .._first_stage.base import Draws, Settings
from .._numerics.matrix import Array
from .._numerics.parallel import parallel_map
from .._second_stage.problem import ScoreSums

_TILE_VALUES = 40_000
_MAX_TILE_DRAWS = 504
_TASK_VALUES = 2**22
_MAX_TASKS = 64


def sum_over_rows(
    function: ScoreSums,
    draws: Draws,
    n_rows: int,
    width: int,
    settings: Settings,
    chosen: range | None = None,
) -> Array:
    """Add up `function`, which returns `width` values a draw, over the tiles of `chosen` draws.

    The tiles, and the order in which they are added, never depend on `n_jobs`.
    """
    chosen = range(draws.n_draws) if chosen is None else chosen
    if draws.whole_columns:
        height, breadth = n_rows, max(_TILE_VALUES // n_rows, 1)
    else:
        breadth = min(len(chosen), _MAX_TILE_DRAWS)
        # A tile shorter than its result is wide would cost more to add up than to compute.
        height = max(_TILE_VALUES // breadth, width)
    row_tiles = [slice(i, min(i + height, n_rows)) for i in range(0, n_rows, height)]
    blocks = [chosen[i : i + breadth] for i in range(0, len(chosen), breadth)]
    draw_tiles = [slice(block.start, block.stop, block.step) for block in blocks]

    n_tasks = min(n_rows * len(chosen) // _TASK_VALUES + 1, _MAX_TASKS)
    by_rows = len(row_tiles) >= len(draw_tiles)
    split = row_tiles if by_rows else draw_tiles
    step = -(-len(split) // n_tasks)
    parts = [split[i : i + step] for i in range(0, len(split), step)]
    tasks = [(part, draw_tiles) if by_rows else (row_tiles, part) for part in parts]
    work = partial(_sum_tiles, function, draws)
    if len(tasks) == 1:
        return work(tasks[0])
    progress = "Simulating" if settings.verbose else None
    results = parallel_map(work, tasks, settings.n_jobs, progress=progress, threads=True)
    return sum(results, np.zeros(1)) if by_rows else np.hstack(list(results))


def _sum_tiles(function: ScoreSums, draws: Draws, task: tuple[list[slice], list[slice]]) -> Array:
    out = []
    with np.errstate(all="ignore"):  # failed draws are counted from the sums
        previous = np.setbufsize(256)  # NumPy would copy short rows into its buffer to broadcast
        try:
            for block in task[1]:
                counts, evaluate = draws.counts(block), draws.block(block)
                out.append(sum(function(evaluate(rows), rows, counts) for rows in task[0]))
        finally:
            np.setbufsize(previous)
    return np.hstack(out)
