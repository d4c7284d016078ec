import numpy as np
import pytest
from scipy import ndimage

from fbmreg.coarse_stage.rings import match_rings
from fbmreg.coarse_stage.voting import vote
from fbmreg.simulation.scenes import similarity, simulate_scene
from tests.support.pairs import BOX, SHAPE


@pytest.mark.parametrize(("degrees", "scale", "sign"), [(123, 1.1, 1), (-40, 0.9, -1)])
def test_rings_find_ground_that_shows_only_between_clouds(degrees, scale, sign):
    rng, truth = np.random.default_rng(0), similarity(BOX, degrees, scale, (9, -14))
    images = []
    for values in simulate_scene(SHAPE, truth, rng):
        vapour = ndimage.gaussian_filter(rng.standard_normal(SHAPE), 6)
        cover = np.clip(3 * vapour / vapour.std() - 1.5, 0, 1)
        images.append((values + cover * (np.nanmean(values) + 10 * np.nanstd(values) - values)).astype(np.float32))
    matrix = vote(match_rings(images[0], sign * images[1]), BOX.area)
    assert matrix @ [*BOX.middle, 1] == pytest.approx(truth(BOX.middle), abs=1.5)


@pytest.mark.parametrize("value", [np.nan, 7.0])
def test_a_blank_image_has_no_pairs(value):
    textured = np.random.default_rng(0).random(SHAPE, np.float32)
    assert not len(match_rings(textured, np.full(SHAPE, value, np.float32)).sources)
