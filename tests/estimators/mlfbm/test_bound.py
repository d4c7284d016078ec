from dataclasses import asdict

import numpy as np
import pytest

import fbmreg
from fbmreg.estimators.mlfbm.dense import DenseModel
from fbmreg.estimators.pair import centred_coordinates
from fbmreg.simulation.fragments import PAPER_TEST_POINTS

# From an independent dense implementation with numerical derivatives. Table 2 of the paper agrees but for row 9.
BOUNDS = [
    (0.0481, 0.0485, 0.4468, 0.0083),
    (0.1304, 0.1308, 1.2078, 0.0228),
    (0.0816, 0.0815, 1.2362, 0.0240),
    (0.1067, 0.1069, 0.9903, 0.0186),
    (0.0580, 0.0617, 0.5685, 0.0100),
    (0.0558, 0.0558, 0.5088, 0.0094),
    (0.0434, 0.0680, 0.4756, 0.0087),
    (0.0486, 0.0486, 0.4497, 0.0095),
    (0.0390, 0.0390, 0.3733, 0.0052),
    (0.0496, 0.0496, 0.4538, 0.0084),
]
PARAMETERS = np.array([5, 3, 0.6, -0.8, 0.3, -0.2, 0.3, 1.1])


def small_model(blur_px=(0, 0)):
    return DenseModel(*(centred_coordinates((n, n)).reshape(2, -1) for n in (7, 5)), (1.0, 0.5), blur_px)


@pytest.mark.parametrize(("case", "bound"), list(zip(PAPER_TEST_POINTS, BOUNDS, strict=True)))
def test_bound_at_the_papers_test_points(case, bound):
    assert fbmreg.crlb(**asdict(case)) == pytest.approx(bound, rel=0.02)


@pytest.mark.parametrize("blur_px", [(0, 0), (0.7, 1.3)])
def test_derivatives_agree_with_finite_differences(blur_px):
    model = small_model(blur_px)
    numeric = [(model.covariance(PARAMETERS + h) - model.covariance(PARAMETERS - h)) / 2e-6 for h in 1e-6 * np.eye(8)]
    np.testing.assert_allclose(model.derivatives(PARAMETERS), numeric, atol=1e-5)


def test_increments_follow_the_power_law():
    model = small_model()
    covariance, (down, right) = model.covariance(PARAMETERS), model.reference_points
    variance = covariance[0, 0] + np.diag(covariance)[1:49] - 2 * covariance[0, 1:49]
    distance = np.hypot(down[1:] - down[0], right[1:] - right[0])
    np.testing.assert_allclose(variance, 25 * distance**1.2 + 2)


def test_uncorrelated_fragments_say_nothing():
    assert fbmreg.crlb(correlation=0) == (np.inf,) * 4


@pytest.mark.parametrize(
    "wrong", [{"hurst": 1}, {"correlation": 1.1}, {"noise_std": 0}, {"sizes": (500, 15)}, {"rst": (0, 0, 0, 0)}]
)
def test_bad_arguments_are_refused(wrong):
    with pytest.raises(fbmreg.InputError):
        fbmreg.crlb(**wrong)
