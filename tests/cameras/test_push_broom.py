import numpy as np
import pytest

from fbmreg.cameras.push_broom import PushBroom
from fbmreg.geometry.heights import Heights
from fbmreg.geometry.mapping import Mapping
from fbmreg.geometry.pixels import Box, centres
from fbmreg.geometry.relief import Relief
from fbmreg.simulation.scenes import similarity


def test_parallax_is_the_tangent_of_the_incidence_and_grows_across_the_swath():
    columns = np.array([0, 128, 256])
    wanted = np.tan(np.arcsin(1.1107 * np.sin(np.radians(10) + (columns - 128) * 42.5e-6))) / 30.9
    assert PushBroom(10, 705, Box(0, 0, 256, 1), 30.9).parallax(columns) == pytest.approx(wanted, rel=1e-3)
    assert PushBroom(10, 705, Box(0, 0, 256, 1), -30.9).parallax(columns) == pytest.approx(-wanted[::-1], rel=1e-3)


@pytest.mark.parametrize("raw", ["moving", "reference"])
def test_a_mapping_with_relief_inverts(raw):
    box = Box(0, 0, 200, 200)
    heights = Heights(1000 + 400 * np.sin(centres(box).sum(0) / 15), box, 1.0)
    mapping = Mapping(similarity(box, 13, 1.01), relief=Relief(raw, PushBroom(15, 705, Box(0, 0, 200, 1), 30), heights))
    points = box.lattice(20)
    assert np.abs(mapping.forward(points) - mapping.level.forward(points)).max() > 10
    np.testing.assert_allclose(mapping.inverse(mapping.forward(points)), points, atol=1e-3)


def test_a_camera_is_rescaled_only_if_its_columns_have_another_width():
    camera = PushBroom(10, 705, Box(0, 0, 256, 100), 30.0)
    degrees_a_metre = 1 / 111_319.49  # along the equator

    def columns_of(metres):
        return lambda pixels: pixels * [[metres * degrees_a_metre], [0]]

    assert camera.rescaled(columns_of(30.01)) is camera
    assert camera.rescaled(columns_of(-31)).column_m == pytest.approx(-31)
