"""Profiles and figures against closed forms."""

import numpy as np
import pytest
from scipy import ndimage

from fbmreg.datum.stripes import track_axes
from fbmreg.geolocation.direction import track_angles
from fbmreg.geolocation.figures import Figures, SampledErrors
from fbmreg.geolocation.patterns import Patterns
from fbmreg.geolocation.profiles import Profiles
from fbmreg.geometry.pixels import Box, centres

POINTS = 4 * centres(Box(0, 0, 150, 200)).reshape(2, -1)


def profiles_of(values, points=POINTS):
    return Profiles.of(points, values, np.ones_like(values), 0.0, 4, 1)


def test_neither_profile_shows_in_the_other_on_slanted_ground():
    points = POINTS[:, np.abs(POINTS[0] - 0.5 * POINTS[1] - 100) < 180]
    values = np.array([np.sin(points[1] / 30), 2.0 * (points[0] > 300)])
    found = profiles_of(values, points)
    assert np.abs(found.at(points) - values).max() < 0.05
    assert np.ptp(found.along.values[1]) < 0.1 and np.ptp(found.across.values[0]) < 0.1


@pytest.mark.parametrize("seed", range(6))
def test_noise_and_patches_have_no_pattern_and_their_lines_errors_hold(seed):
    noise = np.random.default_rng(seed).standard_normal((2, 200, 150))
    found = profiles_of((noise + 4 * seed * ndimage.gaussian_filter(noise[::-1], (0, seed, seed))).reshape(2, -1))
    assert Patterns.of(found, np.eye(2), 0.0) == Patterns()
    scores = np.concatenate([each.values**2 / each.variances for each in (found.along, found.across)], 1)
    assert scores.mean() == pytest.approx(1, abs=0.5)


def test_a_smooth_bend_is_no_step_and_no_jitter_and_many_steps_are_all_found():
    noise = np.random.default_rng(0).normal(0, 0.1, POINTS.shape)
    bends = ((POINTS - 300) / 300) ** [[2], [3]]
    assert Patterns.of(profiles_of(noise + bends), np.eye(2), 0.02) == Patterns()
    steps = Patterns.of(profiles_of(noise + bends + 0.3 * (POINTS[0] // 100 % 2)), np.eye(2), 0.02).across
    assert [step.distance for step in steps] == pytest.approx([100, 200, 300, 400, 500], abs=2)
    assert [step.size[0] for step in steps] == pytest.approx([0.3, -0.3, 0.3, -0.3, 0.3], abs=0.05)


def test_a_tone_is_found_under_the_noise_of_its_lines():
    values = np.random.default_rng(0).normal(0, 1, POINTS.shape) + 0.15 * np.sin(2 * np.pi * POINTS[1] / 31) * [
        [1],
        [0],
    ]
    wave = Patterns.of(profiles_of(values), np.eye(2), 0.02).wave
    assert wave.period == pytest.approx(31, abs=0.1) and wave.amplitude == pytest.approx(0.15, abs=0.03)


@pytest.mark.parametrize("degrees", [-28, 3, 12.3])
def test_one_faint_step_gives_the_direction_of_the_track(degrees):
    across = track_axes(POINTS, np.radians(degrees))[1]
    values = np.random.default_rng(0).normal(0, 1, POINTS.shape) + (across > np.median(across))
    found = track_angles(POINTS, values, np.ones_like(values), 4, (-0.6, 0.6))
    assert np.degrees(found) == pytest.approx([degrees] * 2, abs=1)


def test_the_figures_of_normal_errors_are_rayleighs():
    found = Figures.of(np.random.default_rng(0).normal(0, 2, (2, 200_000)))
    assert (found.rmse, found.ce90, found.ce95) == pytest.approx((2 * 2**0.5, 2 * 2.146, 2 * 2.448), rel=0.01)


def test_only_our_error_along_a_large_mean_moves_its_figures():
    zeros = np.zeros_like(POINTS)
    errors = SampledErrors(
        POINTS, zeros + np.array([[100], [0]]), zeros, zeros, np.array([0.25, 1]), np.zeros(2), zeros, zeros
    )
    std = errors.standard_errors()
    assert (std.ce90, std.rmse, std.internal_rmse) == pytest.approx((0.5, 0.5, 0), abs=0.01)
