"""Each hook into numba is optional, and no run takes more threads or processes than it was given."""

import json
import os
import subprocess
import sys
import threading
from unittest.mock import Mock

import cv2
import pytest

from fbmreg._runtime import compiled, hooks
from fbmreg._runtime.workers import side_by_side, working

KERNELS = """
import numpy as np
from fbmreg._runtime.compiled import compile_beside, in_place, kernel

@in_place
def power(value, exponent):
    return value**exponent

@kernel
def summed(values):
    return power(values[0], 2) + power(values[1], 3)

compile_beside(summed, np.ones(2))
"""
RUN = """
import json, logging, numpy as np, sys
logging.basicConfig()
logging.getLogger("fbmreg").setLevel("DEBUG")
import numba
from fbmreg._runtime import hooks
if sys.argv[1] == "another numba":  # the hooks alone see it: none of its private parts is where it was
    hooks.import_module = lambda name: object()
    for name in ("one_copy_for_all_constants", "full_disk", "quick_loading", "second_process"):
        setattr(hooks, name, lambda _, *others, hook=getattr(hooks, name): hook(object(), *others))
from kernels import summed
print(json.dumps([summed(np.array([3.0, 2.0])), len(summed.stats.cache_hits)]))
"""


def run_kernel(folder, manner, without=""):
    (folder / "kernels.py").exists() or (folder / "kernels.py").write_text(KERNELS)
    environment = os.environ | {"FBMREG_WITHOUT_HOOKS": without, "NUMBA_CACHE_DIR": str(folder / "cache")}
    done = subprocess.run([sys.executable, "-c", RUN, manner], cwd=folder, env=environment, capture_output=True)
    return json.loads(done.stdout), {name for name in hooks.NAMES if f"{name} does not fit".encode() in done.stderr}


def test_where_no_hook_fits_plain_numba_compiles_and_caches(tmp_path):
    assert run_kernel(tmp_path, "another numba") == ([17, 0], set(hooks.NAMES))
    assert run_kernel(tmp_path, "this numba", without="all") == ([17, 1], set())


def test_hooked_kernels_compile_and_cache(tmp_path):
    assert [run_kernel(tmp_path, "this numba")[0] for _ in range(2)] == [[17, 0], [17, 1]]


def test_a_hook_that_is_called_in_a_new_way_passes_the_call_on():
    load = Mock(return_value="loaded")
    kernel = Mock(_cache=Mock(load_overload=load))
    hooks.quick_loading(kernel)
    assert kernel._cache.load_overload("signature", "context", "more", flag=1) == "loaded"
    load.assert_called_once_with("signature", "context", "more", flag=1)


@pytest.mark.parametrize(("threads", "processes"), [(1, 0), (2, 1)])
def test_a_second_process_compiles_only_with_a_second_thread(monkeypatch, threads, processes):
    monkeypatch.setattr(compiled.subprocess, "Popen", started := Mock())
    beside = compiled._Beside()
    beside.kernel = run_kernel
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
