import numpy as np

from fbmreg.io.products.sources import Source
from tests.support.pairs import BOX, write

TILE = "T12SUG_20170615T181921"


def laid_out(folder, *names):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        write(folder / name, np.arange(1, 401, dtype=np.uint16).reshape(20, 20))


def test_sentinel_2_has_its_added_offset_and_a_tile_its_date(tmp_path):
    bands = f"GRANULE/L2A_T12SUG/IMG_DATA/R20m/{TILE}"
    laid_out(tmp_path / "a.SAFE", f"{bands}_B04_20m.tif", f"{bands}_B8A_20m.tif")
    added = "".join(f'<BOA_ADD_OFFSET band_id="{k}">{-1000 - k}</BOA_ADD_OFFSET>' for k in range(13))
    divisor = '<BOA_QUANTIFICATION_VALUE unit="none">10000</BOA_QUANTIFICATION_VALUE>'
    (tmp_path / "a.SAFE/MTD_MSIL2A.xml").write_text(f"<Level-2A_User_Product>{divisor}{added}</Level-2A_User_Product>")
    for name, offsets in (("", [-0.1003, -0.1008]), (f"{bands}_B8A_20m.tif", [-0.1008])):
        with Source.of(str(tmp_path / "a.SAFE" / name)).open(BOX) as (raster, _):
            assert [(band.scale, band.offset) for band in raster.described.values()] == [(1e-4, k) for k in offsets]
    laid_out(tmp_path / "tile", "R10m/B04.tif")
    (tmp_path / "tile/tileInfo.json").write_text('{"timestamp" : "2017-06-15T18:25:01.456Z"}')
    assert str(Source.of(str(tmp_path / "tile")).product.acquired) == "2017-06-15 18:25:01"
