"""Nothing of the user's is lost, half written, or left looking newer than it is."""

import os
import shutil
import signal
import subprocess
import sys

import numpy as np
import pytest
import rasterio.shutil

import fbmreg
from tests.support.pairs import SHAPE, refusal, run, write

on_posix = pytest.mark.skipif(os.name != "posix", reason="needs signals and resource limits")

STOPPED_MIDWAY = """
import os, sys
from fbmreg.cli import main
from fbmreg.cli.terminal import Terminal
Terminal.progress = lambda *_: os.kill(os.getpid(), int(sys.argv[1]))
main(sys.argv[2:])
"""


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


@on_posix
@pytest.mark.parametrize(("name", "status"), [("SIGINT", 130), ("SIGTERM", 143), ("SIGKILL", -9)])
@pytest.mark.trial
def test_a_signal_in_mid_write_leaves_the_old_output_and_no_litter(pair, result, tmp_path, name, status):
    (tmp_path / "out.tif").write_bytes(b"old")
    arguments = ["apply", result / "solution.json", pair.moving, "-o", tmp_path / "out.tif", "--overwrite"]
    stopped = subprocess.run(
        [sys.executable, "-c", STOPPED_MIDWAY, str(getattr(signal, name).value), *arguments],
        capture_output=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a background job starts with it ignored
    )
    assert (stopped.returncode, b"Traceback" in stopped.stderr) == (status, False)
    assert (tmp_path / "out.tif").read_bytes() == b"old"
    assert len(contents(tmp_path)) == 1 + (name == "SIGKILL")
    assert run(*arguments).exit_code == 0
    assert list(contents(tmp_path)) == ["out.tif"]


@pytest.fixture
def full_after():
    """Make writes fail past a size, as on a full disk."""
    import resource

    def limited(size, work):
        before = resource.getrlimit(resource.RLIMIT_FSIZE)
        resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
        try:
            return work()
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, before)

    return limited


@on_posix
@pytest.mark.parametrize(("threads", "co"), [(1, {}), (2, {}), (2, {"driver": "COG", "blocksize": "128"})])
@pytest.mark.parametrize("nodata", [0, np.nan], ids=["nodata", "mask band"])
@pytest.mark.trial
def test_a_disk_that_fills_at_any_point_leaves_no_image(pair, result, tmp_path, full_after, threads, co, nodata):
    def apply():
        output = tmp_path / "out.tif"
        return fbmreg.apply(result / "solution.json", pair.moving, output, threads=threads, nodata=nodata, co=co)

    whole = apply().path.stat().st_size
    (tmp_path / "out.tif").unlink()
    for size in (0, 100, 1000, whole // 2, *range(whole - 2000, whole, 250), whole - 1):
        with pytest.raises(fbmreg.OutputError, match=r"out\.tif: cannot be written"):
            full_after(size, apply)
        assert not contents(tmp_path)


@on_posix
def test_a_disk_that_fills_after_the_image_leaves_nothing(pair, result, tmp_path, full_after):
    with pytest.raises(fbmreg.OutputError, match=r"report\.html: cannot be written"):
        size = (result / "registered.tif").stat().st_size + 1000
        full_after(size, lambda: fbmreg.register(pair.reference, pair.moving, tmp_path))
    assert not contents(tmp_path)


@on_posix
def test_a_kernel_runs_though_its_cache_cannot_be_written(full_after, tmp_path, monkeypatch):
    (tmp_path / "doubling.py").write_text(
        "from fbmreg._runtime.compiled import kernel\n@kernel\ndef twice(x):\n    return 2 * x"
    )
    monkeypatch.syspath_prepend(tmp_path)
    twice = __import__("doubling").twice
    assert full_after(0, lambda: twice(21)) == 42


@pytest.mark.parametrize(
    "way", ["itself", "symlink", "hard link", "linked folder", "vrt", "nested vrt", "header", "sidecar"]
)
def test_an_input_is_never_overwritten(pair, result, tmp_path, way):
    source = output = shutil.copy(pair.moving, tmp_path / "in.tif")
    if "link" in way:
        output = tmp_path / "link"
        output.hardlink_to(source) if way == "hard link" else output.symlink_to(
            source if way == "symlink" else tmp_path
        )
        output = output / "in.tif" if way == "linked folder" else output
    elif "vrt" in way:
        rasterio.shutil.copy(source, source := tmp_path / "inner.vrt", driver="VRT")
        if way == "nested vrt":
            (source := tmp_path / "outer.vrt").write_text(
                (tmp_path / "inner.vrt").read_text().replace("in.tif", "inner.vrt")
            )
    elif way == "header":
        rasterio.shutil.copy(source, source := tmp_path / "in.img", driver="ENVI")
        output = tmp_path / "in.hdr"
    elif way == "sidecar":
        source, output = source.rename(tmp_path / "out.tif.msk"), tmp_path / "out.tif"
    before = contents(tmp_path)
    assert "is one of the inputs" in refusal("apply", result / "solution.json", source, "-o", output, "--overwrite")
    assert contents(tmp_path) == before


def test_a_rerun_on_its_own_output_is_refused(pair, result, tmp_path):
    folder = shutil.copytree(result, tmp_path / "out")
    line = refusal("register", pair.reference, folder / "registered.tif", "-o", folder, "--overwrite")
    assert "is one of the inputs" in line
    assert (folder / "registered.tif").read_bytes() == (result / "registered.tif").read_bytes()


def test_a_rerun_that_cannot_start_leaves_the_old_result_whole(pair, result, tmp_path):
    folder, before = shutil.copytree(result, tmp_path / "out"), contents(result)
    assert "no such file" in refusal("register", pair.reference, "typo.tif", "-o", folder, "--overwrite")
    assert contents(folder) == before
    assert run("register", pair.reference, pair.moving, "-o", folder, "--overwrite").exit_code == 0
    assert contents(folder).keys() == contents(result).keys()


def test_only_an_earlier_result_is_set_aside(pair, result, tmp_path):
    solution, notes = shutil.copy(result / "solution.json", tmp_path), write(tmp_path / "a.json", np.ones(SHAPE))
    before = contents(tmp_path)
    assert "is not a coarse file" in refusal("fine", solution, "-o", solution, "--overwrite")
    assert "no such file" in refusal("coarse", pair.reference, "typo.tif", "-o", notes, "--overwrite")
    assert contents(tmp_path) == before


@on_posix
def test_a_full_disk_is_one_line_with_none_of_libtiffs(pair, result, tmp_path, full_after, capfd):
    with pytest.raises(fbmreg.OutputError):
        full_after(3000, lambda: fbmreg.apply(result / "solution.json", pair.moving, tmp_path / "out.tif"))
    assert capfd.readouterr().err == ""
