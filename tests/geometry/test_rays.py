"""Lines of sight over heights, against closed forms and a search by brute force."""

from dataclasses import replace

import numpy as np
import pytest

from fbmreg.cameras.frame import leaning
from fbmreg.geometry.field import Field
from fbmreg.geometry.flow import Flow
from fbmreg.geometry.heights import Heights
from fbmreg.geometry.mapping import Mapping
from fbmreg.geometry.pixels import Box, centres
from fbmreg.geometry.relief import Relief
from fbmreg.geometry.warping.windows import shown_in
from fbmreg.simulation.cameras import hills
from fbmreg.simulation.scenes import similarity

BOX = Box(0, 0, 120, 120)
HILLS = hills(BOX.grown(40), 60, np.random.default_rng(0))


def test_a_frame_camera_scales_the_ground_about_its_nadir():
    rays = leaning("frame", BOX, HILLS, np.array([0.01, -0.02]), 1 / 900)
    nadir, altitude = np.reshape(rays.described["nadir"], (2, 1, 1)), 1000 * rays.described["altitude_km"]
    wanted = nadir + (BOX.lattice(4) - nadir) * (altitude - HILLS.mean) / (altitude - 1700)
    np.testing.assert_allclose(rays.to_level(BOX.lattice(4), 1700), wanted, atol=0.03)


def test_a_ray_stops_at_the_first_ground_that_it_meets():
    rays, level = leaning("parallel", BOX, HILLS, np.array([0.8, 0.3])), BOX.lattice(15).reshape(2, -1)
    layers = np.linspace(*HILLS.limits[::-1], 2000)[:, None]
    is_under = HILLS.at(rays.from_level(np.repeat(level[:, None], len(layers), 1), layers)) > layers
    assert np.mean(np.abs(np.diff(is_under.astype(int), axis=0)).sum(0) > 1) > 0.1  # many come out again
    misses = HILLS.where_met(lambda height: rays.from_level(level, height)) - layers[is_under.argmax(0), 0]
    assert np.mean(np.abs(misses) < 0.25) > 0.97  # a ray may graze a ridge between two steps


def test_a_tower_hides_the_ground_behind_it_and_a_void_is_not_seen():
    values, voids = np.zeros((2, *BOX.shape), np.float32)
    values[50:60, 40:50], voids[5:9, 5:9] = 40, 1
    heights = Heights(values, BOX, 1, voids=voids > 0)
    relief = Relief("moving", leaning("parallel", BOX, heights, np.array([0.5, 0])), heights)
    unseen = ~relief.are_seen(centres(BOX))
    wanted = voids > 0
    wanted[50:60, 50:69] = True  # 20 px from the middle of its last column, less one step
    np.testing.assert_array_equal(unseen, wanted)


WAVES = Field.through(np.array([-60, -60]), np.array([8, 8]), np.sin(centres(Box(0, 0, 32, 32))[::-1] * 0.7) / 2)
FLOW = Flow((0, 0), (60, 60), np.arange(18).reshape(2, 3, 3) / 9)


@pytest.mark.parametrize("raw", ["moving", "reference"])
@pytest.mark.parametrize("steps", [{}, {"field": WAVES}, {"flow": FLOW}], ids=["plain", "field", "flow"])
def test_a_window_shows_what_the_mapping_says(raw, steps):
    relief = Relief(raw, leaning("frame", BOX, HILLS, np.array([0.01, -0.005]), 1 / 4000), HILLS)
    mapping = replace(Mapping(similarity(BOX, 13, 1.1), relief=relief), **steps)
    window, to_reference, to_source = Box(10, 20, 90, 80), similarity(BOX, 2, 1.2), similarity(BOX, 0, 2)
    exact = mapping.inverse(to_reference(centres(window)))
    np.testing.assert_allclose(mapping.forward(exact), to_reference(centres(window)), atol=2e-3)
    np.testing.assert_allclose(shown_in(window, to_reference, mapping, to_source, 1.1), to_source(exact), atol=6e-3)
