"""Noise and groups."""

import numpy as np
import pytest
from scipy import ndimage
from scipy.optimize import nnls

from fbmreg.fine_stage.groups import classify, is_normal
from fbmreg.fine_stage.noise import Noise, _nonnegative_pair, estimate_noise
from fbmreg.simulation.fragments import FragmentCase


def fbm_patches(count, rng):
    pairs = FragmentCase(amplitude=(1, 1), noise_std=(1e-3, 1e-3), sizes=(15, 3), blur_px=(1, 1)).draw(rng)
    return np.array([next(pairs)[0] for _ in range(count)])


@pytest.mark.parametrize("truth", [Noise(8.3448, 0.2672), Noise(0, 0.1175), Noise(5, 0)])
def test_both_coefficients_of_the_noise_are_found(truth):
    rng = np.random.default_rng(1)
    clean = fbm_patches(400, rng) * rng.uniform(10, 120, (400, 1, 1)) + rng.uniform(1000, 9000, (400, 1, 1))
    noisy = clean + rng.standard_normal(clean.shape) * np.sqrt(truth.variance(clean))
    noisy[::3, 7] = np.nan
    levels = np.array([2000, 8000])
    assert np.sqrt(estimate_noise(noisy, 1.0).variance(levels)) == pytest.approx(
        np.sqrt(truth.variance(levels)), rel=0.1
    )


def test_flat_patches_have_no_noise():
    assert estimate_noise(np.ones((5, 15, 15)), 1.0) == Noise(0, 0)


def test_lilliefors_rejects_one_normal_sample_in_a_hundred():
    rng = np.random.default_rng(2)
    samples = rng.normal(7, 3, (8000, 210))
    samples[::2, :60] = np.nan
    assert 1 - is_normal(samples).mean() == pytest.approx(0.01, abs=0.004)
    assert is_normal(rng.exponential(size=(200, 210))).mean() == 0


@pytest.mark.parametrize(
    ("group", "blur", "spiky"), [(0, (1, 1), False), (1, (0.7, 3), False), (2, (1, 1), True), (3, (0.7, 3), True)]
)
def test_each_kind_of_texture_falls_in_its_group(group, blur, spiky):
    rng = np.random.default_rng(3)
    source = rng.standard_normal((200, 15, 15)) * 0.02
    source[:, 7, 7] += 3 * spiky
    fragments = ndimage.gaussian_filter(source, (0, *blur), mode="wrap")
    # Smooth increments are far from independent, so Lilliefors rejects many that are normal.
    assert np.mean(classify(fragments) == group) > 0.5


def test_two_nonnegative_coefficients_are_scipys():
    rng = np.random.default_rng(0)
    for case in range(200):
        columns, values = rng.normal(case % 3, 1, (9, 2)), rng.normal(size=9)
        columns /= np.linalg.norm(columns, axis=0)
        columns[:, 1] *= case % 10 > 0  # an image with no positive value
        assert _nonnegative_pair(columns, values) == pytest.approx(nnls(columns, values)[0], abs=1e-9)
