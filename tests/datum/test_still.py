"""Which displaced ground is set apart, on fields whose displacement is known."""

import numpy as np
import pytest

from fbmreg.datum.displacements import Displacements
from fbmreg.datum.ground import Ground, GroundMap, lying_apart
from fbmreg.datum.still import segment
from fbmreg.geometry.flow import Flow
from fbmreg.geometry.mapping import Mapping
from fbmreg.geometry.pixels import Box, centres
from fbmreg.geometry.transforms import IDENTITY, Polynomial

STD = 0.02
COLS, ROWS = centres(Box(0, 0, 60, 64)) * 4
EVERY = np.ones(ROWS.shape, bool)


def field(along_rows, sharpness=1.0, correlation=0.9):
    values = np.array([along_rows, 0 * ROWS]) + np.random.default_rng(0).normal(0, STD, (2, *ROWS.shape))
    flow = Flow((2, 2), (4, 4), values.astype(np.float32))
    return Displacements(
        Mapping(IDENTITY), flow, np.full(values.shape, STD**2), EVERY, EVERY, sharpness * EVERY, correlation * EVERY, 1
    )


def left_out(along_rows):
    parts = segment(field(along_rows), EVERY, np.random.default_rng(0), may_be_distorted=True)
    assert parts.datum.error_px == 0
    return parts.left_out(may_be_distorted=True)


@pytest.mark.parametrize(("size", "length", "phase"), [(0.6, 35, 0), (1, 35, 0), (1, 30, 1), (0.7, 40, 2), (3, 20, 0)])
def test_a_wave_is_followed_though_its_crests_or_a_flank_fit_one_affine(size, length, phase):
    assert not left_out(size * np.sin(ROWS / length + phase)).any()


def test_a_gentle_bump_is_followed():
    assert not left_out(np.exp(-((COLS - 120) ** 2 + (ROWS - 120) ** 2) / 800)).any()


@pytest.mark.parametrize("half_width", [35, 50])
def test_a_tongue_between_flat_ground_is_set_apart(half_width):
    flow = 1.2 * np.clip(1 - ((ROWS - 120) / half_width) ** 4, 0, None)
    found = left_out(flow)
    assert found[flow > 0.3].all() and not found[flow == 0].any()


def test_a_piece_that_matches_only_roughly_has_not_moved():
    slide = 3.0 * (np.hypot(COLS - 120, ROWS - 120) < 20)
    np.testing.assert_array_equal(lying_apart(field(slide), 0.5), slide > 0)
    assert not lying_apart(field(slide, sharpness=0.1), 0.5).any()


def test_moved_ground_is_mapped_where_the_moving_image_has_it():
    is_block = (np.abs(COLS - 60) < 20) & (np.abs(ROWS - 120) < 20)
    ground = GroundMap.of(field(100.0 * is_block), is_block)
    pixels = np.array([[160.0, 200], [120, 120]])
    assert ground.classify(pixels).tolist() == [Ground.MOVED, Ground.VERIFIED]
    assert ground.misses_at(pixels)[0] == pytest.approx([100, 0], abs=0.1)


def test_a_field_names_the_same_matches_from_any_mapping():
    measured = field(5 * np.sin(ROWS / 30))
    other = measured.from_mapping(Mapping(IDENTITY, Polynomial.affine(np.array([[1.01, 0.02, 3], [-0.02, 0.99, -7]]))))
    np.testing.assert_allclose(other.nodes(EVERY, 500).moving, measured.nodes(EVERY, 500).moving, atol=0.005)


@pytest.mark.parametrize(("shift", "correlation", "has_moved"), [(0.5, 0.9, True), (0.5, 0.4, False), (2, 0.4, True)])
def test_unlike_land_must_lie_farther_off_to_have_moved(shift, correlation, has_moved):
    patch = field(shift * (np.hypot(COLS - 120, ROWS - 120) < 30), correlation=correlation)
    assert lying_apart(patch, 0.25).any() == has_moved


def test_a_line_of_mismatches_beside_moved_ground_does_not_count():
    is_block = (np.abs(COLS - 60) < 20) & (np.abs(ROWS - 120) < 20)
    is_line = (np.abs(COLS - 60) < 20) & (ROWS == 142)
    ground = GroundMap.of(field(2.0 * is_block + 15 * is_line), is_block | is_line)
    assert np.hypot(*ground.misses.values).max() == pytest.approx(2, abs=0.1)
