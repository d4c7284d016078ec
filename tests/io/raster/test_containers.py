"""File formats, paths into archives, names, and files that cannot be used."""

import gzip
import os
import shutil
import tarfile
import zipfile

import numpy as np
import pytest
import rasterio.shutil

import fbmreg
from tests.support.pairs import Pair, quickly, read, refusal, write

FORMATS = {
    "a.tif": {"driver": "GTiff"},
    "cog.tif": {"driver": "COG"},
    "a.img": {"driver": "ENVI"},
    "a.jp2": {"driver": "JP2OpenJPEG", "reversible": "yes", "quality": 100},
    "a.png": {"driver": "PNG"},
    "a.vrt": {"driver": "VRT"},
}


@pytest.fixture(scope="module")
def expected(pair, tmp_path_factory):
    return fbmreg.coarse(pair.reference, pair.moving, tmp_path_factory.mktemp("plain") / "coarse.json").mapping


@pytest.mark.parametrize("name", FORMATS)
def test_every_format_gives_the_same_result(pair, expected, tmp_path, name):
    rasterio.shutil.copy(pair.moving, tmp_path / name, **FORMATS[name])
    assert fbmreg.coarse(pair.reference, tmp_path / name, tmp_path / "coarse.json").mapping == expected


@pytest.mark.parametrize("name", [name for name in FORMATS if name != "a.vrt"])
def test_a_file_that_was_cut_short_is_refused_before_any_work(pair, tmp_path, name):
    rasterio.shutil.copy(pair.moving, tmp_path / name, **FORMATS[name])
    os.truncate(tmp_path / name, (tmp_path / name).stat().st_size * 9 // 10)
    assert f"{name}: " in refusal("register", pair.reference, tmp_path / name, "-o", tmp_path / "out")
    assert not (tmp_path / "out").exists()


def pack(folder, file):
    folder.mkdir()
    with zipfile.ZipFile(folder / "a b.zip", "w") as archive:
        archive.write(file, "in/m.tif")
    with tarfile.open(folder / "a.tar.gz", "w:gz") as archive:
        archive.add(file, "m.tif")
    (folder / "m.tif.gz").write_bytes(gzip.compress(file.read_bytes()))


@pytest.mark.parametrize(
    "name",
    [
        "/vsizip/a b.zip/in/m.tif",
        "/vsizip/{a b.zip}/in/m.tif",
        "zip://./a b.zip!/in/m.tif",
        "/vsitar/a.tar.gz/m.tif",
        "/vsigzip/m.tif.gz",
        "a b.zip",
    ],
)
@pytest.mark.trial
def test_a_path_into_an_archive_is_found_again_after_a_move_and_is_never_replaced(
    pair, expected, tmp_path, monkeypatch, name
):
    pack(tmp_path / "before", pair.moving)
    monkeypatch.chdir(tmp_path / "before")
    assert fbmreg.coarse(pair.reference, name, "coarse.json").mapping == expected
    monkeypatch.chdir(tmp_path)
    folder = (tmp_path / "before").rename(tmp_path / "after")
    assert pair.error(fbmreg.fine(folder / "coarse.json", folder / "solution.json", max_fragments=40)) < 0.05
    archive = next(path for path in folder.iterdir() if path.name in name)
    assert "is one of the inputs" in refusal(
        "apply", folder / "solution.json", pair.moving, "-o", archive, "--overwrite"
    )


def test_names_with_spaces_signs_and_any_script(pair, tmp_path):
    folder = tmp_path / "снимки 東京 [1] !#%20?"
    folder.mkdir()
    named = Pair(shutil.copy(pair.reference, folder / "مرجع a:b.tif"), folder / "-é 'x' $y;🛰.tif", pair.truth)
    shutil.copy(pair.moving, named.moving)
    assert named.error(quickly(named)) < 0.03
    out = fbmreg.apply(folder / "out/solution.json", named.moving, folder / "выход *.tif").path
    np.testing.assert_array_equal(read(out), read(folder / "out/registered.tif"))


def test_a_name_that_is_not_utf8_is_named_as_the_cause(pair, tmp_path):
    odd = tmp_path / os.fsdecode(b"caf\xe9")
    assert "not UTF-8" in refusal("register", pair.reference, pair.moving, "-o", odd)
    assert "not UTF-8" in refusal("register", pair.reference, odd, "-o", tmp_path / "out")


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("gone.tif", "no such file"),
        ("/vsizip/gone.zip/a.tif", "no such file"),
        ("x" * 300, "too long"),
        ("notes.tif", "not a raster"),
        ("empty.tif", "not a raster"),
        ("cut.zip", "not a whole archive"),
        ("old.hdf", "is HDF4"),
        ("packed", "but the archive a b.zip; name that"),
        ("complex.tif", "complex numbers"),
        ("orphan.vrt", "cannot be read"),
    ],
    ids=lambda value: value[:20],
)
def test_what_is_no_raster_is_named_with_the_cause(pair, tmp_path, monkeypatch, name, cause):
    monkeypatch.chdir(tmp_path)
    pack(tmp_path / "packed", pair.moving)
    (tmp_path / "notes.tif").write_text("Some notes.")
    (tmp_path / "empty.tif").touch()
    (tmp_path / "cut.zip").write_bytes((tmp_path / "packed/a b.zip").read_bytes()[:-30])
    (tmp_path / "old.hdf").write_bytes(b"\x0e\x03\x13\x01" + bytes(99))
    write("complex.tif", np.ones((9, 9), np.complex64))
    rasterio.shutil.copy(shutil.copy(pair.moving, "source.tif"), "orphan.vrt", driver="VRT")
    (tmp_path / "source.tif").unlink()
    line = refusal("register", pair.reference, name, "-o", "out")
    assert line.startswith(f"Error: {name}: ") and cause in line


def test_a_bad_band_or_an_unwritable_folder_is_refused_before_any_work(pair, tmp_path, monkeypatch):
    monkeypatch.setattr("fbmreg.pipeline.locate.Search", lambda *_, **__: pytest.fail("the work started"))
    (tmp_path / "file").touch()
    assert "has no band 2" in refusal("register", pair.reference, pair.moving, "-o", tmp_path, "--bidx", 2)
    assert "cannot be written" in refusal("register", pair.reference, pair.moving, "-o", tmp_path / "file/out")
