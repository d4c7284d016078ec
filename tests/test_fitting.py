import numpy as np
import pytest

from fbmreg.fitting.models import Model, System
from fbmreg.fitting.ransac import log10_false_alarms, ransac
from fbmreg.fitting.robust import fit_robustly
from fbmreg.fitting.uncertainty import assess
from fbmreg.geometry import Box
from fbmreg.simulate import similarity

BOX = Box(0, 0, 600, 600)
SOURCE = BOX.lattice(30).reshape(2, -1)
COUNT = SOURCE.shape[1]
AFFINE = Model("affine", BOX)
TRUTH = similarity(BOX, 3, 1.01, (4, -2))
TRUTHS = {
    "shift": similarity(BOX, shift=(4, -2)),
    "similarity": TRUTH,
    "affine": lambda p: TRUTH(p) + np.array([0.01 * p[1], 0 * p[1]]),
    "polynomial": lambda p: TRUTH(p) + 1e-5 * p**2,
}


def isotropic(std):
    return np.broadcast_to(std, COUNT)[:, None, None] ** 2 * np.eye(2)


def fit(target, std, rng, groups=None):
    return fit_robustly(AFFINE, SOURCE, target, isotropic(std), np.zeros(COUNT, int) if groups is None else groups, rng)


def uncertainty(target, std, rng):
    found = fit(target, std, rng)
    fitted = AFFINE.correction(found.parameters)(SOURCE)
    return fitted, assess(AFFINE, found, SOURCE, target - fitted, isotropic(std * found.factor), SOURCE, 1.0)


@pytest.mark.parametrize("name", TRUTHS)
def test_ransac_finds_each_model_among_as_many_outliers(name):
    rng, model = np.random.default_rng(0), Model(name, BOX)
    wrong = rng.random(COUNT) < 0.5
    target = TRUTHS[name](SOURCE) + wrong * rng.uniform(5, 50, (2, COUNT)) * rng.choice([-1, 1], (2, COUNT))
    parameters, inliers = ransac(System.of(model, SOURCE, target, isotropic(0.1)), 9.2, rng)
    np.testing.assert_array_equal(inliers, ~wrong)
    np.testing.assert_allclose(model.correction(parameters)(SOURCE), TRUTHS[name](SOURCE), atol=1e-8)


def test_precise_points_count_for_more():
    rng = np.random.default_rng(1)
    std = np.where(np.arange(COUNT) % 7 == 0, 0.01, 0.5)
    found = fit(TRUTH(SOURCE) + std * rng.standard_normal((2, COUNT)), std, rng)
    assert np.abs(AFFINE.correction(found.parameters)(SOURCE) - TRUTH(SOURCE)).max() < 0.008  # equal weights: 0.05


def test_each_group_gets_its_own_error_factor():
    rng, groups, factors = np.random.default_rng(2), np.arange(COUNT) % 4, np.array([1.2, 1.6, 2.0, 3.0])
    found = fit(TRUTH(SOURCE) + 0.05 * factors[groups] * rng.standard_normal((2, COUNT)), 0.05, rng, groups)
    assert found.group_factors == pytest.approx(factors, rel=0.15)


def test_the_sampling_error_is_that_of_repeated_fits():
    rng = np.random.default_rng(3)
    runs = [uncertainty(TRUTH(SOURCE) + 0.1 * rng.standard_normal((2, COUNT)), 0.05, rng) for _ in range(30)]
    true = np.sqrt(np.mean([np.sum((fitted - TRUTH(SOURCE)) ** 2, 0) for fitted, _ in runs]))
    assert np.mean([claim.sampling_px for _, claim in runs]) == pytest.approx(true, rel=0.2)
    assert np.median([claim.structure_px for _, claim in runs]) == 0


@pytest.mark.parametrize("wave", [np.sin(SOURCE[1] / 30), 3 * np.exp(-np.sum((SOURCE - 200) ** 2, 0) / 90**2)])
def test_displacement_that_the_model_misses_is_claimed(wave):
    rng = np.random.default_rng(4)
    truth = TRUTH(SOURCE) + np.array([0.5 * wave, 0 * wave])
    fitted, claim = uncertainty(truth + 0.05 * rng.standard_normal((2, COUNT)), 0.05, rng)
    assert claim.total_px == pytest.approx(np.sqrt(np.mean(np.sum((fitted - truth) ** 2, 0))), rel=0.25)


def test_points_at_random_are_called_chance():
    rng = np.random.default_rng(5)
    assert min(log10_false_alarms(np.hypot(*rng.uniform(-3.5, 3.5, (2, 200))), 7, 3) for _ in range(200)) > 0
    assert log10_false_alarms(np.r_[np.full(30, 0.1), np.hypot(*rng.uniform(-3.5, 3.5, (2, 170)))], 7, 3) < -10
