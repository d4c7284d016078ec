"""Telling radar and heights from plain images, and reading what goes with them."""

import numpy as np
import pytest
import rasterio

from fbmreg.geometry.image import ArrayImage
from fbmreg.geometry.pixels import Box
from fbmreg.io.products.sources import Source
from fbmreg.io.products.sun import sun_of
from fbmreg.io.raster.band import Band
from fbmreg.io.raster.datasets import open_raster
from fbmreg.records.settings import Settings
from fbmreg.scenes.bands import choose_bands
from fbmreg.sensor.shading import Hillshade, Sun
from tests.support.pairs import write

RNG = np.random.default_rng(0)
ECHO = np.kron(10 ** RNG.uniform(-2.2, -0.2, (6, 6)), np.ones((32, 32)))
POWER = ECHO * RNG.gamma(4, 1 / 4, ECHO.shape)


def band_of(path, values, description=None):
    with rasterio.open(write(path, values.astype(np.float32)), "r+") as file:
        file.descriptions = (description,)
    with open_raster(str(path)) as raster:
        band = Band.for_matching(raster, 1, None)
        return band.reading, band.read(band.box)


@pytest.mark.parametrize("values", [POWER, np.sqrt(POWER), 8000 + 5000 * POWER], ids=["power", "amplitude", "offset"])
def test_speckle_only_proposes_logarithms_in_which_it_is_alike_at_every_level(tmp_path, values):
    reading, read = band_of(tmp_path / "a.tif", values)
    assert reading.kind == "plain"
    logs = reading.if_radar(read)
    dark, bright = (np.nanstd(logs[level == ECHO]) for level in np.sort(ECHO.ravel())[[ECHO.size // 5, -1]])
    assert dark == pytest.approx(bright, rel=0.25)


@pytest.mark.parametrize(
    ("name", "description", "values", "kind", "may_be_radar"),
    [
        ("a.tif", "Sigma0_VV", POWER, "radar", False),
        ("S1A_IW_GRDH_7DB3.tif", "VV", POWER, "radar", False),
        ("a.tif", "Gamma0_VH_dB", 60 + 10 * np.log10(POWER), "radar-db", False),
        ("a.tif", "VV", 10 * np.log10(POWER), "radar-db", False),
        ("a.tif", None, 10 * np.log10(POWER), "plain", False),
        ("s1_VH_7DB3.tif", None, ECHO + RNG.normal(1, 0.01, ECHO.shape), "plain", True),
        ("savvy_demo.tif", None, ECHO + RNG.normal(1, 0.01, ECHO.shape), "plain", False),
        ("n37_dem.tif", None, ECHO + RNG.normal(1, 0.01, ECHO.shape), "heights", False),
    ],
)
def test_metadata_says_what_an_image_is_and_a_name_only_proposes(
    tmp_path, name, description, values, kind, may_be_radar
):
    reading, _ = band_of(tmp_path / name, values, description)
    assert (reading.kind, reading.if_radar is not None) == (kind, may_be_radar)


def test_polarisations_are_bands_and_like_ones_are_paired(tmp_path):
    (folder := tmp_path / "rtc").mkdir()
    for name in ("VH", "VV"):
        write(folder / f"S1A_RTC_{name}.tif", POWER.astype(np.float32))
    with rasterio.open(write(tmp_path / "stack.tif", np.array([POWER, POWER], np.float32)), "r+") as stack:
        stack.descriptions = ("Sigma0_HH", "Sigma0_VH")
    product, stack = Source.of(str(folder)), Source.of(str(tmp_path / "stack.tif"))
    assert [band.name for band in product.bands.values()] == ["VV", "VH"]
    assert [band.name for band in choose_bands(product, stack, Settings())] == ["VH", "VH"]


def test_a_slope_is_shaded_by_lamberts_law():
    plane = ArrayImage(np.tile(np.arange(9, dtype=np.float32)[:, None] * -10, 9))  # falls 45° to the south
    lit = [Hillshade(plane, np.diag([10, -10]), Sun(azimuth, 45)).read(Box(3, 3, 5, 5)) for azimuth in (180, 90, 0)]
    np.testing.assert_allclose(np.mean(lit, (1, 2)), [255, 127.5, 0], atol=1e-3)


def sun_at(path):
    source = Source.of(str(path))
    with source.open(next(iter(source.bands))) as (raster, _):
        return sun_of(source, raster)


def test_the_sun_of_a_sentinel_2_tile(tmp_path):
    (tmp_path / "IMG_DATA").mkdir()
    band = write(tmp_path / "IMG_DATA/T33UUU_20160608T101032_B04.tif", np.eye(9, dtype=np.uint16))
    assert sun_at(band) is None
    angles = '<ZENITH_ANGLE unit="deg">31.5</ZENITH_ANGLE>\n<AZIMUTH_ANGLE unit="deg">156.25</AZIMUTH_ANGLE>'
    (tmp_path / "MTD_TL.xml").write_text(f"<a><Mean_Sun_Angle>\n{angles}</Mean_Sun_Angle></a>")
    assert sun_at(band) == (156.25, 58.5)


def test_the_sun_of_a_landsat_scene(imagery):
    mtl = (imagery / "montana-west/LC08_L1TP_041027_20150604_20170226_01_T1_MTL.txt").read_text()
    sun = sun_at(imagery / "montana-west/LC08_L1TP_041027_20150604_20170226_01_T1_B4.TIF")
    assert f"SUN_AZIMUTH = {sun.azimuth}" in mtl
    assert f"SUN_ELEVATION = {sun.elevation}" in mtl
