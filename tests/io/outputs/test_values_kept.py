"""What an output says of its values, and that it makes none up."""

from xml.etree import ElementTree

import numpy as np
import pytest
import rasterio
import rasterio.shutil
from pyproj import CRS
from scipy import ndimage

import fbmreg
from fbmreg.geometry.grid import with_vertical
from fbmreg.io.raster.datasets import open_raster
from fbmreg.io.raster.values.band_sample import BandSample
from fbmreg.io.raster.values.flags import holds_flags
from tests.support.pairs import BOX, read, write

RNG = np.random.default_rng(0)
FLAGS = sum((ndimage.gaussian_filter(RNG.normal(size=BOX.shape), 8) > 0) << bit for bit in (0, 1, 3, 4, 6, 8, 11, 14))


def applied(result, file, **options):
    return rasterio.open(fbmreg.apply(result / "solution.json", file, file.with_name("out.tif"), **options).path)


@pytest.mark.parametrize("bands", [1, 30])
def test_flags_are_never_interpolated(pair, result, tmp_path, bands):
    stack = write(tmp_path / "a.tif", np.array([read(pair.moving)] * (bands - 1) + [FLAGS], np.uint16))
    assert np.isin(applied(result, stack, resampling="bilinear").read(bands, masked=True).compressed(), FLAGS).all()


@pytest.mark.parametrize("shift", [0, 6, 9])
def test_an_enlarged_or_faint_picture_is_no_flags(pair, tmp_path, shift):
    with open_raster(
        str(write(tmp_path / "a.tif", (read(pair.reference) >> shift).repeat(3, 0).repeat(3, 1)))
    ) as raster:
        assert not holds_flags(BandSample.of(raster, 1))


def test_each_band_keeps_its_own_nodata(pair, result, tmp_path):
    depth = np.where(np.indices(BOX.shape)[0] < 128, 0, read(pair.moving))
    depth[60:100, 100:180] = 65535
    rasterio.shutil.copy(
        write(tmp_path / "a.tif", np.array([read(pair.moving), depth]), nodata=0),
        vrt := tmp_path / "a.vrt",
        driver="VRT",
    )
    tree = ElementTree.parse(vrt)
    tree.findall(".//NoDataValue")[1].text = "65535"
    tree.write(vrt)
    values = applied(result, vrt).read(2, masked=True)
    assert values.max() < 30_000 and (values == 0).sum() > 0.8 * (depth == 0).sum()
    fbmreg.export(result / "solution.json", tmp_path / "copy.tif", format="gcps", file=vrt)
    with rasterio.open(tmp_path / "copy.tif") as copy:
        assert ((copy.read_masks() == 0) == [read(pair.moving) == 0, depth == 65535]).all()


def test_an_envi_header_reaches_the_output_and_its_bad_band_is_not_matched(pair, result, tmp_path):
    cube = write(tmp_path / "a.bsq", np.array([read(pair.moving)] * 2), driver="ENVI")
    (tmp_path / "a.bsq.aux.xml").unlink(missing_ok=True)
    with (tmp_path / "a.hdr").open("a") as header:
        header.write(
            "wavelength = {0.65512, 0.7}\nfwhm = {0.00551, 0.006}\nbbl = {0, 1}\nreflectance scale factor = 1e4\n"
        )
    out = applied(result, cube)
    assert (out.scales, out.tags(1)["bbl"], out.tags(1)["fwhm"], out.tags(2)["bbl"]) == (
        (1e-4,) * 2,
        "0",
        "0.00551",
        "1",
    )
    assert out.tags(1, "IMAGERY") == {"CENTRAL_WAVELENGTH_UM": "0.65512", "FWHM_UM": "0.00551"}
    assert fbmreg.coarse(pair.reference, cube, tmp_path / "coarse.json", wavelength=655).moving.band == 2


@pytest.mark.parametrize(
    ("grid", "values", "expected"),
    [
        ("26912+5703", "26912+6360", "26912+6360"),
        ("26912+5703", "26912", "26912"),
        ("32633", "4326+3855", "32633+3855"),
    ],
)
def test_heights_keep_their_own_datum(grid, values, expected):
    assert CRS(with_vertical(f"EPSG:{grid}", f"EPSG:{values}")).equals(f"EPSG:{expected}")
