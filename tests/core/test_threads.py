"""Work that is shared between threads ends as it would on one."""

import threading
import time

import numpy as np
import pytest

from adprun.core import threads
from adprun.core.environment import CHECKSUM_COLUMNS, CHECKSUM_ROWS, snapshot
from adprun.core.threads import in_parallel


@pytest.fixture(autouse=True)
def two_threads(monkeypatch):
    monkeypatch.setattr(threads, "thread_count", lambda: 2)


def test_results_keep_their_order_even_where_a_part_shares_its_own_work():
    def row(k):
        return in_parallel(lambda j: time.sleep(0.001) or 10 * k + j, range(3))

    assert in_parallel(row, range(5)) == [[10 * k + j for j in range(3)] for k in range(5)]


def test_the_first_parts_error_is_raised_once_no_thread_is_at_work():
    both, ended = threading.Barrier(2, timeout=30), []

    def work(part):
        both.wait()
        time.sleep(0.05 * (threading.current_thread() is not caller))
        ended.append(part)
        raise ValueError(part)

    caller = threading.current_thread()
    with pytest.raises(ValueError, match="0"):
        in_parallel(work, range(6))
    assert sorted(ended) == [0, 1]


def test_a_change_anywhere_in_a_large_array_is_noticed():
    array = np.random.default_rng(0).random(3 * CHECKSUM_ROWS * CHECKSUM_COLUMNS)
    before = snapshot(array)
    for place in np.linspace(0, len(array) - 1, 7, dtype=int):
        array[place] *= -1
        assert snapshot(array) != before
        array[place] *= -1
    assert snapshot(array) == before
