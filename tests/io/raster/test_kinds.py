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


def reading(path):
    with open_raster(str(path)) as raster:
        band = Band.for_matching(raster, 1, None)
        return band.reading.kind, band.read(band.box)


@pytest.mark.parametrize(
    ("values", "kind"),
    [
        (POWER, "radar"),
        (np.sqrt(POWER), "radar"),
        (8000 + 5000 * POWER, "radar"),
        (10 * np.log10(POWER), "radar-db"),
        (1000 * ECHO + RNG.normal(50, 3, ECHO.shape), "plain"),
    ],
    ids=["power", "amplitude", "power with an offset", "decibels", "additive noise"],
)
def test_radar_is_known_by_its_speckle_which_is_then_alike_at_every_level(tmp_path, values, kind):
    found, read = reading(write(tmp_path / "a.tif", values.astype(np.float32)))
    assert found == kind
    dark, bright = (np.nanstd(read[level == ECHO]) for level in np.sort(ECHO.ravel())[[ECHO.size // 5, -1]])
    assert dark == pytest.approx(bright, rel=0.25)


@pytest.mark.parametrize(
    ("name", "kind"),
    [("s1_VH.tif", "radar"), ("gamma0_dB.tif", "radar-db"), ("n37_dem.tif", "heights"), ("savvy_demo.tif", "plain")],
)
def test_a_name_says_what_the_values_do_not(tmp_path, name, kind):
    assert reading(write(tmp_path / name, (ECHO + RNG.normal(1, 0.01, ECHO.shape)).astype(np.float32)))[0] == kind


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
