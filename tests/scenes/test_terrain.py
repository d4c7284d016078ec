import shutil

import numpy as np
import pytest
import rasterio
from rasterio import Affine
from rasterio.control import GroundControlPoint

import fbmreg
from fbmreg.cameras.push_broom import PushBroom
from fbmreg.geometry.image import ArrayImage
from fbmreg.geometry.mapping import Mapping
from fbmreg.geometry.pixels import Box, centres
from fbmreg.geometry.relief import Heights, Relief
from fbmreg.io.raster.elevation import fill_voids
from fbmreg.sensor.stripes import destripe
from fbmreg.simulation.scenes import similarity, simulate_scene
from tests.support.pairs import GRID, read, run, write
from tests.support.strips import CORNERS, DEAD_COLUMN, DEM_GRID, HEADER, LOOK_DEG, STRIP, ground, true_error


def test_parallax_is_the_tangent_of_the_incidence_and_grows_across_the_swath():
    columns = np.array([0, 128, 256])
    wanted = np.tan(np.arcsin(1.1107 * np.sin(np.radians(10) + (columns - 128) * 42.5e-6))) / 30.9
    assert PushBroom(10, 705, Box(0, 0, 256, 1), 30.9).parallax(columns) == pytest.approx(wanted, rel=1e-3)
    assert PushBroom(10, 705, Box(0, 0, 256, 1), -30.9).parallax(columns) == pytest.approx(-wanted[::-1], rel=1e-3)


@pytest.mark.parametrize("raw", ["moving", "reference"])
def test_a_mapping_with_relief_inverts(raw):
    box = Box(0, 0, 200, 200)
    heights = Heights(1000 + 400 * np.sin(centres(box).sum(0) / 15), box, 1.0)
    mapping = Mapping(similarity(box, 13, 1.01), relief=Relief(raw, PushBroom(15, 705, Box(0, 0, 200, 1), 30), heights))
    points = box.lattice(20)
    assert np.abs(mapping.forward(points) - mapping.level.forward(points)).max() > 10
    np.testing.assert_allclose(mapping.inverse(mapping.forward(points)), points, atol=1e-3)


def test_a_void_is_filled_smoothly_from_around():
    plane = centres(Box(0, 0, 90, 70)).sum(0).astype(np.float32)
    holed = plane.copy()
    holed[30:42, 40:55] = np.nan
    np.testing.assert_allclose(fill_voids(holed), plane, atol=6)
    np.testing.assert_array_equal(fill_voids(holed)[:30], plane[:30])


@pytest.mark.parametrize("kind", ["gains", "offsets", "none"])
def test_stripes_go_and_the_ground_stays(kind):
    rng = np.random.default_rng(0)
    clean = simulate_scene((700, 96), lambda points: points, rng)[0]
    pattern = rng.normal(0, 0.02, 96) * (kind != "none")
    striped = clean * (1 + pattern) if kind == "gains" else clean + 5000 * pattern
    striped[:, 20], striped[:, 60] = 7, striped[:, 60] / 2
    image = destripe(ArrayImage(striped))
    assert image.dead_columns == [20, 60]
    left = np.diff(image.read(image.box) - clean, axis=1)
    assert np.nanstd(left) < (3 if kind == "none" else 0.1 * np.sqrt(2) * 0.02 * 5000)


def test_a_raw_strip_is_registered_and_its_output_is_free_of_relief(strip, tmp_path):
    solution = fbmreg.register(strip.reference, strip.raw, tmp_path, dem=strip.dem, look_angle=LOOK_DEG)
    assert true_error(tmp_path) < min(2 * solution.accuracy.model_rms_px, 0.04)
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
def test_a_dem_that_misses_the_scene_is_an_error(strip, tmp_path, east_deg, cause):
    dem = write(tmp_path / "dem.tif", strip.heights, transform=Affine.translation(east_deg, 0) @ DEM_GRID, crs=4326)
    with pytest.raises(fbmreg.InputError, match=rf"dem\.tif: .*{cause}.*longitude 13\.7"):
        fbmreg.coarse(strip.reference, strip.raw, tmp_path / "coarse.json", dem=dem, look_angle=LOOK_DEG)
