import numpy as np
import pytest
from scipy import ndimage

import fbmreg


@pytest.mark.parametrize("start", [(0, 0, 0, 1), (0, 0, 30, 1.1)])
def test_edges_of_either_sign_give_the_shift_with_its_error(start):
    rng, misses, stds = np.random.default_rng(0), [], []
    turn = np.radians(start[2])
    back = np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]]) / start[3]  # Eq. 1, inverted
    for _ in range(60):
        ground, shift = ndimage.gaussian_filter(rng.standard_normal((61, 61)), 2), rng.uniform(-2, 2, 2)
        indices = np.tensordot(back, np.indices((33, 33)) - 16 - shift[:, None, None], 1) + 30
        folded = np.abs(ndimage.map_coordinates(ground, indices)) + rng.normal(0, 0.02, (33, 33))
        fit = fbmreg.match_fragment(ground, folded, start, method="edges")
        misses.append(fit.rst[:2] - shift)
        stds.append(fit.std[:2])
        assert fit.significance > 4
    assert np.abs(np.mean(misses, 0)).max() < 0.05
    assert np.std(misses) < 0.2
    assert 0.6 < np.std(np.divide(misses, stds)) < 1.7
