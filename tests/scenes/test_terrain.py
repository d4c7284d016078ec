import shutil

import numpy as np
import pytest
import rasterio
from rasterio import Affine
from rasterio.control import GroundControlPoint

import fbmreg
from fbmreg.geometry.pixels import Box, centres
from fbmreg.geometry.voids import filled
from tests.support.pairs import GRID, read, run, write
from tests.support.strips import CORNERS, DEAD_COLUMN, DEM_GRID, HEADER, LOOK_DEG, STRIP, ground, true_error


def test_a_void_is_filled_smoothly_from_around():
    plane = centres(Box(0, 0, 90, 70)).sum(0).astype(np.float32)
    holed = plane.copy()
    holed[30:42, 40:55] = np.nan
    np.testing.assert_allclose(filled(holed), plane, atol=6)
    np.testing.assert_array_equal(filled(holed)[:30], plane[:30])


def test_a_raw_strip_is_registered_and_its_output_is_free_of_relief(strip, tmp_path):
    solution = fbmreg.register(strip.reference, strip.raw, tmp_path, dem=strip.dem, look_angle=LOOK_DEG)
    assert true_error(tmp_path) < min(2.5 * solution.accuracy.model_rms_px, 0.04)
    assert solution.warnings == []
    places = write(tmp_path / "places.tif", ground(centres(STRIP)), transform=None, crs=None)
    with rasterio.open(fbmreg.apply(tmp_path / "solution.json", places, tmp_path / "out.tif").path) as out:
        own = np.array(~GRID @ out.transform @ tuple(centres(Box.of(out.shape))))
        assert np.sqrt(np.nanmean(np.sum((out.read() - own) ** 2, 0))) < 0.04
    # Stripes are removed for matching only.
    fbmreg.apply(tmp_path / "solution.json", strip.raw, tmp_path / "nearest.tif", resampling="nearest")
    kept = np.unique(read(tmp_path / "nearest.tif"))[1:]
    assert np.isin(kept, strip.values).all()
    assert np.isin(strip.values[:, DEAD_COLUMN], kept).mean() > 0.8


def test_the_raw_image_may_be_the_reference(strip, tmp_path):
    solution = fbmreg.register(strip.raw, strip.reference, tmp_path, dem=strip.dem, look_angle=LOOK_DEG)
    assert solution.mapping.relief.raw == "reference"
    assert true_error(tmp_path, swapped=True) < 0.04
    fbmreg.apply(tmp_path / "solution.json", strip.reference, tmp_path / "on_raw.tif", like=strip.raw)
    along_track = [
        np.diff(image.astype(float), axis=0).ravel() for image in (read(tmp_path / "on_raw.tif"), strip.values)
    ]
    assert np.corrcoef(*along_track)[0, 1] > 0.8


def test_the_look_angle_is_estimated_also_where_columns_run_west(strip, tmp_path):
    gcps = [GroundControlPoint(row, STRIP.right - col, *HEADER @ (col, row)) for col, row in CORNERS.values()]
    mirrored = write(tmp_path / "mirrored.tif", strip.values[:, ::-1], transform=None, gcps=gcps)
    outcome = run("register", strip.reference, mirrored, "-o", tmp_path, "--dem", strip.dem)
    assert "(estimated)" in outcome.stdout
    assert float(outcome.stderr.split("tie points: ")[1].split()[0]) == pytest.approx(LOOK_DEG, abs=0.2)


def test_without_a_dem_the_claim_shows_the_damage_and_a_field_or_a_dem_mends_it(strip, tmp_path):
    fbmreg.coarse(strip.reference, strip.raw, tmp_path / "coarse.json")
    solution = fbmreg.fine(tmp_path / "coarse.json", tmp_path / "solution.json", model="affine", max_error=5)
    assert 1 < true_error(tmp_path) < 1.5 * solution.accuracy.model_rms_px
    assert "--dem" in solution.warnings[0]
    solution = fbmreg.fine(tmp_path / "coarse.json", tmp_path / "solution.json", overwrite=True)
    assert true_error(tmp_path) < min(0.15, 2 * solution.accuracy.model_rms_px)
    fbmreg.fine(
        tmp_path / "coarse.json", tmp_path / "solution.json", dem=strip.dem, look_angle=LOOK_DEG, overwrite=True
    )
    assert true_error(tmp_path) < 0.04


def test_a_folder_of_tiles_with_a_void_that_moves_with_the_images(strip, tmp_path):
    before, after, heights = tmp_path / "before", tmp_path / "after", strip.heights.copy()
    (before / "tiles").mkdir(parents=True)
    heights[90:96, 120:131] = -32768  # untagged, across the seam
    for name, left, right in (("west.tif", 0, 125), ("east.tif", 125, 260)):
        write(
            before / "tiles" / name, heights[:, left:right], transform=DEM_GRID @ Affine.translation(left, 0), crs=4326
        )
    write(before / "tiles/far.tif", heights, transform=Affine.translation(5, 0) @ DEM_GRID, crs=4326)
    (before / "job.toml").write_text(f'dem = "tiles"\nlook_angle = {LOOK_DEG}')
    images = [shutil.copy(each, before) for each in (strip.reference, strip.raw)]
    fbmreg.coarse(*images, before / "coarse.json", config_file=before / "job.toml")
    before.rename(after)
    solution = fbmreg.fine(after / "coarse.json", after / "out/solution.json")
    assert [tile.name for tile in solution.dem] == ["east.tif", "west.tif"]
    assert true_error(after / "out") < 0.05
    assert "west.tif" in fbmreg.report(after / "out/solution.json", after / "report.html").read_text()

    write(after / "tiles/west.tif", heights[:, :125] + 1, transform=DEM_GRID, crs=4326)
    with pytest.raises(fbmreg.InputError, match=r"west\.tif: has changed"):
        fbmreg.apply(after / "out/solution.json", strip.raw, after / "out.tif")


@pytest.mark.parametrize(
    ("east_deg", "cause"), [(3, "no heights where the scene lies"), (0.12, r"only \d+% of the overlap")]
)
@pytest.mark.trial
def test_a_dem_that_misses_the_scene_is_an_error(strip, tmp_path, east_deg, cause):
    dem = write(tmp_path / "dem.tif", strip.heights, transform=Affine.translation(east_deg, 0) @ DEM_GRID, crs=4326)
    with pytest.raises(fbmreg.InputError, match=rf"dem\.tif: .*{cause}.*longitude 13\.7"):
        fbmreg.coarse(strip.reference, strip.raw, tmp_path / "coarse.json", dem=dem, look_angle=LOOK_DEG)
