import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import fbmreg
from fbmreg._runtime import compiled


def test_a_kernels_cache_ends_with_a_change_to_what_it_imports(tmp_path, monkeypatch):
    monkeypatch.setattr(compiled, "_PACKAGE", tmp_path)
    for folder in ("kernels", "_runtime"):
        (tmp_path / folder).mkdir()
    (tmp_path / "kernels/a.py").write_text("from fbmreg._runtime.compiled import kernel")
    digests = set()
    for text in ("fast = True", "fast = False"):
        (tmp_path / "_runtime/compiled.py").write_text(text)
        digests.add(compiled._digest.__wrapped__(tmp_path / "kernels"))
    assert len(digests) == 2


@pytest.mark.trial
def test_a_kernel_says_once_that_it_compiles_and_runs_where_no_cache_can_be_written(tmp_path):
    script = (
        "import logging, numpy as np; from fbmreg.geometry.warping.resampling import resample; logging.basicConfig();"
        "values = np.ones((1, 8, 8)); print(resample(values, values > 0, np.full((2, 1), 3.5), 'cubic')[0].item())"
    )
    package = tmp_path / "fbmreg"
    shutil.copytree(Path(fbmreg.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    (blocked := package / "geometry/warping/__pycache__").touch()  # a file in a folder's place stops even root
    environment = os.environ | dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(blocked))
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert float(done.stdout) == pytest.approx(1) and done.stderr.count("Compiling") == 1
    assert not list(tmp_path.rglob("*.nb?"))
