"""Which ground of a known field is taken as still."""

import numpy as np
import pytest

from fbmreg.datum.choice import choose_datum
from fbmreg.datum.headers import UsualHeaders
from fbmreg.geometry.pixels import Box
from fbmreg.geometry.transforms import IDENTITY
from fbmreg.tiepoints import TiePoints

NODES = Box(0, 0, 400, 400).lattice(50).reshape(2, -1)
ROWS = NODES[1]


def tongue(speed, half_width):
    return speed * np.clip(1 - (np.abs(ROWS - 200) / half_width) ** 8, 0, None)


def datum_of(speeds, header_error, pixel_px=1, levels=None):
    rng = np.random.default_rng(0)
    reference = NODES + np.reshape(header_error, (2, 1)) - [speeds, 0 * speeds] + rng.normal(0, 0.02, NODES.shape)
    slopes = np.gradient(speeds.reshape(50, 50), axis=0).ravel() / 2  # over a block
    covariance = (0.02**2 + slopes**2 / 12)[:, None, None] * np.eye(2)
    levels = rng.normal(0, 0.1, NODES.shape) + (0 if levels is None else levels)
    points = TiePoints.at(NODES, placed=NODES, reference=reference, covariance=covariance, levels=levels)
    return choose_datum(points, IDENTITY, UsualHeaders.of(points, 1, pixel_px, may_flow=True), pixel_px, rng)


@pytest.mark.parametrize(
    ("speeds", "header_error"),
    [
        (tongue(12, 180), (0.3, -0.2)),
        (tongue(0.6, 85), (0.3, -0.2)),
        (3 * np.clip((ROWS - 80) / 320, 0, 1), (0.3, -0.2)),
        (tongue(6, 60), (3, 0)),
    ],
    ids=["a rim of rock", "slow ice", "a ramp like an affine", "a margin that passes the headers' place"],
)
def test_the_still_ground_is_found(speeds, header_error):
    datum = datum_of(speeds, header_error)
    assert datum.layer.correction(NODES).mean(1) - NODES.mean(1) == pytest.approx(header_error, abs=0.03)
    assert datum.error_px == 0


def test_the_headers_of_a_soft_image_count_as_much_as_a_sharp_ones():
    speeds = 1.2 * (np.abs(ROWS - 200) < 120)
    soft, sharp = (datum_of(speeds, (0.1, 0), pixel_px) for pixel_px in (2, 1))
    assert soft.layer.offset_px == pytest.approx(0.1, abs=0.01) and soft.error_px == sharp.error_px == 0


def test_two_rigid_halves_far_from_the_headers_leave_a_doubt():
    assert datum_of(4.0 * (ROWS > 200), (30, 20)).error_px == pytest.approx(4 * np.sqrt(1 / 2), rel=0.2)


def test_a_rim_that_lies_exactly_on_the_grid_does_not_outvote_the_ground():
    is_rim = np.abs(NODES - 200).max(0) > 196
    datum = datum_of(4.0 * ~is_rim, (0, 0))
    assert datum.layer.offset_px == pytest.approx(4, abs=0.01) and datum.error_px == 0
    assert datum_of(4.0 * ~is_rim, (0.3, -0.2)).chance_of_rival > 0.01  # rock that is as thin may well be still


def test_an_even_shear_far_from_the_headers_may_be_flow_and_a_rotation_is_none():
    assert datum_of(4 + ROWS / 100, (0.3, -0.2)).flow_px > 3
    rotation = 0.01 * (NODES[::-1] - 200) * [[1], [-1]]
    rng = np.random.default_rng(0)
    points = TiePoints.at(
        NODES, placed=NODES, reference=NODES + 6 + rotation, covariance=np.tile(4e-4 * np.eye(2), (2500, 1, 1))
    )
    assert choose_datum(points, IDENTITY, UsualHeaders.of(points, 1, 1, may_flow=True), 1, rng).error_px == 0


def test_scattered_cloud_is_not_the_datum_though_it_is_the_larger():
    is_cloud = np.sin(NODES[0] / 15) * np.sin(ROWS / 15) > -0.2
    datum = datum_of(5.0 * is_cloud, (9, 4), levels=0.6 * is_cloud)
    assert datum.layer.share < 0.4 and datum.error_px == 0 and "cloud" in datum.outvoted[1]


def test_a_sheet_that_is_bright_in_one_band_and_cold_in_the_other_is_cloud():
    thickness = (ROWS < 310) * np.random.default_rng(1).uniform(0.1, 1, len(ROWS))
    datum = datum_of(12.0 * (ROWS < 310), (9, 4), levels=np.array([thickness, -thickness]))
    assert datum.layer.share < 0.3 and datum.error_px == 0
