"""Ambiguous peaks: other mappings that fit the same ground as well as the one found, as where a pattern repeats."""

import math

import cv2
import numpy as np
from scipy import fft

from fbmreg.coarse_stage.check import Support, moved
from fbmreg.coarse_stage.overviews import Overviews
from fbmreg.coarse_stage.patches import REACH
from fbmreg.fitting.neighbours import nearest
from fbmreg.geometry.filters.orientation import agreements, spectra
from fbmreg.geometry.image import View, sample, shrunk
from fbmreg.geometry.mapping import Mapping
from fbmreg.geometry.pixels import Box
from fbmreg.geometry.transforms import Polynomial, at_centres

_AS_GOOD = 0.8  # of the best score
_PREVIEW_CELLS = 220**2
_MOST_PIXELS = 1000**2
_MOST_PEAKS = 400
_STEP = 8  # pixels between the positions that are worked out


def equally_good_mappings(overviews: Overviews, found: Support, threads: int) -> list[Mapping]:
    """The mappings that fit the ground of the agreeing patches about equally well, the best first.

    They lie at any shift, upright or rotated by 180°. Where no peak is ambiguous, that is the one found, alone.
    """

    def is_lobe(other: Mapping) -> bool:
        return moved(found.mapping, other, overviews.moving) < REACH

    with fft.set_workers(threads):
        # Most pairs show at a fraction of the cost that nothing comes near the answer. Pooling hides a pattern finer
        # than the patches' reach, so most of those must have chosen the same peak.
        pooled = round(math.sqrt(overviews.moving.box.area / _PREVIEW_CELLS))
        if found.is_conclusive and 1 < pooled < min(overviews.moving.box.shape) / _STEP:
            rough = _peaks(overviews, found, pooled, _AS_GOOD / 2)
            # Gradients correlate negatively two cells apart, which gives any peak side lobes of half its height.
            if rough and rough[0] is found.mapping and all(map(is_lobe, rough[1:])):
                return rough[:1]
        peaks = _peaks(overviews, found, 1, _AS_GOOD)
    # Unlike images can give one peak two lobes, between which the patches have chosen. A pattern gives a row of peaks.
    others = [each for each in peaks if each is not found.mapping]
    has_two_lobes = len(peaks) == 2 and len(others) == 1 and is_lobe(others[0])
    return [found.mapping] if not others or has_two_lobes else peaks


def _peaks(overviews: Overviews, found: Support, pooled: int, share: float) -> list[Mapping]:
    """Those that reach a share of the best score, when so many pixels a side are pooled."""
    reference, moving, mapping = overviews.reference, overviews.moving, found.mapping
    box = reference.box.under(moving.part, lambda points: reference.from_image(mapping.forward(points)))
    positions = at_centres(lambda points: mapping.inverse(reference.to_image(points)), box, _STEP)
    # A pattern that fills the overlap repeats near it, so the rest of a large reference can be left out.
    margin = max((math.isqrt(_MOST_PIXELS) - min(box.shape)) // 2, 0)
    window = View(reference, box.grown(margin).within(reference.box))
    backed = np.where(_near_inliers(found, positions), sample(moving, moving.from_image(positions)), np.nan)
    # The blur keeps a peak's height from depending on where it falls between pixels.
    blurred = (cv2.GaussianBlur(shrunk(each, pooled), (3, 3), 0) for each in (window.read(window.box), backed))
    theirs, ours = map(found.window.channels, blurred)
    shapes = theirs.shape[1:], ours.shape[1:]
    size = tuple(fft.next_fast_len(whole + side // 2, True) for whole, side in zip(*shapes, strict=True))
    textured = [spectra((channels[0] != 0).astype(np.float32), size) for channels in (theirs, ours)]
    overlaps = fft.irfft2(textured[0] * textured[1].conj(), size), fft.irfft2(textured[0] * textured[1], size)
    own_overlap = overlaps[0][(box.top - window.part.top) // pooled, (box.left - window.part.left) // pooled]
    least = max(own_overlap / 2, 1)
    sums = zip(agreements(spectra(theirs, size), spectra(ours, size), size), overlaps, strict=True)
    scores = [np.where(overlap >= least, summed / np.maximum(overlap, 1), 0) for summed, overlap in sums]
    floor, sides, wrap = share * np.max(scores), np.array(shapes[1][::-1]), np.array(size[::-1])
    peaks = []
    for sign, each in zip((1, -1), scores, strict=True):
        rows, cols = np.nonzero((each > floor) & (each == cv2.dilate(each, np.ones((3, 3), np.uint8))))
        for index in np.argsort(-each[rows, cols])[:_MOST_PEAKS]:
            middle = (np.array([cols[index], rows[index]]) + (sides / 2 if sign > 0 else 1 - sides / 2)) % wrap
            middle = window.to_image(middle * pooled)
            is_found = sign > 0 and np.hypot(*(middle - box.middle)) < 2 * max(pooled, found.window.pooled)
            move = _move(reference, box, middle, sign)
            peaks.append((each[rows[index], cols[index]], mapping if is_found else mapping.followed_by(move)))
    return list({id(each): each for _, each in sorted(peaks, key=lambda peak: -peak[0])}.values())


def _near_inliers(found: Support, positions: np.ndarray) -> np.ndarray:
    """Which of the moving pixels (2, rows, cols) lie nearer to a patch that agrees than to one that does not."""
    nodes = np.nan_to_num(positions[:, ::_STEP, ::_STEP])
    near = found.inliers[nearest(found.positions, nodes.reshape(2, -1), 1)].reshape(nodes.shape[1:])
    return near.repeat(_STEP, 0).repeat(_STEP, 1)[: positions.shape[1], : positions.shape[2]]


def _move(reference: View, box: Box, middle: np.ndarray, sign: int) -> Polynomial:
    """In reference pixels, what puts the middle of a box of the overview elsewhere, rotated by 180° if negative."""
    offset = reference.to_image(middle) - sign * reference.to_image(box.middle)
    return Polynomial.affine(np.column_stack([sign * np.eye(2), offset]))
