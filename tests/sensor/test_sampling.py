"""True resolution."""

import numpy as np
import pytest
from scipy import ndimage

import fbmreg
from fbmreg.geometry.image import ArrayImage
from fbmreg.geometry.mapping import Mapping
from fbmreg.geometry.pixels import Box, centres
from fbmreg.geometry.transforms import IDENTITY
from fbmreg.io.configs import resolve_settings
from fbmreg.pipeline.resolution import find_samplings
from fbmreg.sensor.resolution import Softened
from fbmreg.sensor.sampling import Sampling, find_sampling
from fbmreg.simulation.scenes import simulate_scene
from tests.support.pairs import SHAPE, SHIFTED, write_pair


def enlarged(values, factor, order):
    return ndimage.zoom(np.nan_to_num(values, nan=5000), factor, order=order, grid_mode=True, mode="nearest")


@pytest.mark.parametrize(("factor", "order"), [(1, 0), (2, 0), (1.6, 0), (3, 1), (4, 3)])
def test_the_sampling_of_an_enlarged_image_is_found(factor, order):
    ground = simulate_scene((128, 128), IDENTITY, np.random.default_rng(0), hurst=0.2)[0]
    image = ArrayImage(enlarged(ground, factor, order).round())
    sampling = find_sampling(image, image.box)
    assert sampling.pixels == pytest.approx(factor, rel=0.25 if order else 0.02)
    assert sampling.is_repeated == (order == 0 and factor > 1)


@pytest.mark.parametrize("step", [1, 150], ids=["smooth ground", "few grey levels"])
def test_an_ordinary_image_is_at_its_own_resolution(step):
    image = ArrayImage(simulate_scene(SHAPE, IDENTITY, np.random.default_rng(0), hurst=0.9)[0] // step)
    assert find_sampling(image, image.box) == Sampling()


@pytest.mark.parametrize("order", [0, 3])
def test_enlarged_images_register_as_well_as_their_samples_allow(tmp_path, order):
    images = simulate_scene((160, 160), SHIFTED, np.random.default_rng(0))
    pair = write_pair(tmp_path, *(enlarged(each, 3, order) for each in images), lambda points: 3 * SHIFTED(points / 3))
    solution = fbmreg.register(pair.reference, pair.moving, tmp_path / "out")
    assert pair.error(solution) < min(0.09, 2.5 * solution.accuracy.model_rms_px)
    assert solution.fit.moving_sample_px > 2.5


@pytest.mark.parametrize("blur_px", [1.6, 3])
def test_a_blur_that_the_user_sets_stands(blur_px):
    image = ArrayImage(enlarged(simulate_scene((128, 128), IDENTITY, np.random.default_rng(0))[0], 2, 0))
    samplings = find_samplings(image, image, Mapping(IDENTITY), resolve_settings({"blur_px": blur_px}))
    assert [each.pixels for each in samplings] == [2, 1]


def test_the_soft_rims_of_cloud_do_not_make_sharp_ground_look_enlarged():
    rng = np.random.default_rng(0)
    ground = simulate_scene(SHAPE, IDENTITY, rng, hurst=0.4)[0]
    vapour = ndimage.gaussian_filter(rng.standard_normal(SHAPE), 7)
    image = ArrayImage(ground + 30 * ground.std() * np.clip(vapour / vapour.std() - 1.1, 0, 1) ** 2)
    assert find_sampling(image, image.box) == Sampling()


def test_nor_does_cloud_whose_soft_texture_has_more_contrast_than_the_ground():
    rng = np.random.default_rng(0)
    ground = simulate_scene(SHAPE, IDENTITY, rng, hurst=0.4)[0]
    tops = ndimage.gaussian_filter(rng.standard_normal(SHAPE), 3)
    ground[:, :130] = 9000 + 2000 * tops[:, :130] / tops.std()
    image = ArrayImage(ground)
    assert find_sampling(image, image.box) == Sampling()


@pytest.mark.parametrize("factor", [2, 3])
def test_a_staggered_view_shows_a_ramp_where_it_says_and_an_empty_box_is_empty(factor):
    image = ArrayImage(centres(Box(0, 0, 60, 60))[0].astype(np.float32))
    view, box = Softened(image, image.box, factor, is_staggered=True), Box(5, 5, 12, 12)
    np.testing.assert_allclose(view.read(box), view.to_image(centres(box))[0], atol=1e-3)
    assert view.read(Box(0, 0, 0, 0)).size == 0
