import numpy as np
import pytest

from fbmreg.fine_stage.wide_search import search_faint_patch
from fbmreg.geometry.image import ArrayImage, View


def search(correlation, seed, sign=1):
    first, second = np.random.default_rng(seed).standard_normal((2, 200, 200), np.float32)
    moving = correlation * np.roll(first, (-17, 25), (0, 1)) + np.sqrt(1 - correlation**2) * second
    views = [View(image, image.box) for image in map(ArrayImage, (first, moving.astype(np.float32)))]
    return search_faint_patch(*views, lambda at: at, lambda at: at[0] < 115, sign, np.array([100.0, 100.0]))


def test_a_patch_finds_texture_that_is_too_faint_for_a_fragment():
    found = search(0.18, 0)  # 2.7 standard errors in a fragment of 15 px
    assert found.shift == pytest.approx((-25, 17))
    assert found.chance < 1e-8


def test_unrelated_ground_and_the_other_contrast_fit_no_better_than_chance():
    for found in [search(0.18, 0, sign=-1), *(search(0, seed) for seed in range(30))]:
        assert found is None or found.chance > 1e-4
