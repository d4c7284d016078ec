"""Consoles, environment variables and installs that are not the usual ones."""

import os
import subprocess
import sys

import pytest

import fbmreg
from tests.support.pairs import refusal


def python(*arguments, **variables):
    return subprocess.run([sys.executable, *map(str, arguments)], capture_output=True, env=os.environ | variables)


def test_the_program_runs_on_an_odd_console_with_numbas_compiler_switched_off(pair, result, tmp_path):
    command = "-m", "fbmreg", "apply", result / "solution.json", pair.moving, "-o", tmp_path / "東京.tif"
    done = python(*command, PYTHONIOENCODING="cp1252", NUMBA_DISABLE_JIT="1")
    assert (done.returncode, done.stderr) == (0, b"") and b"\\u6771" in done.stdout


def test_the_library_says_why_it_cannot_run_uncompiled(pair, result, tmp_path):
    code = "import fbmreg, sys; fbmreg.register; fbmreg.apply(*sys.argv[1:])"
    done = python("-c", code, result / "solution.json", pair.moving, tmp_path / "a.tif", NUMBA_DISABLE_JIT="1")
    assert b"InputError: NUMBA_DISABLE_JIT is set" in done.stderr.splitlines()[-1]


def test_surf_without_mahotas_is_one_line(pair, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "mahotas.features", None)
    line = refusal("coarse", pair.moving, pair.reference, "-o", tmp_path / "coarse.json", "--features", "surf")
    assert "SURF needs mahotas" in line


def test_a_worker_of_another_release_stops_the_batch(pair, tmp_path, monkeypatch):
    from distributed import LocalCluster

    monkeypatch.setattr(fbmreg, "__version__", "0.0.1")  # which the worker, a thread of this process, reads
    with (
        LocalCluster(n_workers=1, processes=False, protocol="tcp", host="127.0.0.1", dashboard_address=None) as cluster,
        pytest.raises(fbmreg.InputError, match=r"a worker has fbmreg 0\.0\.1"),
    ):
        fbmreg.batch(pair.reference, pair.moving, tmp_path, scheduler=cluster.scheduler_address)
