"""The dense score, against known shifts and against the fragments."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import fft, ndimage

from fbmreg._runtime.workers import Workers
from fbmreg.field import dense, spline
from fbmreg.field.dense import BandPair, dense_score
from fbmreg.field.filters import Correlation, Filters, Texture
from fbmreg.field.score import MARGIN, WhitenedPair
from fbmreg.field.whitening import Whitened
from fbmreg.fine_stage.matching import Matcher, MatchOptions, in_clusters
from fbmreg.fine_stage.textures import correlation_of, textures_of
from fbmreg.fine_stage.tiling import clusters_at
from fbmreg.geometry.image import ArrayImage
from fbmreg.geometry.mapping import Mapping
from fbmreg.geometry.pixels import Box, along, centres
from fbmreg.sensor.resolution import CommonResolution
from fbmreg.simulation.scenes import similarity, simulate_scene

BOX = Box(0, 0, 256, 256)
INNER = BOX.grown(-32)
WINDOW = 16
MIDDLES = centres(Box(*(side // WINDOW for side in INNER))).reshape(2, -1) * WINDOW
SHIFTED = similarity(BOX, shift=(0.25, -0.25))


class Pair:
    """Simulated, with its model fitted as the tracker fits it."""

    def __init__(self, truth=SHIFTED, seed=0, edit=lambda values: values, **scene):
        images = simulate_scene(BOX.shape, truth, np.random.default_rng(seed), **scene)
        self.images = [edit(each).astype(np.float32) for each in images]
        self.mapping = Mapping(truth)
        self.pair = pair = CommonResolution.of(*map(ArrayImage, self.images), self.mapping)
        clusters = clusters_at(pair.moving, self.mapping.inverse(MIDDLES), WINDOW)
        matcher = Matcher.of(pair, clusters, self.mapping, MatchOptions(fragment_px=WINDOW))
        self.points = in_clusters(matcher.match(clusters, self.mapping, Workers(1)))
        textures = textures_of(matcher, MIDDLES, self.points.moving)
        self.correlation = correlation_of(pair, self.mapping, self.points[self.points.inliers], textures)
        self.band = BandPair(pair.reference, pair.moving, Filters.of(*textures, self.correlation, pair.scale))

    def score(self, off=(0, 0), band=None, threads=1, **options):
        """From a mapping that is so far off."""

        def to_moving(points):
            return self.mapping.inverse(points + along(off, points))

        return dense_score(band or self.band, to_moving, INNER, Workers(threads), **options)


def solved(found, side=WINDOW):
    """Each window's step and its bound on each axis, both (2, n)."""
    score, information = (
        each.reshape(len(each), -1, side, each.shape[2] // side, side).sum((2, 4), float).reshape(len(each), -1)
        for each in found[:2]
    )
    covariances = np.linalg.inv(information[[0, 1, 1, 2]].T.reshape(-1, 2, 2))
    return np.einsum("nab,bn->an", covariances, score), np.sqrt(np.diagonal(covariances, axis1=1, axis2=2).T)


def whole_step(found):
    return solved(found, INNER.shape[0])[0][:, 0]


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


@pytest.fixture(scope="module")
def plain():
    return Pair()


def test_it_gives_what_the_fragments_give_and_their_bound(plain):
    steps, bounds = solved(plain.score())
    theirs = plain.mapping.forward(plain.points.moving) - plain.points.reference
    assert np.corrcoef(steps.ravel(), theirs.ravel())[0, 1] > 0.7
    assert rms(steps) == pytest.approx(rms(theirs), rel=0.15)
    assert np.median(bounds) == pytest.approx(np.median(np.sqrt(plain.points.variances)), rel=0.2)
    assert rms(steps / bounds) == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("off", [(0.1, 0), (0, -0.2), (-0.15, 0.15)])
def test_one_step_undoes_a_small_error_of_the_mapping(plain, off):
    np.testing.assert_allclose(whole_step(plain.score(off)) - whole_step(plain.score()), np.negative(off), atol=0.025)


def test_it_does_not_lock_on_to_pixels():
    steps = [whole_step(Pair(similarity(BOX, shift=(each, each)), correlation=0.99).score()) for each in (0.25, 0.75)]
    assert np.abs(steps).max() < 0.008


def test_neither_threads_nor_tiles_leave_a_trace_and_blocks_are_sums(plain, monkeypatch):
    whole = plain.score()
    by_blocks = plain.score(by_pixel=False)
    np.testing.assert_allclose(solved(by_blocks, WINDOW // 4), solved(whole), atol=1e-4)
    monkeypatch.setattr(dense, "_TILE", 20)
    one, several = (np.concatenate(plain.score(threads=count)) for count in (1, 3))
    np.testing.assert_array_equal(one, several)
    np.testing.assert_allclose(solved(plain.score()), solved(whole), atol=2e-3)


def test_gaps_that_both_images_share_do_not_hold_the_match_on_the_grid(plain):
    cols, rows = centres(BOX)
    is_missing = ((rows + cols / 5) % 24 < 5) | (np.random.default_rng(1).random(BOX.shape) < 0.05)
    reference, moving = (ArrayImage(np.where(is_missing, np.float32(np.nan), each)) for each in plain.images)
    found = plain.score(band=replace(plain.band, reference=reference, moving=moving))
    assert not np.concatenate(found)[:, is_missing[INNER.slices_in(BOX)]].any()
    assert found.likeness[3].mean() > 0.7
    assert np.abs(whole_step(found)).max() < 0.02


def test_stripes_that_both_images_share_do_not_either():
    cols, rows = centres(BOX)
    lines = np.random.default_rng(1).normal(0, 1, 400)[(rows + cols / 6).astype(int)]
    striped = Pair(edit=lambda values: values + lines * np.nanstd(np.diff(values)))
    assert np.abs(whole_step(striped.score())).max() < 0.03


@pytest.mark.parametrize(("degrees", "scale"), [(30, 1), (0, 1.35), (10, 0.75)])
def test_the_grids_may_differ(degrees, scale):
    unlike = Pair(similarity(BOX, degrees, scale))
    found = unlike.score((0.1, -0.1))
    np.testing.assert_allclose(whole_step(found), (-0.1, 0.1), atol=0.025)
    assert found.likeness[0].sum() > 0.5 * found.likeness[1].sum()


def test_the_filter_leaves_out_fine_detail_that_has_changed(plain):
    rng = np.random.default_rng(1)

    def with_other_detail(values):
        noise = rng.standard_normal(values.shape)
        return values + 1.5 * np.nanstd(np.diff(values)) * ndimage.laplace(noise) / np.sqrt(20)

    changed = Pair(edit=with_other_detail)
    own, unaware = (
        solved(changed.score(band=replace(changed.band, filters=each.band.filters)))[0] for each in (changed, plain)
    )
    assert rms(own) < 0.8 * rms(unaware)


def test_the_spectrum_is_that_of_the_fragments_structure_function():
    texture = Texture(hurst=0.3, amplitude=2.0, blur_px=1.6, noise_variance=0.5)
    frequencies = np.array(np.meshgrid(*[fft.fftfreq(256)] * 2))
    increments = np.mean(texture.spectrum(frequencies) * 2 * (1 - np.cos(2 * np.pi * frequencies[0])))
    assert increments == pytest.approx(2.0**2 * ((1 + 1.6**2) ** 0.3 - 1.6**0.6) + 2 * 0.5, rel=0.01)


def test_the_spline_is_the_quintic_one():
    rng = np.random.default_rng(0)
    values = rng.standard_normal((60, 60)).astype(np.float32)
    filters = Filters.of(*[Texture(0.5, 1, 1.6, 0)] * 2, Correlation(0.5, 0.5))
    pair = WhitenedPair.of(np.zeros((4 + 2 * MARGIN,) * 2, np.float32), values, filters)
    pair = replace(pair, moving=Whitened(spline.coefficients(values), np.ones_like(values)))
    affine = np.array([30.3, 28.9, 0.9, 0.3, -0.2, 1.1], np.float32)
    cols, rows = affine[:2, None, None] + np.tensordot(affine[2:].reshape(2, 2).T, centres(Box(-2, -2, 2, 2)), 1)
    expected = ndimage.map_coordinates(values, [rows - 0.5, cols - 0.5], order=5)
    np.testing.assert_allclose(pair.warped(affine.reshape(6, 1, 1), np.ones((1, 1), bool)), expected, atol=0.02)
