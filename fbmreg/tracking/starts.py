"""Where to seek the ground that has not matched yet: as its neighbours moved, or where a wide search finds it."""

from functools import partial

import cv2
import numpy as np

from fbmreg._runtime.workers import Workers
from fbmreg.fine_stage.wide_search import PATCH, search_patch
from fbmreg.geometry.image import View
from fbmreg.geometry.pixels import Box
from fbmreg.geometry.transforms import jacobian
from fbmreg.tracking.evidence import BLOCK, Tracker
from fbmreg.tracking.windows import Blocks, refit_field

_EXTRAPOLATED = 3  # blocks beyond the evidence that the windows' polynomials are followed
_RELAXING = (7, 7, 5, 5, 5, 3, 3, 3, 3, 3, 3)
_STEEP, _HINGED = 0.3, 8  # a slope in pixels a pixel, and the blocks that it is continued over
_UNMATCHED = 0.7  # the share of a patch that must be unmatched for it to be searched


def nearest_filled(values: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Values (..., rows, cols), with those of the nearest known block in place of the others. Zero if none is known."""
    if not known.any():
        return np.zeros_like(values)
    gaps = (~known).astype(np.uint8)
    _, labels = cv2.distanceTransformWithLabels(gaps, cv2.DIST_L2, 5, labelType=cv2.DIST_LABEL_PIXEL)
    return values[..., known].take(labels.astype(np.intp) - 1, -1)


def distance_to(blocks: np.ndarray) -> np.ndarray:
    """From each block to the nearest of these, in blocks."""
    return cv2.distanceTransform((~blocks).astype(np.uint8), cv2.DIST_L2, 5)


def grown(blocks: np.ndarray, margin: int) -> np.ndarray:
    return cv2.dilate(blocks.astype(np.uint8), np.ones((2 * margin + 1,) * 2, np.uint8)) > 0


def extrapolated(field: np.ndarray, known: np.ndarray) -> np.ndarray:
    """The field as each side of a gap continues it, which suits a fault."""
    return nearest_filled(field, grown(known, _EXTRAPOLATED) & np.isfinite(field[0]))


def interpolated(field: np.ndarray, known: np.ndarray) -> np.ndarray:
    """The field with a ramp across each gap, which suits a shear margin."""
    known = known & np.isfinite(field[0])
    filled = nearest_filled(field, known)
    for each in filled:
        for side in _RELAXING:
            np.copyto(each, cv2.blur(each, (side, side)), where=~known)
    return filled


def hinged(blocks: Blocks, field: np.ndarray, known: np.ndarray, start: np.ndarray, workers: Workers) -> np.ndarray:
    """The start, but beside a steep slope, that slope continued until it meets the level ground across the gap.

    This suits the rim of a fast glacier, where a ramp would spread the kink over the whole gap.
    """
    values = np.where(known, field, np.nan)
    steepness = np.sqrt(sum(slope**2 for each in values for slope in np.gradient(each))) / BLOCK
    if not (is_steep := known & (steepness > _STEEP)).any():
        return start
    is_level = known & (steepness < _STEEP / 2)
    is_between = ~known & (np.maximum(distance_to(is_steep), distance_to(is_level)) < _HINGED)
    slope = blocks._replace(trust=blocks.trust * (known & grown(is_steep, 1) & ~is_level))
    refit_field(slope, is_between, fitted := np.empty((4, *known.shape), np.float32), workers)
    continued = fitted[:2, is_between]
    steep, level = (nearest_filled(field, each)[:, is_between] for each in (is_steep, is_level))
    start = start.copy()
    start[:, is_between] = np.where(np.sum((continued - level) * (steep - level), 0) > 0, continued, level)
    return start


def searched_starts(
    tracker: Tracker, unmatched: np.ndarray, start: np.ndarray, coarser: int, workers: Workers
) -> np.ndarray:
    """The start, with the displacement that a wide search finds for patches of unmatched ground.

    `coarser` is how many times larger the patches and their reach are than at full resolution.
    """
    side, pair = 2 * round(coarser * PATCH / BLOCK / 2), tracker.matcher.pair
    shares = cv2.blur(unmatched.astype(np.float32), (side, side), borderType=cv2.BORDER_CONSTANT)
    pitch = side + side // 2  # what is found grows into the ground between
    seeds = np.argwhere(shares[side // 2 :: pitch, side // 2 :: pitch] > _UNMATCHED)[:, ::-1] * pitch + side // 2
    moving, reference = (View(view, view.box, coarser) for view in (pair.reference, pair.moving))
    middles = tracker.to_pixels(seeds.T.astype(float))
    found = workers.map("Searching", partial(search_patch, moving, reference, tracker.to_moving), list(middles.T))
    start = start.copy()
    for seed, middle, observation in zip(seeds, middles.T, found, strict=True):
        if observation and observation.is_best:
            part = Box.around(seed.astype(float), side / 2 + 1).within(tracker.blocks).slices_in(tracker.blocks)
            shift = np.linalg.solve(jacobian(tracker.to_moving, middle), observation.shift)
            np.copyto(start[:, *part], shift[:, None, None], where=unmatched[part])
    return start
