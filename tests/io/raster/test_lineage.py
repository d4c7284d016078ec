"""What a dataset reads is learnt from GDAL, so that no input is replaced and no change goes unseen."""

import shutil
import zipfile

import numpy as np
import pytest
import rasterio.shutil

from fbmreg.records.inputs import FileRecord
from fbmreg.scenes.provenance import file_fingerprint, locate_file
from tests.support.pairs import refusal, write


@pytest.mark.parametrize(
    "name",
    ["netcdf:m.nc:Band1", 'NetCDF:"m.nc":Band1', "gtiff_dir:1:m.tif", "vrt://m.tif?bands=1", "/vsicached?file=m.tif"],
)
def test_an_input_is_kept_however_it_is_named(pair, result, tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    rasterio.shutil.copy(shutil.copy(pair.reference, "m.tif"), "m.nc", driver="netCDF")
    output = "m.nc" if "m.nc" in name else "m.tif"
    assert "one of the inputs" in refusal("apply", result / "solution.json", name, "-o", output, "--overwrite")


@pytest.mark.parametrize("name", ["/vsizip/a.zip/two.tif", "outer.vrt", "vrt://outer.vrt?bands=1,2"])
def test_a_change_to_one_pixel_of_another_band_is_seen(tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    values, seen = np.ones((2, 600, 600), np.uint8), set()
    for values[1, 5, 5] in (1, 2):
        rasterio.shutil.copy(write("two.tif", values), "inner.vrt", driver="VRT")
        (tmp_path / "outer.vrt").write_text((tmp_path / "inner.vrt").read_text().replace("two.tif", "inner.vrt"))
        with zipfile.ZipFile("a.zip", "w") as archive:
            archive.write("two.tif")
        seen.add(file_fingerprint(name))
    assert len(seen) == 2


def test_the_narrower_fingerprint_of_release_0_1_0_still_finds_its_file(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.write(write(tmp_path / "a.tif", np.arange(6, dtype=np.uint8).reshape(2, 3)), "a.tif")
    name = f"/vsizip/{tmp_path}/a.zip/a.tif"
    stored = "sha256:d8e8f6e88d638d61897fe0ed55c108ef466190e20e1224b20dc3268be5a7a317"
    assert file_fingerprint(name) != stored
    assert locate_file(FileRecord(path=name, fingerprint=stored), tmp_path) == name
