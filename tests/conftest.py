import gc
from pathlib import Path

import pytest
from threadpoolctl import threadpool_limits

SHARED = Path(__file__).resolve().parents[2] / "shared" / "data"


@pytest.fixture(autouse=True, scope="session")
def one_thread():
    """The problems are small, and thread pools only get in each other's way."""
    with threadpool_limits(1):
        yield


@pytest.fixture(autouse=True, scope="session")
def frozen_imports():
    """Or each full collection walks the million objects that the test libraries bring."""
    gc.freeze()


@pytest.fixture
def shared_file():
    def find(name):
        if not (SHARED / name).exists():
            pytest.skip(f"{name} is reference data that is not part of the repository")
        return SHARED / name

    return find
