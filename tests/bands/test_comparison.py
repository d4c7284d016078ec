"""The quick look at two bands, against known offsets."""

import numpy as np
import pytest

from fbmreg.bands.comparison import SIDE, Comparer, Detail
from fbmreg.geometry.pixels import Box, centres
from fbmreg.simulation.cubes import simulate_cubes
from fbmreg.simulation.scenes import similarity

BOX = Box(0, 0, 4 * SIDE, 4 * SIDE)
MIDDLES = centres(Box(0, 0, 4, 4)).reshape(2, -1) * SIDE


def compared(offset, mixture=(1.0, 0.0), seed=0):
    truths, mixtures = [similarity(BOX), offset], np.array([(1.0, 0.0), mixture])
    bands = simulate_cubes(BOX.shape, truths, mixtures, np.random.default_rng(seed))[1].astype(np.float32)
    windows = bands.reshape(2, 4, SIDE, 4, SIDE).swapaxes(2, 3).reshape(2, -1, SIDE, SIDE)
    comparer = Comparer(MIDDLES, false_alarm=1e-3)
    return comparer, comparer(*(Detail.of((each - each.mean((1, 2), keepdims=True)) / 100) for each in windows))


@pytest.mark.parametrize("mixture", [(1, 0), (-1, 0), (0.6, 0.8)], ids=["the same", "its negative", "unlike"])
def test_bands_in_place_agree_within_their_error(mixture):
    comparer, found = compared(similarity(BOX), mixture)
    assert found.agrees and comparer.mean_square(found.parameters) < 4 * found.variance
    assert np.sign(found.correlation) == np.sign(mixture[0])


@pytest.mark.parametrize("offset", [similarity(BOX, shift=(0.1, -0.05)), similarity(BOX, scale=1.0015)])
def test_a_small_offset_is_measured(offset):
    comparer, found = compared(offset)
    assert not found.agrees
    np.testing.assert_allclose(comparer.model.correction(found.parameters)(MIDDLES), offset(MIDDLES), atol=0.03)


@pytest.mark.parametrize("shift", [0.6, 1, 1.5, 2, 3, 5, 17])
def test_no_larger_one_passes_for_none(shift):
    found = compared(similarity(BOX, shift=(shift, 0)))[1]
    assert (found.agrees, found.parameters) == (False, None) and (found.is_near or shift > 2)


@pytest.mark.parametrize(
    "bend", [lambda at: at[0] > 3 * SIDE, lambda at: 0.2 * np.sin(at[1] / 15)], ids=["a step", "jitter"]
)
def test_nor_does_one_that_no_affine_shows(bend):
    assert not compared(lambda at: at + np.array([0 * at[0], bend(at)]))[1].agrees


def test_unrelated_bands_are_not_near():
    assert not any(compared(similarity(BOX), (0, 1), seed)[1].is_near for seed in range(5))
