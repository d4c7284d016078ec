"""`track` where most of the evidence points the wrong way. A cell must be right or empty."""

import numpy as np
import pytest
import rasterio
from scipy import ndimage

import fbmreg
from fbmreg.geometry.pixels import Box, centres
from fbmreg.geometry.transforms import IDENTITY
from fbmreg.simulation.scenes import simulate_scene
from tests.support.pairs import SHAPE, refusal, seen_through, write, write_pair

ROWS = centres(Box.of(SHAPE))[1]


@pytest.fixture(scope="module")
def ground():
    return simulate_scene(SHAPE, IDENTITY, np.random.default_rng(3))[0]


def tongue(speed, half_width, power=8):
    return lambda rows: speed * np.clip(1 - (np.abs(rows - 128) / half_width) ** power, 0, None)


def pair_with(folder, ground, speed, pattern=0):
    """The ground flows along the rows, and the headers are right."""
    later = seen_through(ground, lambda at: at - np.array([speed(at[1]), 0 * at[1]]))
    noise = np.random.default_rng(0).normal(0, 2, (2, *SHAPE)) + pattern
    return write_pair(folder, ground + noise[0], later + noise[1], IDENTITY)


def judged(result, speed):
    """The shares of the moving cells that are measured and that are wrong, and the band of still ground."""
    with rasterio.open(result.displacement) as out:
        bands = dict(zip(out.descriptions, out.read()[:, :, 2:-4], strict=True))
    truth = speed((centres(Box.of(bands["east"].shape)) * 8)[1])
    misses = np.hypot(bands["east"] / 30 - truth, bands["north"] / 30)[truth > 0]
    allowed = np.maximum(3.5 * np.hypot(bands["std_east"], bands["std_north"]) / 30, 0.5)[truth > 0]
    return np.isfinite(misses).mean(), np.mean(misses > allowed), bands["still"]


@pytest.mark.trial
def test_a_rim_of_rock_is_the_datum_of_a_cut_that_is_mostly_ice(ground, tmp_path):
    pair = pair_with(tmp_path, ground, speed := tongue(8, 108))
    result = fbmreg.track(pair.reference, pair.moving, tmp_path / "out")
    measured, wrong, still = judged(result, speed)
    assert measured > 0.9 and wrong < 0.01
    assert still[[1, -2]].mean() > 0.9 and not still[4:-4].any()
    codes = [each.code for each in result.solution.notices]
    assert "still_ground_chosen" in codes and "may_be_cloud" not in codes


@pytest.mark.trial
def test_stable_ground_that_is_thinner_than_a_fragment_registers(ground, tmp_path):
    pair = pair_with(tmp_path, ground, tongue(8, 114))
    stable = write(tmp_path / "rock.tif", (np.abs(np.abs(ROWS - 128) - 120) < 4).astype(np.uint8))
    solution = fbmreg.register(pair.reference, pair.moving, tmp_path / "out", stable=stable, moving_ground="ignore")
    assert pair.error(solution) < 0.03


def test_with_no_model_the_headers_are_the_datum(ground, tmp_path):
    pair = pair_with(tmp_path, ground, speed := lambda rows: 4 + rows / 100)
    result = fbmreg.track(pair.reference, pair.moving, tmp_path / "out", model="none")
    measured, wrong, still = judged(result, speed)
    assert measured > 0.9 and wrong == 0 and not still.any()
    assert pair.error(result.solution) < 1e-6 and "headers_taken" in [each.code for each in result.solution.notices]
    assert "fbmreg track" in refusal("register", pair.reference, pair.moving, "-o", tmp_path, "--model", "none")


def test_a_narrow_and_fast_flow_is_not_given_as_still(ground, tmp_path):
    pair = pair_with(tmp_path, ground, speed := tongue(25, 12, 2))
    assert judged(fbmreg.track(pair.reference, pair.moving, tmp_path / "out"), speed)[1] < 0.03


def dunes_amid(ground, share_of_ground=0):
    dunes = 300 * np.sin(2 * np.pi * centres(Box.of(SHAPE))[0] / 14 + np.sin(ROWS / 6))
    return np.where(np.abs(ROWS - 128) < 48, ground.mean() + dunes + share_of_ground * (ground - ground.mean()), ground)


@pytest.mark.parametrize("moved", [10.0, 14.0])  # after a whole wavelength they seem as still as the ground beside them
def test_dunes_are_not_given_a_wavelength_off(ground, tmp_path, moved):
    pair = pair_with(tmp_path, dunes_amid(ground), speed := lambda r: moved * (abs(r - 128) < 48))
    assert judged(fbmreg.track(pair.reference, pair.moving, tmp_path / "out"), speed)[1] < 0.03


def test_dunes_that_differ_from_each_other_are_measured(ground, tmp_path):
    pair = pair_with(tmp_path, dunes_amid(ground, 0.5), speed := lambda r: 14.0 * (abs(r - 128) < 48))
    measured, wrong, _ = judged(fbmreg.track(pair.reference, pair.moving, tmp_path / "out"), speed)
    assert measured > 0.5 and wrong < 0.02


def test_faint_ice_does_not_lock_onto_the_sensors_pattern(ground, tmp_path):
    faint = ground.mean() + (ground - ground.mean()) * np.where(np.abs(ROWS - 128) < 56, 0.1, 1)
    pattern = np.random.default_rng(1).normal(0, 0.15 * np.diff(ground).std(), SHAPE)
    pair = pair_with(tmp_path, faint, speed := tongue(6, 52), pattern)
    result = fbmreg.track(pair.reference, pair.moving, tmp_path / "out")
    assert judged(result, speed)[1] < 0.03 and result.motion.shares["ambiguous"] > 0.1


def test_scan_gaps_in_both_images_are_no_pattern_of_the_sensor(ground, tmp_path):
    lines = ROWS + 0.2 * centres(Box.of(SHAPE))[0]
    gaps = np.where([(lines + phase) % 32 < 10 for phase in (0, 16)], np.nan, 0)
    pair = pair_with(tmp_path, ground, speed := tongue(4, 50), gaps)
    result = fbmreg.track(pair.reference, pair.moving, tmp_path / "out")
    measured, wrong, _ = judged(result, speed)
    assert measured > 0.2 and wrong < 0.01 and result.motion.shares["ambiguous"] < 0.01


def test_drifting_cloud_gets_a_warning_and_the_ground_between_is_measured(ground, tmp_path):
    shapes = ndimage.gaussian_filter(np.random.default_rng(0).standard_normal(SHAPE), 10)
    cover = np.clip(5 * shapes / shapes.std() - 2.5, 0, 1)
    cloud = cover * (ground[::-1, ::-1] + 4 * ground.std())
    noise = np.random.default_rng(1).normal(0, 2, (2, *SHAPE))
    images = [ground * (1 - np.roll(cover, drift, 1)) + np.roll(cloud, drift, 1) for drift in (0, 5)] + noise
    pair = write_pair(tmp_path, *images, IDENTITY)
    result = fbmreg.track(pair.reference, pair.moving, tmp_path / "out")
    assert pair.error(result.solution) < 0.03 and result.motion.shares["measured"] > 0.6
    assert "may_be_cloud" in [each.code for each in result.solution.notices]


def test_the_errors_hold_where_a_slow_flow_meets_marked_still_ground(ground, tmp_path):
    """Its kink is rounded off by about as much as the noise, which the still ground cannot show."""
    pair = pair_with(tmp_path, ground, speed := tongue(0.5, 40, 2))
    stable = write(tmp_path / "rock.tif", (np.abs(ROWS - 128) > 64).astype(np.uint8))
    with rasterio.open(fbmreg.track(pair.reference, pair.moving, tmp_path / "out", stable=stable).displacement) as out:
        east, north, std_east, std_north = out.read([1, 2, 3, 4])[:, :, 2:-2] / 30
    rows = centres(Box.of(east.shape))[1] * 8
    squares = ((east - speed(rows)) / std_east) ** 2 + (north / std_north) ** 2
    assert np.mean(squares[np.abs(np.abs(rows - 128) - 40) < 12] < 5.99) > 0.9


def test_farmland_whose_fine_detail_has_changed_is_measured_all_over(imagery, tmp_path):
    dates = (imagery / f"dakota/naip_{day}.tif" for day in (20140720, 20200831))
    with rasterio.open(fbmreg.track(*dates, tmp_path).displacement) as out:
        lengths = np.hypot(*out.read([1, 2])) / 5
    assert min(np.isfinite(half).mean() for half in np.array_split(lengths, 2, 1)) > 0.2
    assert np.nanmedian(lengths) < 0.7
