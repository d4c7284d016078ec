"""No run takes more threads or processes than it was given."""

import threading
from unittest.mock import Mock

import cv2
import pytest

from fbmreg._runtime import compiled
from fbmreg._runtime.workers import side_by_side, working


@pytest.mark.parametrize(("threads", "processes"), [(1, 0), (2, 1)])
def test_a_second_process_compiles_only_with_a_second_thread(monkeypatch, threads, processes):
    monkeypatch.setattr(compiled.subprocess, "Popen", started := Mock())
    beside = compiled._Beside()
    beside.kernel = side_by_side
    with working(threads, None):
        beside.start()
        beside.start()
    assert started.call_count == processes


def test_tasks_side_by_side_keep_their_order_and_the_commands_number_of_threads():
    def threads_used():
        return set(side_by_side(lambda _: threading.get_ident(), range(4)))

    own, both_started = {threading.get_ident()}, threading.Barrier(2, timeout=30)
    with working(1, None):
        assert threads_used() == own
    with working(2, None) as workers:
        assert side_by_side(lambda task: (both_started.wait(), task)[1], "abcd") == list("abcd")
        assert all(workers.map("", lambda _: threads_used() == {threading.get_ident()}, range(2)))
    assert threads_used() == own


def test_opencv_keeps_to_the_number_of_threads_and_gets_its_own_back():
    before = cv2.getNumThreads()
    with working(1, None):
        assert cv2.getNumThreads() == 1
    assert cv2.getNumThreads() == before
