"""`track` where most of the evidence points the wrong way. A cell must be right or empty."""

import numpy as np
import pytest
import rasterio
from scipy import ndimage

import fbmreg
from fbmreg.geometry.pixels import Box, centres
from fbmreg.geometry.transforms import IDENTITY
from fbmreg.simulation.scenes import similarity, simulate_scene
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


def bright_patches(folder, ground, outline_drift, under=None, **options):
    """Their texture moves by 5 px. The statuses under them and well away from them, and the result."""
    shapes = ndimage.gaussian_filter(np.random.default_rng(0).standard_normal(SHAPE), 10)
    cover = np.clip(10 * shapes / shapes.std() - 5, 0, 1) * (under is None or ROWS > 65)  # floes keep off the land
    tops = ground[::-1, ::-1] / 2 + ground.mean() / 2 + 5 * ground.std()
    covers, unders = (cover, np.roll(cover, outline_drift, 1)), (ground, ground) if under is None else under
    images = [
        below * (1 - each) + each * np.roll(tops, k, 1) for below, each, k in zip(unders, covers, (0, 5), strict=True)
    ]
    nudge, noise = similarity(Box.of(SHAPE), shift=(0.3, -0.2)), np.random.default_rng(1).normal(0, 2, (2, *SHAPE))
    pair = write_pair(folder, images[0] + noise[0], seen_through(images[1], nudge) + noise[1], nudge)
    result = fbmreg.track(pair.reference, pair.moving, folder / "out", **options)
    assert pair.error(result.solution) < 0.03
    with rasterio.open(result.displacement) as out:
        status = out.read(5)
    zones = ndimage.minimum_filter(cover, 9) == 1, ndimage.maximum_filter(cover, 25) == 0
    return *(status[zone[4::8, 4::8]] for zone in zones), result


def test_drifting_cloud_has_its_own_status_and_the_ground_between_is_measured(ground, tmp_path):
    cloud, clear, result = bright_patches(tmp_path, ground, 5)
    assert np.mean(cloud == 7) > 0.7 and not (cloud == 0).any() and np.mean(clear == 0) > 0.8
    assert "may_be_cloud" in [each.code for each in result.solution.notices] and result.motion.shares["cloud"] > 0.2


def test_bright_ice_in_an_outline_that_stays_is_no_cloud(ground, tmp_path):
    ice = bright_patches(tmp_path, ground, 0)[0]
    assert np.mean(ice == 0) > 0.6 and 7 not in ice


def test_sea_ice_is_no_cloud(ground, tmp_path):
    water = np.random.default_rng(2).normal(ground.min(), 10, (2, *SHAPE))
    ice = bright_patches(tmp_path, ground, 5, np.where(ROWS < 50, ground, water))[0]
    assert np.mean(ice == 0) > 0.7 and 7 not in ice


def test_what_drifts_alike_over_days_is_no_cloud(ground, tmp_path):
    ice = bright_patches(tmp_path, ground, 5, ref_date="2020-06-01", date="2020-06-17")[0]
    assert np.mean(ice == 0) > 0.7 and 7 not in ice


def test_a_cut_with_no_still_ground_is_refused_unless_the_shear_is_vouched_for(ground, tmp_path):
    pair = pair_with(tmp_path, ground, lambda rows: 4 + rows / 100)
    with pytest.raises(fbmreg.RegistrationError, match=r"may be flowing.*--model none.*--model affine"):
        fbmreg.track(pair.reference, pair.moving, tmp_path / "out")
    assert '"no_still_ground"' in (tmp_path / "out/refused.json").read_text()
    assert fbmreg.track(pair.reference, pair.moving, tmp_path / "out", model="affine").motion.moving_share == 0


def test_ground_that_moved_within_a_mask_of_stable_ground_is_left_out_of_it(ground, tmp_path):
    pair = pair_with(tmp_path, ground, speed := lambda rows: 0.6 * (rows > 160))
    stable = write(tmp_path / "rock.tif", (np.abs(ROWS - 128) < 96).astype(np.uint8))
    result = fbmreg.track(pair.reference, pair.moving, tmp_path / "out", stable=stable)
    assert pair.error(result.solution) < 0.02 and not judged(result, speed)[2][21:].any()


def test_real_cumulus_is_left_empty_and_the_ground_beside_it_is_the_datum(imagery, tmp_path):
    result = fbmreg.track(imagery / "cumulus/l8_B4.tif", imagery / "cumulus/l8_B10.tif", tmp_path)
    assert np.hypot(*result.solution.header_error.shift_px) < 0.6
    assert result.motion.shares["cloud"] > 0.6 and result.motion.moving_share < 0.01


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
