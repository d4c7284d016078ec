"""Which displaced ground is set apart, on tie points whose displacement is known."""

import numpy as np
import pytest

from fbmreg.evidence.layers import fit_still_layer
from fbmreg.fitting.fit import FitOptions
from fbmreg.geometry.mapping import Mapping
from fbmreg.geometry.pixels import Box, centres
from fbmreg.geometry.transforms import IDENTITY
from fbmreg.tiepoints import Status, TiePoints

PITCH, STD = 15, 0.01
MOVING = centres(Box(0, 0, 6, 17)).reshape(2, -1) * PITCH
ROWS = MOVING[1]


def fitted(along_rows):
    rng, count, start = np.random.default_rng(0), len(ROWS), Mapping(IDENTITY)
    points = TiePoints.at(
        MOVING,
        placed=MOVING,
        reference=MOVING + np.array([along_rows, 0 * ROWS]) + rng.normal(0, STD, MOVING.shape),
        covariance=np.tile(STD**2 * np.eye(2), (count, 1, 1)),
        status=np.array([Status.INLIER] * count, object),
        levels=rng.random(MOVING.shape),
        coherence=np.zeros(MOVING.shape),
    )
    return fit_still_layer(points, start, start, FitOptions("auto", Box(0, 0, 90, 255), 3), rng)[0]


@pytest.mark.parametrize(("size", "length", "phase"), [(0.6, 35, 0), (1, 35, 0), (1, 30, 1), (0.7, 40, 2)])
def test_a_wave_is_followed_though_its_crests_or_a_flank_fit_one_affine(size, length, phase):
    wave = size * np.sin(ROWS / length + phase)
    fit = fitted(wave)
    assert not fit.points.moved.any()
    np.testing.assert_allclose(fit.mapping.forward(MOVING)[0] - MOVING[0], wave, atol=0.1)


@pytest.mark.parametrize("half_width", [35, 60])
def test_a_tongue_between_flat_ground_is_set_apart(half_width):
    flow = 1.2 * np.clip(1 - ((ROWS - 120) / half_width) ** 4, 0, None)
    fit = fitted(flow)
    assert fit.points.moved[flow > 1].all()
    np.testing.assert_allclose(fit.mapping.forward(MOVING), MOVING, atol=0.03)
