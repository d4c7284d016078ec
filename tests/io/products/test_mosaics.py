"""A reference that is a folder of tiles, or a VRT far too large to read."""

import shutil

import numpy as np
import pytest
from rasterio import Affine

import fbmreg
from tests.support.pairs import CRS, GRID, read, refusal, write

FAR = 900_000  # pixels


@pytest.fixture
def tiles(pair, tmp_path):
    """Four that overlap, each with a collar of fill; and a fifth, far away, whose pixels cannot be read."""
    (folder := tmp_path / "tiles").mkdir()
    for top, left in np.ndindex(2, 2):
        part = np.pad(read(pair.reference)[top * 120 : top * 120 + 136, left * 140 : left * 140 + 148], (0, 9))
        write(folder / f"{top}{left}.tif", part, transform=GRID @ Affine.translation(left * 140, top * 120))
    far = write(folder / "far.tif", part, transform=GRID @ Affine.translation(-FAR, -FAR))
    far.write_bytes(far.read_bytes()[:2000])
    return folder


def as_vrt(folder):
    places = {f"{top}{left}": (FAR + left * 140, FAR + top * 120) for top, left in np.ndindex(2, 2)} | {"far": (0, 0)}
    sources = "".join(
        f'<ComplexSource><SourceFilename relativeToVRT="1">{name}.tif</SourceFilename><NODATA>0</NODATA>'
        f'<SrcRect xOff="0" yOff="0" xSize="157" ySize="145"/><DstRect xOff="{x}" yOff="{y}" xSize="157" ySize="145"/>'
        "</ComplexSource>"
        for name, (x, y) in places.items()
    )
    transform = ",".join(map(str, (GRID @ Affine.translation(-FAR, -FAR)).to_gdal()))
    (folder / "all.vrt").write_text(
        f'<VRTDataset rasterXSize="{2 * FAR}" rasterYSize="{2 * FAR}"><SRS>{CRS}</SRS><GeoTransform>{transform}'
        f'</GeoTransform><VRTRasterBand dataType="UInt16" band="1">{sources}</VRTRasterBand></VRTDataset>'
    )
    return folder / "all.vrt"


@pytest.mark.parametrize("form", [lambda folder: folder, as_vrt], ids=["folder", "vrt"])
@pytest.mark.trial
def test_only_the_tiles_near_the_moving_image_count(pair, tiles, tmp_path, form):
    mosaic, out = form(tiles), tmp_path / "out"
    solution = fbmreg.register(mosaic, pair.moving, out, max_fragments=120)
    middle = np.array([144.0, 128.0])
    np.testing.assert_allclose(np.subtract(solution.to_reference(*middle), FAR), pair.truth(middle), atol=0.03)
    with (tiles / "far.tif").open("ab") as far:
        far.write(b"changed")
    fbmreg.report(out / "solution.json", tmp_path / "again.html")
    assert "one of the inputs" in refusal(
        "apply", out / "solution.json", pair.moving, "-o", tiles / "11.tif", "--overwrite"
    )
    with (tiles / "11.tif").open("ab") as near:
        near.write(b"changed")
    assert "has changed" in refusal("report", out / "solution.json", "-o", tmp_path / "third.html")


def test_a_mosaic_far_from_the_scene_is_refused_as_such(pair, tiles, tmp_path):
    away = write(tmp_path / "away.tif", read(pair.moving), transform=GRID @ Affine.translation(5000, 0))
    with pytest.raises(fbmreg.RegistrationError, match="px apart"):
        fbmreg.register(tiles, away, tmp_path / "out")


def test_rasters_that_are_no_tiles_are_not_joined(pair, tiles, tmp_path):
    shutil.copy(tiles / "00.tif", tiles / "later.tif")
    assert "bands or dates of one place" in refusal("register", tiles, pair.moving, "-o", tmp_path / "out")
    write(tiles / "later.tif", read(pair.moving), transform=GRID @ Affine.translation(300.4, 0))
    assert "differ in CRS, pixel grid or bands" in refusal("register", tiles, pair.moving, "-o", tmp_path / "out")
