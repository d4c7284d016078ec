"""The tracker on ground that is small, changed, or not the same at all."""

import numpy as np
import pytest
from scipy import ndimage

from fbmreg._runtime.workers import Workers
from fbmreg.field.filters import Correlation, Texture
from fbmreg.geometry.image import ArrayImage, View
from fbmreg.geometry.pixels import Box, centres
from fbmreg.simulation.scenes import simulate_scene
from fbmreg.tracking.blocks import track_blocks
from fbmreg.tracking.errors import CellStatus, as_nodes, matched_ground
from fbmreg.tracking.measured import assess_motion
from fbmreg.tracking.tracker import Tracker

BOX = Box(0, 0, 256, 256)
COLS, ROWS = centres(BOX)


def moved(flow, **scene):
    """The reference shows the ground that the moving image has `flow` further on."""
    return simulate_scene(BOX.shape, lambda at: at + flow, np.random.default_rng(0), pixel=1, **scene)[::-1]


def tracked(reference, moving):
    views = [View(ArrayImage(each.astype(np.float32)), BOX) for each in (reference, moving)]
    texture = Texture(0.3, float(np.nanstd(np.diff(moving))), 1.6, 0)
    tracker = Tracker(*views, lambda at: at, 8, BOX, (texture, texture), 1, Correlation(0.85, 0.85), 1)
    blocks = track_blocks(tracker, Workers(1))
    return assess_motion(tracker, blocks, np.zeros(blocks.status.shape, np.float32), ~blocks.is_measured)


def squares(side):
    return np.maximum(np.abs(COLS % 64 - 32), np.abs(ROWS % 64 - 32)) < side / 2


def test_most_of_a_short_wave_is_found():
    truth = 0.5 * np.cos(2 * np.pi * ROWS / 24)
    found = tracked(*moved(np.array([truth, 0 * truth]))).at(centres(BOX))[0][0]
    assert np.nansum(found * truth) / np.sum(truth**2) > 0.7


@pytest.mark.parametrize(("side", "slip", "least_measured"), [(12, 0.8, 0), (12, 2, 0), (12, 9, 0), (24, 3, 0.9)])
def test_a_small_slide_is_measured_or_wide_or_empty(side, slip, least_measured):
    motion = tracked(*moved(np.multiply.outer([slip, 0], squares(side))))
    displacement, variances, *_ = motion.at(centres(Box(0, 0, 4, 4)) * 64)
    misses = np.hypot(displacement[0] - slip, displacement[1])
    assert np.mean(misses > 3 * np.sqrt(variances.sum(0))) < 0.1 and np.mean(misses < 0.3) >= least_measured
    around, variances = motion.at(centres(Box(0, 0, 3, 3)) * 64 + 32)[:2]
    assert np.sqrt(np.mean(around**2)) < 0.05 and np.median(variances) < 0.07**2


def test_smooth_cloud_in_both_images_matches_nowhere():
    rng = np.random.default_rng(0)
    clouds = (ndimage.gaussian_filter(rng.standard_normal(BOX.shape), 2) * 1000 for _ in range(2))
    assert not tracked(*clouds).is_measured.any()


def test_ground_whose_fine_detail_is_lost_is_found_by_its_broad_shapes():
    is_lobe = np.hypot(COLS - 120, ROWS - 130) < 70
    rng = np.random.default_rng(1)
    images = [
        each + is_lobe * np.nanstd(np.diff(each)) * ndimage.laplace(ndimage.laplace(rng.standard_normal(BOX.shape))) / 6
        for each in moved(np.multiply.outer([21.0, -12.0], is_lobe), correlation=0.97)
    ]
    displacement = tracked(*images).at(centres(Box(100, 110, 130, 150)))[0]
    assert np.mean(np.hypot(displacement[0] - 21, displacement[1] + 12) < 1) > 0.9


def test_a_hole_amid_moving_ground_has_its_own_status():
    reference, moving = moved(np.multiply.outer([0, 5.0], COLS > 128))
    for middle in (60, 190):
        reference[100:150, middle - 25 : middle + 25] += np.random.default_rng(middle).normal(0, 1e4, (50, 50))
    status = tracked(reference, moving).at(np.array([[60.0, 190], [125, 125]]))[2]
    assert status.tolist() == [CellStatus.NO_MATCH, CellStatus.NO_MATCH_AMID_MOTION]


def test_a_match_that_is_torn_from_sound_ground_must_stand_by_itself():
    trust, excess, independence = np.ones((40, 40), np.float32), np.full((40, 40), 0.3), np.ones((40, 40))
    field = np.full((4, 40, 40), 0.01, np.float32)
    field[0, 4:9, 4:9] = field[0, 16:36, 16:36] = 9
    is_matched = matched_ground(trust, excess, independence, as_nodes(field, 0 * trust))
    assert not is_matched[5:8, 5:8].any() and is_matched[18:34, 18:34].all() and is_matched[:2].all()
