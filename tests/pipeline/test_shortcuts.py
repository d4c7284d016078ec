"""What makes a run quick must not change its result. Times are for `scripts/benchmark speed`."""

from itertools import combinations, islice

import numpy as np
import pytest
import rasterio

import fbmreg
from fbmreg.coarse_stage.check import check
from fbmreg.coarse_stage.patches import BROAD
from fbmreg.estimators.mlfbm import fast
from fbmreg.estimators.pair import FragmentPair, PairStack, Search, centred_coordinates
from fbmreg.fine_stage.tiling import Tiling
from fbmreg.geometry.image import ArrayImage, View
from fbmreg.geometry.mapping import Mapping
from fbmreg.geometry.pixels import Box
from fbmreg.geometry.transforms import IDENTITY
from fbmreg.io.raster.datasets import Raster
from fbmreg.pipeline.fragments import adaptive_sampling
from fbmreg.simulation.fragments import FragmentCase
from fbmreg.simulation.scenes import similarity, simulate_scene
from tests.support.pairs import BOX, SHIFTED, TURNED, make_pair, write


def test_a_stack_gives_what_its_pairs_give_alone():
    reference, moving = map(np.array, zip(*islice(FragmentCase().draw(np.random.default_rng(0)), 4), strict=True))
    moving[2] = 7
    search, places = Search((0.0, 0.0, 17.0, 1.025)), centred_coordinates(moving.shape[1:])
    stack = PairStack(
        reference, moving, np.array([places] * 4), np.ones((4, 2)), (0.0, 0.0), np.array([search.start] * 4)
    )
    for row, *images in zip(fast.estimate_stack(stack, search), reference, moving, strict=True):
        alone = fast.estimate(FragmentPair(*images, places, (1.0, 1.0), (0.0, 0.0)), search)
        np.testing.assert_array_equal(row["rst"], alone.rst if alone else np.nan)
    assert np.isnan(fast.estimate_stack(stack, search)["hurst"]).tolist() == [False, False, True, False]


@pytest.mark.parametrize(
    ("truth", "is_near"), [(SHIFTED, True), (TURNED, False), (similarity(BOX, shift=(30, 0)), False)]
)
def test_a_preview_of_a_few_patches_bears_out_only_a_header_that_is_nearly_right(truth, is_near):
    views = [View(ArrayImage(each), BOX) for each in simulate_scene(BOX.shape, truth, np.random.default_rng(0))]
    found = check(*views, Mapping(IDENTITY), np.random.default_rng(0), [BROAD], is_preview=True)
    assert found.is_conclusive == is_near
    assert len(found.misses) == 32
    if is_near:
        np.testing.assert_allclose(found.mapping.forward(BOX.middle), truth(BOX.middle), atol=0.3)


@pytest.mark.parametrize("pitch", [45, 46, 57, 90, 200])
def test_clusters_never_overlap(pitch):
    image = ArrayImage(np.ones((500, 410)))
    boxes = Tiling(image, image, IDENTITY, image.box, 15).boxes(pitch)
    assert len(boxes) >= 4
    assert not any(first.within(second).area for first, second in combinations(boxes, 2))


@pytest.fixture(scope="module")
def half_noisy(tmp_path_factory):
    def drown_the_left(values):
        return values + np.random.default_rng(1).normal(0, 600, values.shape) * (np.arange(values.shape[1]) < 400)

    truth = similarity(Box.of((800, 800)), 0.3, 1, (2.3, 1.6))
    return make_pair(tmp_path_factory.mktemp("large"), truth, shape=(800, 800), edit=drown_the_left)


@pytest.mark.trial
def test_the_second_half_of_the_budget_goes_to_good_ground_unless_it_would_not_help(half_noisy, tmp_path, monkeypatch):
    monkeypatch.setattr(adaptive_sampling, "_LEAST_BUDGET", 0)
    fbmreg.coarse(half_noisy.reference, half_noisy.moving, tmp_path / "coarse.json", max_fragments=600)
    spent = fbmreg.fine(tmp_path / "coarse.json", tmp_path / "spent.json")
    monkeypatch.setattr(adaptive_sampling, "_LEAST_GAIN", 0.3)  # more than twice the points can ever give
    stopped = fbmreg.fine(tmp_path / "coarse.json", tmp_path / "stopped.json")
    assert 250 < stopped.fit.fragments < 350 and 550 < spent.fit.fragments <= 600
    places = np.array([(point.mov_col, point.mov_row) for point in spent.tiepoints])
    assert np.mean(places[stopped.fit.fragments :, 0] > 400) > 0.7
    assert (np.abs(places[:, None] - places).max(2) < 15).sum() == len(places)
    assert spent.accuracy.model_rms_px < stopped.accuracy.model_rms_px
    assert half_noisy.error(spent) < 3 * spent.accuracy.model_rms_px


def test_interleaved_bands_are_read_together_and_land_as_each_alone(pair, result, tmp_path, monkeypatch):
    cube = np.random.default_rng(0).integers(1, 999, (70, *BOX.shape), np.int16)
    write(tmp_path / "cube.tif", cube, interleave="pixel", nodata=-1)
    write(tmp_path / "last.tif", cube[-1], nodata=-1)
    fbmreg.apply(result / "solution.json", tmp_path / "last.tif", tmp_path / "alone.tif")
    reads, pixels = [], Raster._pixels
    monkeypatch.setattr(
        Raster, "_pixels", lambda self, bands, box: reads.append(len(bands)) or pixels(self, bands, box)
    )
    fbmreg.apply(result / "solution.json", tmp_path / "cube.tif", tmp_path / "all.tif")
    assert set(reads) == {1, 68, 70}  # samples of the first band, the last and all between; and the windows
    with rasterio.open(tmp_path / "all.tif") as together, rasterio.open(tmp_path / "alone.tif") as alone:
        np.testing.assert_array_equal(together.read(70), alone.read(1))


@pytest.mark.parametrize(("dtype", "nodata"), [("int16", -7), ("float32", np.nan), ("uint8", None)])
def test_windows_beyond_the_footprint_are_empty(result, tmp_path, dtype, nodata):
    values = np.random.default_rng(0).integers(1, 250, BOX.shape).astype(dtype)
    source, like = (
        write(tmp_path / "in.tif", values, nodata=nodata),
        write(tmp_path / "like.tif", np.ones((1100, 300), "u1")),
    )
    fbmreg.apply(result / "solution.json", source, tmp_path / "out.tif", like=like)
    with rasterio.open(tmp_path / "out.tif") as out:
        assert out.read_masks(1)[:256].mean() > 128 and not out.read_masks(1)[400:].any()
