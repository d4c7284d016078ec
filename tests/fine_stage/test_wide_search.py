import numpy as np
import pytest
from scipy import ndimage

from fbmreg.fine_stage.wide_search import search_patch
from fbmreg.geometry.image import ArrayImage, View


def search(correlation, seed):
    first, second = ndimage.gaussian_filter(np.random.default_rng(seed).standard_normal((2, 200, 200)), (0, 1, 1))
    moving = correlation * np.roll(first, (-17, 25), (0, 1)) + np.sqrt(1 - correlation**2) * second
    views = [View(image, image.box) for image in map(ArrayImage, (first, moving))]
    return search_patch(*views, lambda at: at, np.array([100.0, 100.0]))


@pytest.mark.parametrize("correlation", [0.8, -0.8])
def test_a_patch_is_found_far_away_in_either_contrast(correlation):
    assert search(correlation, 0) == pytest.approx((-25, 17))


def test_unrelated_ground_seldom_stands_out():
    assert sum(search(0, seed) is not None for seed in range(30)) <= 2
