"""The field that is fitted to the blocks, and how it is carried across gaps."""

import numpy as np

from fbmreg.geometry.pixels import Box, centres
from fbmreg.tracking.starts import extrapolated, interpolated
from fbmreg.tracking.windows import Blocks, fit_field

BOX = Box(0, 0, 48, 48)
COLS, ROWS = centres(BOX)
STD = 0.1


def fitted(truth):
    noisy = truth + np.random.default_rng(0).normal(0, STD, truth.shape)
    information = np.multiply.outer([STD**-2, 0, STD**-2], np.ones(BOX.shape))
    blocks = Blocks(*(each.astype(np.float32) for each in (noisy, information, np.ones(BOX.shape))))
    field = fit_field(blocks, BOX, np.ones(BOX.shape, bool)).reshape(4, *BOX.shape)
    return field[:2] - truth, field[2:]


def test_a_smooth_field_comes_out_far_better_than_its_blocks_and_within_its_errors():
    misses, variances = fitted(np.array([0.02 * COLS, 0.5 - 0.01 * ROWS]))
    assert np.sqrt(np.mean(misses**2)) < STD / 3
    assert np.mean(np.sum(misses**2 / variances, 0) < 5.99) > 0.9


def test_a_step_stays_sharp():
    misses, _ = fitted(np.array([2.0 * (COLS > 24), 0 * ROWS]))
    assert np.abs(misses[:, np.abs(COLS - 24) > 2]).max() < 2 * STD


def test_a_gap_is_crossed_by_a_step_or_by_a_ramp():
    known = np.abs(COLS - 24) > 6
    field = np.where(known, 1.0 * (COLS > 24), np.nan)[None].astype(np.float32)
    np.testing.assert_array_equal(extrapolated(field, known)[0], COLS > 24)
    ramp = interpolated(field, known)[0, 10, 17:31]
    assert (np.diff(ramp) > 0).all() and np.diff(ramp).max() < 0.15
