"""What an output keeps of its source's values and tags, and what it must not."""

import numpy as np
import pytest
import rasterio
import rasterio.shutil

import fbmreg
from tests.support.pairs import BOX, read, refusal, write


def applied(result, source):
    path = fbmreg.apply(result / "solution.json", source, source.with_name("out.tif"), overwrite=True).path
    with rasterio.open(path) as out:
        return out.read(1, masked=True), out.tags() | out.tags(1), out.tags(1, "IMAGERY")


@pytest.mark.parametrize(("dtype", "tag"), [("int16", -32768), ("float32", np.nan), ("uint16", 65535)])
def test_zeros_are_data_where_another_value_is_tagged(pair, result, tmp_path, dtype, tag):
    heights = np.where(np.indices(BOX.shape)[1] < 144, 0, read(pair.reference) // 3).astype(dtype)
    values = applied(result, write(tmp_path / "dem.tif", heights, nodata=tag))[0]
    assert np.mean(values.compressed() == 0) == pytest.approx(0.5, abs=0.01)


@pytest.mark.parametrize("rim", [((1, 1), (1, 1)), ((0, 1), (0, 0)), ((2, 0), (0, 1))])
@pytest.mark.parametrize("fill", [0, 65535])
def test_a_thin_rim_of_fill_is_mixed_with_nothing(pair, result, tmp_path, rim, fill):
    (top, bottom), (left, right) = rim
    data = read(pair.reference)[top : BOX.bottom - bottom, left : BOX.right - right] + 20_000
    values = applied(result, write(tmp_path / "rimmed.tif", np.pad(data, rim, constant_values=fill)))[0].compressed()
    values = values[values != fill]
    assert data.min() - 500 < values.min() and values.max() < data.max() + 500


def test_wavelengths_are_kept_and_the_old_geometry_is_not(pair, result, tmp_path):
    with rasterio.open(write(tmp_path / "a.tif", read(pair.moving)), "r+") as source:
        source.update_tags(ULX=4e5, NROWS=256, TIFFTAG_XRESOLUTION=72, CLOUD_COVER=3)
        source.update_tags(1, "IMAGERY", CENTRAL_WAVELENGTH_UM=0.655)
    assert applied(result, tmp_path / "a.tif")[1:] == (
        {"CLOUD_COVER": "3", "AREA_OR_POINT": "Area"},
        {"CENTRAL_WAVELENGTH_UM": "0.655"},
    )
    rasterio.shutil.copy(pair.moving, tmp_path / "a.nc", driver="netCDF")
    assert not [key for key in applied(result, tmp_path / "a.nc")[1] if "mercator" in key or key[:2] in ("x#", "y#")]


@pytest.mark.parametrize("options", ["photometric=ycbcr", "compress=jpeg", "predictor=3", "compress=webp"])
def test_creation_options_that_cannot_work_fail_before_any_matching(pair, tmp_path, monkeypatch, options):
    monkeypatch.setattr("fbmreg.pipeline.locate.Search", lambda *_, **__: pytest.fail("the work started"))
    assert f"--co {options}: " in refusal("register", pair.reference, pair.moving, "-o", tmp_path, "--co", options)
