"""Kernels are cached, and run all the same if their cache is full or damaged."""

import json
import os
import subprocess
import sys

import pytest

KERNELS = """
import numpy as np
from fbmreg._runtime.compiled import compile_beside, kernel, per_pixel

@per_pixel
def power(value, exponent):
    return value**exponent

@kernel
def first(values):
    return power(values[0], 2)

@kernel
def second(values):
    return power(values[1], 3)

compile_beside(second, np.ones(2))
"""
RUN = """
import json, sys, numpy as np
from numba.core import event
from fbmreg._runtime.workers import working
import kernels
if sys.argv[2] == "full":
    import resource, signal
    signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))
with working(int(sys.argv[1]), None), event.install_recorder("numba:compile") as compiles:
    total = sum(each(np.array([3.0, 2.0])) for each in (kernels.first, kernels.second))
names = {each.data["dispatcher"].__name__ for _, each in compiles.buffer}
print(json.dumps([total, sorted(names & {"first", "second"})]))
"""


def compiled_in_a_run(folder, threads=1, disk="roomy"):
    (folder / "kernels.py").exists() or (folder / "kernels.py").write_text(KERNELS)
    environment = os.environ | {"NUMBA_CACHE_DIR": str(folder / "cache")}
    command = [sys.executable, "-B", "-c", RUN, str(threads), disk]
    total, names = json.loads(subprocess.run(command, cwd=folder, env=environment, stdout=subprocess.PIPE).stdout)
    assert total == 17
    return names


@pytest.mark.trial
def test_a_second_process_compiles_the_longest_kernel(tmp_path):
    assert compiled_in_a_run(tmp_path, threads=2) == ["first"]


@pytest.mark.trial
def test_only_what_is_damaged_in_the_cache_is_compiled_again(tmp_path):
    assert compiled_in_a_run(tmp_path) == ["first", "second"]
    os.truncate(next(tmp_path.rglob("*first*.nbc")), 50)
    assert [compiled_in_a_run(tmp_path) for _ in range(2)] == [["first"], []]


@pytest.mark.skipif(os.name != "posix", reason="it limits the size of files")
def test_a_full_disk_costs_only_the_cache(tmp_path):
    assert compiled_in_a_run(tmp_path, disk="full") == ["first", "second"]
    assert not list(tmp_path.rglob("*.nbc"))
