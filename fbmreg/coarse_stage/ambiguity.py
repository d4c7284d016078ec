"""Ambiguous peaks: other mappings that fit as well as the one that was found, as where a pattern repeats."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import cv2
import numpy as np
from scipy import fft

from fbmreg.coarse_stage.check import Verdict, check, moved
from fbmreg.coarse_stage.overviews import Overviews
from fbmreg.coarse_stage.wide_search import REACH
from fbmreg.geometry.image import View, sample, shrunk
from fbmreg.geometry.mapping import Mapping
from fbmreg.geometry.orientation import agreements, orientation, spectra
from fbmreg.geometry.pixels import Box
from fbmreg.geometry.transforms import Polynomial, at_centres

_THE_SAME, _AS_GOOD, _COMES_NEAR = 0.95, 0.8, 0.4  # of the best score
_BEYOND_CHANCE = 20  # a score, times the root of the pixels that it is the mean of
_PREVIEW_CELLS = 220**2
_LEAST_OVERLAP = 0.5  # of that of the answer that was found
_BLUR = 0.8  # so that a peak's height does not depend on where it falls between pixels
_MOST_PIXELS = 1000**2
# In pixels of the overviews.
_SAME = 2.5
_OWN_SEARCH = 12  # nearer than this, the check would find its way back to the first answer
_MOST_PEAKS, _MOST_CHECKS = 400, 3


@dataclass(frozen=True)
class _Peak:
    score: float
    mapping: Mapping
    is_beyond_chance: bool


def equally_good_mappings(
    overviews: Overviews, found: Verdict, rng: np.random.Generator, threads: int
) -> list[Mapping]:
    """The mappings that fit the whole overlap about equally well, at any shift or rotated by 180°, the best first.

    Where no peak is ambiguous, that is the one that was found, alone.
    """
    with fft.set_workers(threads):
        # Most pairs show at a fraction of the cost that nothing comes near the answer.
        pooled = round(math.sqrt(overviews.moving.box.area / _PREVIEW_CELLS))
        if 1 < pooled < min(overviews.moving.box.shape) / _OWN_SEARCH:
            rough = _peaks(overviews, found.mapping, pooled, _COMES_NEAR)
            if all(moved(found.mapping, peak.mapping, overviews.moving) <= _OWN_SEARCH for peak in rough):
                return [found.mapping]
        peaks = sorted(_peaks(overviews, found.mapping, 1, _AS_GOOD), key=lambda peak: -peak.score)[:_MOST_PEAKS]
    good = [peak.mapping for peak in peaks if peak.score >= _AS_GOOD * peaks[0].score]
    far = [each for each in good if moved(found.mapping, each, overviews.moving) > _OWN_SEARCH]
    # Within a fine pattern, the check's patches would scatter over its periods, and prove nothing either way.
    twins = [peak for peak in peaks if peak.score >= _THE_SAME * peaks[0].score and peak.is_beyond_chance]
    if sum(moved(found.mapping, peak.mapping, overviews.moving) > _OWN_SEARCH for peak in twins) >= _MOST_CHECKS:
        return good
    # A peak could be chance, so one at least must pass the test that the first answer passed.
    for other in far[:_MOST_CHECKS]:
        verdict = check(overviews.reference, overviews.moving, other, rng, found.is_pooled)
        apart = moved(found.mapping, verdict.mapping, overviews.moving)
        # Two answers on different ground are weighed after the fine stage, if its wider search can reach the second.
        is_weighed_later = apart * overviews.moving.factor < 3 * REACH and not verdict.shares_ground_with(found)
        if verdict.trusted and apart > _SAME and not is_weighed_later:
            return good
    return [found.mapping]


def _peaks(overviews: Overviews, mapping: Mapping, pooled: int, share: float) -> Iterator[_Peak]:
    """Those that reach a share of the best score, when so many pixels a side are pooled."""
    reference, moving = overviews.reference, overviews.moving
    box = reference.box.under(moving.part, lambda points: reference.from_image(mapping.forward(points)))
    positions = at_centres(lambda points: moving.from_image(mapping.inverse(reference.to_image(points))), box, 8)
    # A pattern that fills the overlap repeats near it, so the rest of a large reference can be left out.
    margin = max((int(_MOST_PIXELS**0.5) - min(box.shape)) // 2, 0)
    window = View(reference, box.grown(margin).within(reference.box))
    images = window.read(window.box), sample(moving, positions)
    theirs, ours = (orientation(cv2.GaussianBlur(shrunk(each, pooled), (3, 3), _BLUR)) for each in images)
    shapes = theirs.shape[1:], ours.shape[1:]
    size = tuple(fft.next_fast_len(whole + side // 2, True) for whole, side in zip(*shapes, strict=True))
    textured = [spectra((channels[0] != 0).astype(np.float32), size) for channels in (theirs, ours)]
    overlaps = fft.irfft2(textured[0] * textured[1].conj(), size), fft.irfft2(textured[0] * textured[1], size)
    own_overlap = overlaps[0][(box.top - window.part.top) // pooled, (box.left - window.part.left) // pooled]
    least = max(_LEAST_OVERLAP * own_overlap, 1)
    sums = zip(agreements(spectra(theirs, size), spectra(ours, size), size), overlaps, strict=True)
    scores = [np.where(overlap >= least, summed / np.maximum(overlap, 1), 0) for summed, overlap in sums]
    floor, sides, wrap = share * np.max(scores), np.array(shapes[1][::-1]), np.array(size[::-1])
    for sign, each in zip((1, -1), scores, strict=True):
        rows, cols = np.nonzero((each > floor) & (each == cv2.dilate(each, np.ones((5, 5), np.uint8))))
        for index in np.argsort(-each[rows, cols])[:_MOST_PEAKS]:
            middle = (np.array([cols[index], rows[index]]) + (sides / 2 if sign > 0 else 1 - sides / 2)) % wrap
            move = _move(reference, box, window.to_image(middle * pooled), sign)
            score = float(each[rows[index], cols[index]])
            other = mapping.corrected(mapping.correction.then(move))
            yield _Peak(score, other, score * math.sqrt(least) > _BEYOND_CHANCE)


def _move(reference: View, box: Box, middle: np.ndarray, sign: int) -> Polynomial:
    """In reference pixels, what puts the middle of a box of the overview elsewhere, rotated by 180° if negative."""
    offset = reference.to_image(middle) - sign * reference.to_image(box.middle)
    return Polynomial.affine(np.column_stack([sign * np.eye(2), offset]))
