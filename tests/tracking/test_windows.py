"""The field that is fitted to the blocks, and how it is carried across gaps."""

import numpy as np

from fbmreg._runtime.workers import Workers
from fbmreg.geometry.pixels import Box, centres
from fbmreg.tracking.breaks import sharpen_breaks
from fbmreg.tracking.starts import extrapolated, hinged, interpolated
from fbmreg.tracking.windows import Blocks, fit_field

BOX = Box(0, 0, 48, 48)
COLS, ROWS = centres(BOX)
STD = 0.1


def measured(truth, std=STD):
    noisy = truth + np.random.default_rng(0).normal(0, std, truth.shape)
    information = np.multiply.outer([std**-2, 0, std**-2], np.ones(BOX.shape))
    blocks = Blocks(*(each.astype(np.float32) for each in (noisy, information, np.ones(BOX.shape))))
    return blocks, fit_field(blocks, BOX, np.ones(BOX.shape, bool)).reshape(4, *BOX.shape).astype(np.float32)


def fitted(truth):
    field = measured(truth)[1]
    return field[:2] - truth, field[2:]


def test_a_smooth_field_comes_out_far_better_than_its_blocks_and_within_its_errors():
    misses, variances = fitted(np.array([0.02 * COLS, 0.5 - 0.01 * ROWS]))
    assert np.sqrt(np.mean(misses**2)) < STD / 3
    assert np.mean(np.sum(misses**2 / variances, 0) < 5.99) > 0.9


def test_a_step_stays_sharp():
    misses, _ = fitted(np.array([2.0 * (COLS > 24), 0 * ROWS]))
    assert np.abs(misses[:, np.abs(COLS - 24) > 2]).max() < 2 * STD


def test_a_small_oblique_step_on_weak_ground_is_kept_from_spreading():
    across = 0.8 * (COLS - 24) + 0.6 * (ROWS - 24)
    truth = np.multiply.outer([0.6, -0.8], np.clip(across + 0.5, 0, 1))
    blocks, field = measured(truth, 0.3)
    beside = (np.abs(across) > 1) & (np.abs(across) < 4)
    before = np.sqrt(np.mean((field[:2] - truth)[:, beside] ** 2))
    sharpen_breaks(blocks, field, Workers())
    misses = field[:2] - truth
    assert np.sqrt(np.mean(misses[:, beside] ** 2)) < 0.6 * before
    assert np.mean(np.sum(misses**2 / field[2:], 0)[np.abs(across) < 4] < 5.99) > 0.85


def test_a_smooth_shear_zone_is_not_taken_for_a_step():
    truth = np.array([0 * ROWS, np.tanh((COLS - 24) / 3)])
    blocks, field = measured(truth)
    sharpen_breaks(blocks, field, Workers())
    assert np.abs(field[:2] - truth).max() < 1.5 * STD


def test_a_steep_slope_is_continued_across_a_gap_to_its_kink():
    inside = np.maximum(COLS - 20, 0)
    truth = np.array([0 * ROWS, 4 * inside - 0.05 * inside**2])
    blocks, field = measured(truth)
    known = np.abs(COLS - 20) > 3
    ramp = interpolated(field[:2], known)
    assert np.abs(hinged(blocks, field[:2], known, ramp, Workers()) - truth).max() < 1 < np.abs(ramp - truth).max() / 2


def test_a_gap_is_crossed_by_a_step_or_by_a_ramp():
    known = np.abs(COLS - 24) > 6
    field = np.where(known, 1.0 * (COLS > 24), np.nan)[None].astype(np.float32)
    np.testing.assert_array_equal(extrapolated(field, known)[0], COLS > 24)
    ramp = interpolated(field, known)[0, 10, 17:31]
    assert (np.diff(ramp) > 0).all() and np.diff(ramp).max() < 0.15
