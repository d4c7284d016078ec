"""Vendors' own metadata files, beside small rasters of the names that they list."""

import json
import re
import shutil
from datetime import datetime

import numpy as np
import pytest

from fbmreg.io.products.dates import date_of_product
from fbmreg.io.products.sources import Source
from fbmreg.notices import Code
from tests.support.pairs import write

COUNTS = np.arange(1, 401, dtype=np.uint16).reshape(20, 20)
LANDSAT_L2 = (2.75e-5, -0.2)


@pytest.fixture
def laid_out(imagery, tmp_path):
    def lay_out(pattern, edit=lambda item: None):
        [real] = (imagery / "metadata").glob(pattern)
        text = real.read_text("utf-8")
        if real.name.startswith("stac"):
            item = json.loads(text)
            for asset in item["assets"].values():
                asset["href"] = name = asset["href"].rpartition("/")[2]
                asset.pop("alternate", None)
                if name.lower().endswith(".tif"):
                    write(tmp_path / name, np.array([COUNTS] * len(asset.get("eo:bands") or [0])))
            edit(item)
            (tmp_path / "item.json").write_text(json.dumps(item))
            return tmp_path / "item.json"
        names = [f"{name}.tif" for name in re.findall(r"<IMAGE_FILE>(.*?)<", text)]
        for name in names or set(re.findall(r"[\w-]+\.TIF", text)):
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            write(tmp_path / name, COUNTS)
        return shutil.copy(real, tmp_path / ("MTD_MSIL2A.xml" if names else real.name))

    return lay_out


@pytest.mark.parametrize(
    ("pattern", "band", "nm", "scaling", "taken"),
    [
        ("*MTD_MSIL2A.xml", 4, 665, (1e-4, -0.1), "2022-04-13 15:07:59"),
        ("LC08_L2SP*MTL.txt", 4, 655, LANDSAT_L2, "2019-12-01 15:13:51"),
        ("LC08_L2SP*MTL.xml", 4, 655, LANDSAT_L2, "2019-12-01 15:13:51"),
        ("LC08_L2SP*MTL.json", 10, 10895, (0.00341802, 149), "2019-12-01 15:13:51"),
        ("LE07*MTL.txt", 7, 2220, (0.043898, -0.3939), "2022-03-10 00:09:40"),
        ("LM01*MTL.xml", 5, 650, (0.64843, -0.74843), "1972-09-08 13:43:34"),
        ("EO1H*", 8, 427, (0.025, 0), "2003-06-22 17:58:21"),
        ("stac_earth_search_l2a.json", 4, 665, (1e-4, 0), "2023-10-08 18:02:55"),  # its offset is already applied
        ("stac_landsat_7.json", 7, 2200, LANDSAT_L2, "2010-01-09 16:13:46"),
        ("stac_landsat_look_l2.json", 4, 650, LANDSAT_L2, "2023-06-07 23:55:41"),
    ],
)
def test_a_band_has_its_missions_number_scale_and_date(laid_out, pattern, band, nm, scaling, taken):
    source = Source.of(str(laid_out(pattern)))
    found = source.bands[band]
    assert (found.wavelength_nm, found.scale, found.offset) == pytest.approx((nm, *scaling), rel=1e-3)
    assert date_of_product(source.product) == datetime.fromisoformat(taken)


def test_a_band_of_sentinel_2_named_alone_has_the_products_scale(laid_out, tmp_path):
    laid_out("*MTD_MSIL2A.xml")
    [band] = Source.of(str(next(tmp_path.rglob("*_B04_10m.tif")))).bands.values()
    assert (band.scale, band.offset) == pytest.approx((1e-4, -0.1))


def test_a_missing_asset_is_named(laid_out, tmp_path):
    item = laid_out("stac_landsat_7.json")
    next(tmp_path.glob("*_SR_B5.TIF")).unlink()
    source = Source.of(str(item))
    assert list(source.bands) == [1, 2, 3, 4, 6, 7]
    assert [notice.code for notice in source.product.notices] == [Code.BANDS_LEFT_OUT]
