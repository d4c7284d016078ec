"""Finding and fitting a satellite's stripes, in fields that are known."""

import math

import numpy as np
import pytest
from scipy import ndimage

from fbmreg.datum.stripes import find_track, fit_stripes
from fbmreg.geometry.pixels import Box, centres
from fbmreg.geometry.transforms import Polynomial
from fbmreg.simulation.motion import landslide, striped

BOX = Box(0, 0, 400, 400)
POINTS = 4.0 * centres(Box(0, 0, 100, 100)).reshape(2, -1)
ANGLES = math.radians(-35), math.radians(35)
SLIDE = landslide((240, 170), 70, (0.5, -0.3))(POINTS)
NOISE = 0.03


def noise(rng):
    """As the tracker's, it is alike over about 30 px."""
    values = ndimage.gaussian_filter(rng.standard_normal((2, 100, 100)), (0, 3, 3)).reshape(2, -1)
    return NOISE * values / values.std()


@pytest.mark.parametrize(("seed", "degrees"), [(0, 13), (1, -9), (2, 0)])
def test_stripes_are_found_in_their_direction_and_a_slide_is_spared(seed, degrees):
    rng = np.random.default_rng(seed)
    stripes = striped(np.zeros_like, BOX, degrees, rng, 0.3)(POINTS)
    field = stripes + SLIDE + noise(rng)
    track = find_track(POINTS, field, 1, ANGLES)
    assert track.is_plain and math.degrees(track.angle) == pytest.approx(-degrees, abs=1)
    every = np.ones(POINTS.shape[1], bool)
    found = fit_stripes(POINTS, field, NOISE**2 * every, every, track, 1)
    misses = found.at(POINTS)[0] - stripes
    misses -= Polynomial.through(POINTS, misses, 1)(POINTS)  # which the registration takes up
    is_sliding = np.hypot(*SLIDE) > 0.3
    assert np.quantile(np.hypot(*misses), 0.9) < 0.06 and np.abs(misses[:, is_sliding].mean(1)).max() < 0.02
    assert not found.is_still[is_sliding].any()


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("slide", [0, 1])
def test_neither_noise_nor_a_slide_is_plainly_striped(seed, slide):
    track = find_track(POINTS, slide * SLIDE + noise(np.random.default_rng(seed)), 1, ANGLES)
    assert not (track and track.is_plain)
