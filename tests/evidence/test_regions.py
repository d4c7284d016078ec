import numpy as np
import pytest

from fbmreg.evidence.failures import unexplained_failures
from fbmreg.evidence.regions import find_regions
from fbmreg.geometry.pixels import Box
from fbmreg.tiepoints import Status, TiePoints

POSITIONS = Box(0, 0, 435, 435).lattice(30).reshape(2, -1)
COUNT = POSITIONS.shape[1]
BLOCK = (np.abs(POSITIONS - 210) < 35).all(0)


def mismatched(rng):
    """Still ground, with a wrong match for one fragment in five."""
    wrong = rng.random(COUNT) < 0.2
    return np.where(wrong, rng.uniform(-3.5, 3.5, (2, COUNT)), rng.normal(0, 0.08, (2, COUNT)))


def regions(shifts):
    return find_regions(POSITIONS, shifts, np.tile(0.08**2 * np.eye(2), (COUNT, 1, 1)), np.hypot(*shifts) > 0.25, 3)


def test_wrong_matches_seldom_form_a_region():
    rng = np.random.default_rng(0)
    assert sum(regions(mismatched(rng)).any() for _ in range(100)) <= 3


@pytest.mark.parametrize("size", [0.6, 2.5, 30])
def test_a_block_that_moved_is_found_among_them(size):
    rng = np.random.default_rng(1)
    shifts = mismatched(rng)
    shifts[:, BLOCK] = rng.normal(0, 0.08, (2, BLOCK.sum())) + np.array([[size], [0]])
    found = regions(shifts)
    assert found[BLOCK].all() and found[~BLOCK].sum() <= 3


def failing(failed, amplitude=1.0, brightening=0.0):
    rng = np.random.default_rng(2)
    amplitudes = np.exp(rng.normal(0, 0.3, (2, COUNT))) * np.where(BLOCK, amplitude, 1)
    levels = rng.normal(100, 10, COUNT) + np.array([0 * BLOCK, brightening * BLOCK])
    status = np.array([Status.UNCORRELATED if each else Status.INLIER for each in failed], object)
    return unexplained_failures(TiePoints.at(POSITIONS, status=status, amplitudes=amplitudes, levels=levels))


def test_clear_ground_that_fails_counts_against_and_water_cloud_and_change_do_not():
    np.testing.assert_array_equal(failing(BLOCK), BLOCK)
    assert not failing(BLOCK, amplitude=0.01).any()
    assert not failing(BLOCK, brightening=60).any()
    assert not failing(BLOCK | (np.random.default_rng(3).random(COUNT) < 0.2)).any()
