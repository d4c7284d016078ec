"""The parts of the slow searches, each against a plain way to the same answer, or an injected mapping."""

import numpy as np
import pytest
from scipy import ndimage

from fbmreg.coarse_stage import features, rings
from fbmreg.coarse_stage.poses import Tile, TileSearch
from fbmreg.coarse_stage.voting import vote
from fbmreg.geometry.filters.orientation import agreement, agreements, correlations, spectra
from fbmreg.geometry.image import ArrayImage, View


def complex_noise(rng, *shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def test_rings_correlate_at_their_best_rotation():
    rng = np.random.default_rng(0)
    sought, known = (complex_noise(rng, 24, count, 10).astype(np.complex64) for count in (5, 7))
    by_angle = np.fft.irfft(np.einsum("hsr,hkr->hsk", sought.conj(), known), 64, axis=0)
    assert rings._best_correlations(sought, known) == pytest.approx(np.abs(by_angle).max(0), rel=1e-4)


@pytest.mark.parametrize("shape", [(2, 3), (90, 100), (1100, 1000)])
def test_the_best_pairs_are_the_largest_entries_in_order(shape):
    likeness = np.random.default_rng(1).normal(size=shape).astype(np.float32)
    assert np.array_equal(likeness[features.best_pairs(likeness)], np.sort(likeness, None)[::-1][:8000])
    assert np.array_equal(features._second_best(likeness.T), np.sort(likeness, 0)[-2])


@pytest.mark.parametrize("channels", [1, 4])
def test_scores_from_spectra_are_those_of_sliding_a_patch(channels):
    rng = np.random.default_rng(2)
    around, patch = (rng.normal(size=(channels, *shape)).astype(np.float32) for shape in ((20, 23), (8, 9)))
    plain, rotated = agreements(spectra(around, (20, 23)), spectra(patch, (20, 23)), (20, 23))
    assert plain[:13, :15] == pytest.approx(agreement(*correlations(around, patch)), abs=1e-3)
    assert rotated[7:, 8:] == pytest.approx(agreement(*correlations(around, patch[:, ::-1, ::-1].copy())), abs=1e-3)


def test_twelve_right_pairs_among_a_thousand_give_their_similarity():
    rng, factor, offset = np.random.default_rng(3), 1.1 * np.exp(2j), 300 + 100j
    sources, targets = rng.uniform(0, 500, (2, 1000)) + 1j * rng.uniform(0, 500, (2, 1000))
    turns = np.exp(rng.uniform(-1, 1, 1000) + 1j * rng.uniform(-np.pi, np.pi, 1000))
    right = rng.choice(1000, 12, replace=False)
    targets[right], turns[right] = factor * sources[right] + offset, factor * (1 + 0.03 * complex_noise(rng, 12))
    expected = [[factor.real, -factor.imag, offset.real], [factor.imag, factor.real, offset.imag]]
    assert vote(features.Matches(sources, targets, turns), 500**2) == pytest.approx(np.array(expected), abs=1e-6)


def test_a_tile_is_found_at_a_right_angle_and_in_inverted_contrast():
    ground = ndimage.gaussian_filter(np.random.default_rng(4).normal(size=(160, 160)), 3).astype(np.float32)
    images = (ArrayImage(each) for each in (ground, -np.rot90(ground[20:116, 50:146]).copy()))
    reference, moving = (View(each, each.box, 1).loaded() for each in images)
    search = TileSearch.of(Tile(moving, moving.box.middle, 96, 2), reference, 1, False, 160)
    best = max((peak for batch in search.batches() for peak in batch()), key=lambda peak: peak.score)
    assert best.matrix[:2, :2] == pytest.approx(np.array([[0, -1], [1, 0]]), abs=0.05)
    assert best.matrix[:2] @ [48, 48, 1] == pytest.approx([98, 68], abs=2)
