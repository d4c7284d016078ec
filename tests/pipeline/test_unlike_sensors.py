"""Radar, maps and heights onto optical images, and oblique frames."""

import json

import numpy as np
import pytest
import rasterio
from scipy import ndimage

import fbmreg
from fbmreg.geometry.transforms import Homography
from fbmreg.sensor.shading import likeness
from fbmreg.simulation.scenes import similarity, simulate_scene
from tests.support.pairs import BOX, GRID, SHAPE, SHIFTED, Pair, counts, make_pair, run, write


def as_radar(values, rng):
    """Power, in which neighbouring levels of brightness have unrelated echoes."""
    classes = np.digitize(values, np.nanquantile(values, np.linspace(0.1, 0.9, 9)))
    echoes = ndimage.gaussian_filter(np.array([0.02, 0.3])[classes % 2], 0.5)
    return np.where(np.isnan(values), np.nan, echoes * rng.gamma(4, 1 / 4, values.shape)).astype(np.float32)


def solve(pair, folder, **settings):
    start = fbmreg.coarse(pair.reference, pair.moving, folder / "coarse.json", overwrite=True, **settings)
    return fbmreg.fine(start, folder / "solution.json", overwrite=True)


def radar_pair(folder, truth, **header):
    rng = np.random.default_rng(0)
    reference, moving = simulate_scene(SHAPE, truth, rng, correlation=1, hurst=0.9)
    first = write(folder / "reference.tif", counts(reference))
    return Pair(first, write(folder / "moving.tif", as_radar(moving, rng), **header), truth)


@pytest.mark.trial
def test_radar_is_recognised_and_matched_by_its_edges_within_the_claim(tmp_path):
    pair = radar_pair(tmp_path, SHIFTED)
    done = run("register", pair.reference, pair.moving, "-o", tmp_path / "out")
    assert "the moving image as radar power or amplitude" in done.stdout
    assert "matched by    the direction of edges, in fragments of 24 px" in done.stdout
    solution = fbmreg.read_solution(tmp_path / "out/solution.json")
    assert pair.error(solution) < min(2.5 * solution.accuracy.model_rms_px, 0.2)
    assert solution.fit.moving_noise.dependent_std == 0
    assert solution.fit.moving_noise.independent_std == pytest.approx(2.3, rel=0.3)  # four looks, in decibels
    by_texture = solve(pair, tmp_path, try_edges=False, max_error=2)
    assert by_texture.accuracy.model_rms_px > 2 * solution.accuracy.model_rms_px


@pytest.mark.parametrize(("degrees", "scale"), [pytest.param(117, 0.52, marks=pytest.mark.trial), (-38, 1.9)])
def test_any_rotation_and_scale_is_found_without_a_header(tmp_path, degrees, scale):
    pair = radar_pair(tmp_path, similarity(BOX, degrees, scale), transform=None, crs=None)
    found = fbmreg.coarse(pair.reference, pair.moving, tmp_path / "coarse.json", ref_kind="plain")
    assert found.coarse.method == "area search"
    assert pair.error(found) < 1.5


@pytest.mark.trial
def test_a_block_that_slipped_between_radar_and_optical_is_in_the_claim(tmp_path):
    pair = radar_pair(tmp_path, lambda at: SHIFTED(at) + 14 * (at < 125).all(0))
    solution = solve(pair, tmp_path)
    assert solution.fit.estimator == "edges" and solution.accuracy.still_rms_px < 0.3
    assert solution.accuracy.model_rms_px == pytest.approx(pair.error(solution), rel=0.4)


def test_an_optical_image_with_radars_letters_in_its_name_stays_plain(tmp_path):
    pair = make_pair(tmp_path, SHIFTED)
    named = Pair(pair.reference, pair.moving.rename(tmp_path / "tile_VV_4DB1.tif"), SHIFTED)
    assert solve(named, tmp_path).moving.kind is None


def test_like_images_keep_their_texture(result):
    solution = fbmreg.read_solution(result / "solution.json")
    assert (solution.fit.estimator, solution.fit.fragment_px) == ("mlfbm", 15)
    assert solution.reference.kind is solution.moving.kind is None


@pytest.fixture(scope="module")
def terrain(tmp_path_factory):
    """Heights, and a sunlit image of them whose ground has a pattern of its own. The sun's azimuth is 120°."""
    folder, rng = tmp_path_factory.mktemp("terrain"), np.random.default_rng(1)
    heights, seen = simulate_scene(SHAPE, SHIFTED, rng, correlation=1, hurst=0.95, noise=(0.3, 0), level=(1500, 150))
    south, east = np.gradient(seen, 30)
    lit = (1 - east * np.sin(np.radians(120)) + south * np.cos(np.radians(120))) / np.sqrt(1 + east**2 + south**2)
    image = 3000 * np.maximum(lit, 0.05) * (1 + 0.2 * ndimage.gaussian_filter(rng.standard_normal(SHAPE), 1.5))
    return Pair(write(folder / "a.tif", heights.astype(np.float32)), write(folder / "b.tif", counts(image)), SHIFTED)


def test_an_image_is_registered_onto_heights_under_the_sun_that_it_shows(terrain, tmp_path):
    solution = solve(terrain, tmp_path)
    assert (solution.reference.kind, solution.reference.sun.source) == ("heights", "estimated")
    assert solution.reference.sun.azimuth_deg == pytest.approx(120, abs=5)
    assert terrain.error(solution) < min(0.05, 3 * solution.accuracy.model_rms_px)
    assert "taken as heights" in fbmreg.report(tmp_path / "solution.json", tmp_path / "report.html").read_text()


def test_the_sun_comes_from_the_options_or_else_the_tags(terrain, tmp_path):
    with rasterio.open(terrain.moving) as source:
        tags = {"MEAN_SUN_AZIMUTH_ANGLE": "121.5", "MEAN_SUN_ZENITH_ANGLE": "40"}
        image = write(tmp_path / "tagged.tif", source.read(1), tags)
    told = fbmreg.coarse(terrain.reference, image, tmp_path / "told.json").reference.sun
    given = fbmreg.coarse(image, terrain.reference, tmp_path / "given.json", kind="heights", sun_azimuth=110).moving.sun
    assert tuple(dict(told).values()) == (121.5, 50, "metadata")
    assert tuple(dict(given).values()) == (110, 50, "given")


def test_an_image_that_only_seems_to_be_heights_is_matched_as_it_is(tmp_path):
    pair = make_pair(tmp_path, SHIFTED)
    named = Pair(pair.reference.rename(tmp_path / "dem.tif"), pair.moving, SHIFTED)
    found = fbmreg.coarse(named.reference, named.moving, tmp_path / "coarse.json")
    assert found.reference.kind is None
    assert named.error(found) < 0.1
    declared = fbmreg.coarse(named.reference, named.moving, tmp_path / "declared.json", ref_kind="heights")
    assert "check that it holds heights" in declared.warnings[-1]


def test_cloud_does_not_make_an_image_look_like_the_shading_of_its_twin():
    rng = np.random.default_rng(0)
    ground, _ = simulate_scene(SHAPE, SHIFTED, rng)
    cloud = np.clip(60 * ndimage.gaussian_filter(rng.standard_normal(SHAPE), 9), 0, 1)
    clouded = (ground + cloud * (30_000 - ground)).astype(np.float32)
    seen = likeness(clouded, np.diag([30, -30]), ground.astype(np.float32))
    assert seen.is_plain
    assert not seen.is_shaded


def test_heights_without_a_crs_are_refused(terrain, tmp_path):
    bare = write(tmp_path / "bare.tif", np.eye(99, dtype=np.float32), crs=None, transform=None)
    with pytest.raises(fbmreg.InputError, match=r"bare\.tif: has no CRS"):
        fbmreg.coarse(bare, terrain.moving, tmp_path / "coarse.json", ref_kind="heights")


@pytest.mark.trial
def test_landsat_on_srtm_recovers_a_shift_of_its_header(imagery, tmp_path):
    with rasterio.open(imagery / "zion/landsat_b4.tif") as source:
        values, grid, crs = source.read(1)[300:900, 300:900], source.transform, source.crs
    found = []
    for shift in ((300, 300), (306.4, 296.3)):
        image = write(tmp_path / "b4.tif", values, transform=grid @ GRID.translation(*shift), crs=crs)
        found.append(solve(Pair(imagery / "zion/srtm.tif", image, None), tmp_path).to_reference(300, 300))
    assert np.hypot(*np.subtract(*found)) < 0.03  # of SRTM's pixels, which are three of Landsat's


def test_an_oblique_frame_gets_a_homography_that_is_stored_and_applied(tmp_path):
    truth = Homography((144.0, 128.0), 144.0, np.array([[146, 144 * 1.1, -12], [127, 25, 144 * 0.9]]), (0.1, -0.06))
    pair = make_pair(tmp_path, truth)
    solution = fbmreg.register(pair.reference, pair.moving, tmp_path / "out")
    assert solution.fit.model == "homography"
    assert pair.error(solution) < min(0.02, 3 * solution.accuracy.model_rms_px)
    assert json.loads((tmp_path / "out/solution.json").read_text())["format_version"] == 2
    assert pair.error(fbmreg.read_solution(tmp_path / "out/solution.json")) == pair.error(solution)
    with rasterio.open(pair.reference) as theirs, rasterio.open(tmp_path / "out/registered.tif") as ours:
        col, row = (round(each) for each in ~ours.transform @ GRID @ (80, 80))
        parts = ours.read(1)[row : row + 99, col : col + 99], theirs.read(1)[80:179, 80:179]
    assert np.corrcoef(*(np.diff(each.astype(float)).ravel() for each in parts))[0, 1] > 0.8


def test_a_homography_can_be_asked_for(pair, tmp_path):
    solution = solve(pair, tmp_path, model="homography", max_fragments=150)
    assert solution.mapping.correction.perspective == pytest.approx((0, 0), abs=1e-3)
    assert pair.error(solution) < 0.03
