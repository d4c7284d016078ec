"""Which ground of a known field is taken as still."""

import numpy as np
import pytest

from fbmreg.geometry.mapping import Mapping
from fbmreg.geometry.pixels import Box
from fbmreg.geometry.transforms import IDENTITY
from fbmreg.tiepoints import TiePoints
from fbmreg.tracking.datum import choose_datum

NODES = Box(0, 0, 400, 400).lattice(50).reshape(2, -1)
ROWS = NODES[1]


def tongue(speed, half_width):
    return speed * np.clip(1 - (np.abs(ROWS - 200) / half_width) ** 8, 0, None)


def datum_of(speeds, header_error, pixel_px=1):
    rng = np.random.default_rng(0)
    reference = NODES + np.reshape(header_error, (2, 1)) - [speeds, 0 * speeds] + rng.normal(0, 0.02, NODES.shape)
    slopes = np.gradient(speeds.reshape(50, 50), axis=0).ravel() / 2  # over a block
    covariance = (0.02**2 + slopes**2 / 12)[:, None, None] * np.eye(2)
    points = TiePoints.at(NODES, reference=reference, covariance=covariance, levels=rng.random(NODES.shape))
    return choose_datum(points, Mapping(IDENTITY), pixel_px, True, rng)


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
    assert datum.layer.mapping.forward(NODES).mean(1) - NODES.mean(1) == pytest.approx(header_error, abs=0.03)
    assert datum.doubt_px == 0


def test_the_headers_of_a_soft_image_count_as_much_as_a_sharp_ones():
    speeds = 1.2 * (np.abs(ROWS - 200) < 120)
    soft, sharp = (datum_of(speeds, (0.1, 0), pixel_px) for pixel_px in (2, 1))
    assert soft.layer.header_px == pytest.approx(0.1, abs=0.01) and soft.doubt_px == sharp.doubt_px == 0


def test_two_rigid_halves_far_from_the_headers_leave_a_doubt():
    assert datum_of(4.0 * (ROWS > 200), (30, 20)).doubt_px == pytest.approx(4 * np.sqrt(1 / 2), rel=0.2)
