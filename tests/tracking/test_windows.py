"""The field that is fitted to the blocks, and how it is carried across gaps."""

import numpy as np
import pytest

from fbmreg.geometry.filters.masks import interpolated
from fbmreg.geometry.pixels import Box, centres
from fbmreg.tracking.errors import as_nodes
from fbmreg.tracking.windows import fit_field

BOX = Box(0, 0, 70, 48)
COLS, ROWS = centres(BOX)
STD = 0.1


def fitted(truth, std=STD, trust=1.0):
    """The misses of the field, and their variances."""
    noisy = truth + np.random.default_rng(0).normal(0, std, truth.shape)
    trust = np.ones(BOX.shape) * trust
    information = np.multiply.outer([std**-2, 0, std**-2], trust)
    field = fit_field(*(each.astype(np.float32) for each in (noisy, information, trust, truth.round())))
    return field[:2] - truth, field[2:]


def test_a_smooth_field_comes_out_far_better_than_its_blocks_and_within_its_errors():
    misses, variances = fitted(np.array([0.02 * COLS, 0.5 - 0.01 * ROWS]))
    assert np.sqrt(np.mean(misses**2)) < STD / 6
    assert 0.9 < np.mean(np.sum(misses**2 / variances, 0) < 5.99) < 0.999


def test_a_far_and_steep_field_loses_no_precision():
    misses, _ = fitted(np.array([120 + 3 * COLS - 0.01 * ROWS**2, -90 + 0.02 * COLS * ROWS]), std=0.02)
    assert np.sqrt(np.mean(misses**2)) < 0.01


def test_a_step_stays_sharp():
    misses, _ = fitted(np.array([2.0 * (COLS > 24), 0 * ROWS]))
    assert np.abs(misses[:, np.abs(COLS - 24) > 1]).max() < 2 * STD


@pytest.mark.parametrize("side", [3, 5])
def test_a_large_window_does_not_overrule_the_small_ones_inside_it(side):
    misses, variances = fitted(np.array([1.0 * (np.maximum(abs(COLS - 30.5), abs(ROWS - 20.5)) < side / 2), 0 * ROWS]))
    assert abs(misses[0, 20, 30]) < 0.15
    assert (np.abs(misses) < 4 * np.sqrt(variances) + STD).all()


def test_blocks_without_trust_count_for_nothing():
    is_hole = np.hypot(COLS - 30, ROWS - 24) < 3
    misses, _ = fitted(np.array([0.03 * COLS, 9.0 * is_hole]), trust=~is_hole)
    assert np.abs(misses[0]).max() < STD and np.allclose(misses[1, is_hole], -9, atol=STD)
    assert np.isnan(fitted(np.zeros((2, *BOX.shape)), trust=0)[0]).all()


def test_nodes_make_up_for_the_straight_lines_between_them():
    field = np.array([0.1 * COLS**2, 1.0 * (COLS > 24), 0 * COLS, 0 * COLS], np.float32)
    nodes = as_nodes(field, np.zeros(BOX.shape, np.float32))[:, 10]
    np.testing.assert_allclose((nodes[0, 5:30] + nodes[0, 6:31]) / 2, 0.1 * np.arange(6, 31) ** 2, atol=1e-4)
    np.testing.assert_array_equal(nodes[1], COLS[10] > 24)
    assert nodes[3, 23:25].min() > 0.25 > nodes[3, 20]


def test_a_gap_is_crossed_by_a_ramp():
    known = np.abs(COLS - 24) > 6
    field = np.where(known, 1.0 * (COLS > 24), np.nan)[None].astype(np.float32)
    ramp = interpolated(field, known)[0, 10, 17:31]
    assert (np.diff(ramp) > 0).all() and np.diff(ramp).max() < 0.15
