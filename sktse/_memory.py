"""Whether a fit's arrays will fit under a cap on the process's memory."""

import mmap
import sys
from pathlib import Path
from typing import NamedTuple

_SMALL = 20_000_000  # bytes that are not worth a look
_SPARE = 150_000_000  # for what does not grow with the design, such as BLAS's buffers
_CONTAINER_CAPS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


class Copies(NamedTuple):
    """How many copies of an array a fit holds at its peak. They are measured, and rounded up."""

    # Of a dense column, by what takes it.
    plain: int = 3
    basis: int = 4  # while a spline or a polynomial is made
    learner: int = 8
    labels: int = 8
    labelled_term: int = 17
    drawn_term: int = 24
    draws: int = 12  # of the parameters' draws
    # Of a square matrix with a row for each of a stage's columns, and each reported coefficient.
    stage: int = 9
    reported: int = 23


COPIES = Copies()


def check_memory(what: str, n_values: float, advice: str) -> None:
    """Refuse work that would hold so many floats at once, if a cap leaves no room for them."""
    needed = 8 * n_values
    if needed > _SMALL and needed + _SPARE > (free := free_memory()):
        raise ValueError(
            f"{what} would need about {(needed + _SPARE) / 1e9:.1f} GB, over the limit of "
            f"{max(free, 0) / 1e9:.1f} GB that the cap on this process's memory leaves. {advice}"
        )


def free_memory() -> float:
    """In bytes, under `ulimit -v` or a container's cap. Only Linux tells, so elsewhere infinity."""
    if sys.platform != "linux":
        return float("inf")
    import resource

    try:
        pages = Path("/proc/self/statm").read_text("ascii").split()
    except OSError:
        return float("inf")
    mapped, resident = (int(count) * mmap.PAGESIZE for count in pages[:2])
    address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
    free = [cap - resident for cap in map(_read_cap, _CONTAINER_CAPS)]
    if address_space != resource.RLIM_INFINITY:
        free.append(address_space - mapped)
    return min(free)


def _read_cap(path: str) -> float:
    try:
        return int(Path(path).read_text("ascii"))
    except (OSError, ValueError):  # no container, or "max"
        return float("inf")
