"""What counts as a product's error, and what is named in it."""

import numpy as np
import pytest
import rasterio
from pyproj import Transformer

import fbmreg
from fbmreg.geometry.pixels import Box, centres
from fbmreg.simulation.scenes import simulate_scene
from tests.support.deliveries import TO_METRES, assert_figures, assessed, codes, delivered, true_errors
from tests.support.pairs import CRS, GRID, SHAPE, counts, read, write
from tests.support.strips import HEADER, LEVEL, LOOK_DEG


def test_the_noise_of_the_matches_is_no_error_of_a_perfect_product(tmp_path):
    pair = delivered(tmp_path, lambda col, row: (0, 0), correlation=0.55)
    found = fbmreg.assess(pair.reference, pair.moving, tmp_path / "out")
    assert found.ce90_m < 0.25 * found.finer_rms_m
    assert found.ce90_range_m[0] == 0 and found.ce90_range_m[1] > found.finer_rms_m
    assert (found.jitter, found.steps, found.warnings) == (None, [], [])


def test_jitter_and_a_step_are_named_with_their_size_on_a_slanted_track(tmp_path):
    def offset(col, row):
        along, across = row * np.cos(0.2) - col * np.sin(0.2), col * np.cos(0.2) + row * np.sin(0.2)
        return 1.2 + 0.3 * np.sin(2 * np.pi * along / 70), -0.4 + 0.4 * (across > 180)

    found = assessed(tmp_path, offset)
    assert_figures(found, true_errors(offset))
    assert found.track_azimuth_deg == pytest.approx(180 + np.degrees(0.2), abs=1.5)
    assert found.jitter.period_px == pytest.approx(70, abs=2)
    assert (found.jitter.amplitude_m, found.jitter.period_m) == pytest.approx((9, 2100), rel=0.1)
    [step] = found.steps
    assert step.profile == "across" and step.col * np.cos(0.2) + step.row * np.sin(0.2) == pytest.approx(180, abs=3)
    assert np.hypot(step.east_m, step.north_m - 12) < 3 * step.std_m < 9


@pytest.mark.parametrize(
    ("offset", "warned"),
    [
        pytest.param(lambda col, row: (0.2 + 0.45 * np.sin(row / 6), 0), [], id="jitter too quick for a mapping"),
        pytest.param(lambda col, row: (0.3, 2.0 * (col > 200)), ["seam_counted"], id="a module two pixels off"),
        pytest.param(lambda col, row: (2.2, 2.5 + 1.2 * (col > 144)), ["seam_counted"], id="two equal halves"),
        pytest.param(lambda col, row: (3.0 * (row + col > 380), 0.2), ["seam_counted"], id="a slanted seam"),
    ],
)
def test_what_a_registration_takes_for_moved_ground_may_be_the_products_error(tmp_path, offset, warned):
    found = assessed(tmp_path, offset)
    assert_figures(found, true_errors(offset), slack_m=1.5)
    assert codes(found) == warned and found.moved_share < 0.01


def test_a_glacier_is_no_error_of_the_product(tmp_path):
    found = assessed(tmp_path, lambda col, row: (0.5, 4 * np.clip(1 - ((col - 150) / 45) ** 4, 0, None)))
    assert_figures(found, true_errors(lambda col, row: (0.5, 0)))
    assert codes(found) == ["ground_moved"] and found.moved_share == pytest.approx(0.3, abs=0.06)
    rows = np.genfromtxt(tmp_path / "out/points.csv", delimiter=",", names=True)
    assert np.isnan(rows["north_m"][np.abs(rows["mov_col"] - 150) < 30]).all()


@pytest.mark.parametrize(
    ("offset", "code"),
    [
        (lambda col, row: (2.0 * (np.hypot(col - 270, row - 128) < 95), 0), "may_be_seam"),
        (lambda col, row: (0.45 * np.exp(-((np.hypot(col - 150, row - 128) / 55) ** 4)), 0), "ground_may_have_moved"),
    ],
)
def test_ground_that_may_or_may_not_have_moved_leaves_the_verdict_open(tmp_path, offset, code):
    found = assessed(tmp_path, offset, max_ce90=5)
    low, high = found.ce90_range_m
    assert low < 3 and high > 0.9 * np.quantile(np.hypot(*true_errors(offset)), 0.9)
    assert code in codes(found) and not found.requirement.is_certain


def test_the_error_is_in_metres_on_the_ground_whatever_the_references_crs(tmp_path):
    """Web Mercator's metres are half the ground's at 60° north."""
    pair = delivered(tmp_path, lambda col, row: (2, -1))
    header = {"crs": "EPSG:3857", "transform": GRID.translation(1e6, 8_400_000) @ GRID.scale(60, -60)}
    for path in (pair.reference, pair.moving):
        write(path, read(path), **header)
    found = fbmreg.assess(pair.reference, pair.moving, tmp_path / "out")
    assert (found.mean_east_m, found.mean_north_m, found.pixel_m) == pytest.approx((-60.1, -30, 30.1), abs=0.7)


def test_a_coarser_product_on_a_reference_in_degrees(tmp_path):
    to_degrees, grid = Transformer.from_crs(CRS, 4326, always_xy=True).transform, GRID @ GRID.scale(2)
    corner = to_degrees(*GRID @ (-20, -20))
    degrees = GRID.translation(*corner) @ GRID.scale(3.8e-4, -2.7e-4)

    def truth(at):
        x, y = grid @ tuple(at)
        return np.array(~degrees @ to_degrees(x - 25, y + 40))

    reference, product = simulate_scene((340, 340), truth, np.random.default_rng(0), moving_shape=(150, 150))
    paths = (
        write(tmp_path / "a.tif", counts(reference), crs="EPSG:4326", transform=degrees),
        write(tmp_path / "b.tif", counts(product), transform=grid),
    )
    found = fbmreg.assess(*paths, tmp_path / "out")
    # Its north is the true one, which lies 0.9° east of UTM's here.
    assert (found.mean_east_m, found.mean_north_m, found.north_azimuth_deg) == pytest.approx((25.6, -39.6, 0), abs=1.2)
    assert found.internal_rmse_m < 1.5


@pytest.mark.parametrize("look_angle", [LOOK_DEG, None])
def test_a_raw_strip_is_assessed_through_its_dem(strip, tmp_path, look_angle):
    found = fbmreg.assess(strip.reference, strip.raw, tmp_path, dem=strip.dem, look_angle=look_angle, geoid=0)
    east, north = np.subtract(HEADER @ (64, 150), GRID @ LEVEL @ (64, 150))
    assert np.hypot(found.mean_east_m - east, found.mean_north_m - north) < 3 * found.std_mean_m
    assert found.std_mean_m < (2 if look_angle else 10) and found.internal_rmse_m < 2


def test_rpcs_need_heights_and_an_unknown_geoid_widens_the_error(oblique, tmp_path):
    images = oblique.reference, oblique.moving
    with pytest.raises(fbmreg.InputError, match="give --dem"):
        fbmreg.assess(*images, tmp_path)
    exact, unknown = (
        fbmreg.assess(*images, tmp_path / str(geoid), dem=oblique.dem, geoid=geoid) for geoid in (0, None)
    )
    mean = TO_METRES[:, 0] * (9.3, -6.25)
    assert np.hypot(exact.mean_east_m - mean[0], exact.mean_north_m - mean[1]) < 4 and exact.std_mean_m < 2
    assert unknown.std_mean_m == pytest.approx(30.6 * np.tan(np.radians(25)), rel=0.1)
    assert (codes(exact), codes(unknown)) == ([], ["geoid_unknown"])
    # The same heights above a geoid that lies 40 m above the ellipsoid.
    with rasterio.open(oblique.dem) as dem:
        lower = write(tmp_path / "lower.tif", dem.read(1) - 40, transform=dem.transform)
    given = fbmreg.assess(*images, tmp_path / "given", dem=lower, geoid=40)
    assert (given.mean_east_m, given.mean_north_m) == pytest.approx((exact.mean_east_m, exact.mean_north_m), abs=1)


@pytest.mark.parametrize("has_dem", [False, True])
def test_relief_that_was_left_in_a_mapped_product_is_its_error(tmp_path, has_dem):
    made = fbmreg.simulate_scene(
        tmp_path, size=SHAPE[::-1], camera="parallel", look=(12, 90), relief=60, shift=(1, 0), rotation=0, scale=1
    )
    pixels = centres(Box.of(SHAPE)).reshape(2, -1)
    found = fbmreg.assess(made.reference, made.moving, tmp_path / "out", dem=made.dem if has_dem else None)
    assert_figures(found, (made.truth(pixels) - pixels) * TO_METRES, slack_m=1)
    assert found.internal_rmse_m > 10 and found.relief is None


def test_each_band_is_given_and_the_worst_decides_the_verdict(tmp_path):
    (tmp_path / "apart").mkdir()
    pair = delivered(tmp_path, lambda col, row: (0.2, 0))
    apart = delivered(tmp_path / "apart", lambda col, row: (0.2, 1.5))
    rng, own = np.random.default_rng(0), read(pair.moving)
    write(pair.moving, np.array([own, own + rng.integers(0, 30, SHAPE, np.uint16), read(apart.moving)]))
    found = fbmreg.assess(pair.reference, pair.moving, tmp_path / "out", bidx=1, max_ce90=20)
    assert [band.is_apart for band in found.bands] == [False, False, True]
    assert (found.bands[2].east_m, found.bands[2].north_m, found.ce90_m) == pytest.approx((0, 45, 6), abs=1)
    held = found.requirement
    assert (held.band, held.is_met, held.is_certain) == ("3", False, True) and held.ce90_m == pytest.approx(45.4, abs=1)
    assert "lies apart" in (tmp_path / "out/report.html").read_text()
    alone = fbmreg.assess(pair.reference, pair.moving, tmp_path / "one", bidx=1, max_ce90=20, each_band=False)
    assert alone.requirement.is_met and not alone.bands


def test_the_berlin_pair_is_off_by_what_other_tools_find(imagery, tmp_path):
    found = fbmreg.assess(*sorted((imagery / "berlin").glob("*.jp2")), tmp_path)
    assert np.hypot(found.mean_east_m - 6.3, found.mean_north_m - 17.8) < 1
    assert found.ce90_m == pytest.approx(20, abs=1) and not found.jitter
