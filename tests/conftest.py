import functools
import gc
import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import pytest
from hypothesis import HealthCheck, settings

# As the command line does: compiling leaves millions of lasting objects to search for garbage.
gc.set_threshold(100_000)

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def with_room_for_frames(test):
    """Run a test from a frame so large that those of its callees fit in the same chunk of memory.

    CPython asks the system for 16 kB whenever its stack grows into a new chunk, and hands that back
    on the return. Numba's deep recursion does so millions of times over these tests.
    """
    test()


with_room_for_frames.__code__ = with_room_for_frames.__code__.replace(co_stacksize=2**16)


def pytest_itemcollected(item):
    item.runtest = functools.partial(with_room_for_frames, item.runtest)


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(autouse=True)
def optional_files_must_succeed(request, monkeypatch):
    """A run only warns of a failed plot, which would hide our own faults from the tests."""

    def fail(attempts, task, error):
        raise error

    if not request.node.get_closest_marker("loses_files"):
        monkeypatch.setattr("adprun.runs.extras.Attempts.warn", fail)


@pytest.fixture(autouse=True)
def small_models_are_compiled(request, monkeypatch):
    """Most tests use a small model to try the compiled route, which it would not take by itself."""
    if not request.node.get_closest_marker("plain"):
        monkeypatch.setattr("adprun.models.events.small.MOST_OUTCOMES", 0)
