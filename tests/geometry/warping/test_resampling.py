import numpy as np
import pytest

from fbmreg.geometry.warping.resampling import mark_missing, resample

SMOOTH = ["bilinear", "cubic", "lanczos"]
RAMPS = np.indices((40, 50), float)
VALID = np.ones(RAMPS.shape, bool)
PLACES = np.random.default_rng(0).uniform(-0.49, [[39.49], [49.49]], (2, 4000))


@pytest.mark.parametrize("stretch", [1, 2.7])
@pytest.mark.parametrize("method", SMOOTH)
def test_no_kernel_displaces_a_ramp_even_at_the_edge(method, stretch):
    values, valid = resample(RAMPS, VALID, PLACES, method, stretch)
    assert valid.all()
    np.testing.assert_allclose(values, PLACES, atol=2e-4)


@pytest.mark.parametrize("method", SMOOTH)
def test_fill_neither_bleeds_nor_displaces(method):
    holed = RAMPS.copy()
    holed[:, 10:14, 20:30] = -9999
    values, valid = resample(holed, holed != -9999, PLACES, method)
    np.testing.assert_array_equal(valid[0], holed[0][tuple(PLACES.round().astype(int))] != -9999)
    np.testing.assert_allclose(values[valid], PLACES[valid], atol=2e-4)


def test_nearest_keeps_every_bit():
    values = (2**62 + np.arange(6)).reshape(1, 2, 3)
    found, valid = resample(values, values > 0, np.array([[0.6, 0.0, np.nan], [1.4, 2.6, 0.0]]), "nearest")
    assert found[0, 0] == 2**62 + 4
    assert valid.tolist() == [[True, False, False]]


def test_overshoot_saturates_and_never_becomes_fill():
    step = np.where(RAMPS[1:] < 25, 1, 255).astype(np.uint8)
    values, valid = resample(step, VALID[1:], np.array([[20, 20], [23.7, 25.3]]), "cubic")
    assert mark_missing(values, valid, 0).tolist() == [[1, 255]]


def test_a_stretched_kernel_averages_away_what_the_output_cannot_hold():
    stripes, places = RAMPS[1:] % 2, np.array([np.full(9, 20.0), np.arange(12.0, 39, 3)])
    assert resample(stripes, VALID[1:], places, "cubic", 3.0)[0] == pytest.approx(0.5, abs=0.02)
