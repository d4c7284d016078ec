"""Blocks that match well and may yet be wrong: on ground that repeats, and on a pattern that is fixed to the sensor."""

from collections.abc import Callable

import cv2
import numpy as np

from fbmreg.fine_stage.wide_search import PATCH, REACH
from fbmreg.geometry import detail
from fbmreg.geometry.image import View
from fbmreg.geometry.pixels import Box, centres
from fbmreg.tracking.evidence import BLOCK, TILE, Tracker
from fbmreg.tracking.starts import distance_to, grown

# `scripts/benchmark tracking` shows how much sound ground these leave empty.
_BREAK_PX = 1.5  # between two blocks, beyond which one does not vouch for the other
_REPEATING = 0.8  # the correlation of ground with itself elsewhere
_PATCHES = 8  # of a piece, that must all repeat
_LOCKED_PX = 0.5
_BROAD_PX = (1.5, 4.0)  # the sizes of detail that a pattern of single pixels has little of
_FITS_ELSEWHERE = 0.6  # a correlation of that detail, over a patch, which chance does not reach
_AROUND = 7  # blocks a side


def repeating(tracker: Tracker, displacement: np.ndarray, is_measured: np.ndarray) -> np.ndarray:
    """The pieces of the field whose ground repeats everywhere, as dunes do, so that they may be a period off.

    A piece is ground that the field crosses without a break. Any part of it that does not repeat vouches for the rest.
    """
    known = np.nan_to_num(displacement)
    jumps = np.max([cv2.morphologyEx(each, cv2.MORPH_GRADIENT, np.ones((3, 3), np.uint8)) for each in known], 0)
    is_smooth = is_measured & (jumps < _BREAK_PX)
    repeats = _pieces_where(
        is_smooth, lambda middles: all(_repeats(tracker.reference, tracker.to_pixels(each)) for each in middles)
    )
    return repeats | (grown(repeats, 1) & ~is_smooth)


def _pieces_where(blocks: np.ndarray, holds: Callable[[np.ndarray], bool]) -> np.ndarray:
    """The connected pieces of these blocks of which a test holds. It gets the (n, 2) middles of a few inner blocks."""
    count, labels, boxes, _ = cv2.connectedComponentsWithStats(blocks.astype(np.uint8), connectivity=4)
    depth = distance_to(~np.pad(blocks, 1))[1:-1, 1:-1]
    answers = np.zeros(count, bool)
    for label, (left, top, width, height, _) in enumerate(boxes[1:], 1):
        part = np.s_[top : top + height, left : left + width]
        own = depth[part] * (labels[part] == label)
        inner = np.argwhere(own >= min(own.max(), PATCH / BLOCK))[:, ::-1] + np.array([left, top]) + 0.5
        answers[label] = holds(inner[np.unique(np.linspace(0, len(inner) - 1, _PATCHES).astype(int))])
    return answers[labels.astype(np.intp)]


def _repeats(reference: View, middle: np.ndarray) -> bool:
    around = np.nan_to_num(detail.above(reference.read(Box.around(middle, PATCH / 2 + REACH)), 3)).astype(np.float32)
    scores = cv2.matchTemplate(around, around[REACH:-REACH, REACH:-REACH], cv2.TM_CCORR_NORMED)
    peaks = scores * (scores >= cv2.dilate(scores, np.ones((5, 5), np.uint8)))
    peaks[REACH, REACH] = 0
    return bool(peaks.max() > _REPEATING)


def locked(tracker: Tracker, displacement: np.ndarray, correlation: np.ndarray, offset: np.ndarray) -> np.ndarray:
    """The blocks that match where the two grids coincide, but only in their finest detail.

    Args:
        tracker: What matched them.
        displacement: (2, rows, cols).
        correlation: (rows, cols), of their finest detail.
        offset: The whole pixels from the reference's grid to the moving image's, (2,).
    """
    found, at_zero = np.zeros((2, *tracker.blocks.shape), bool)
    usual = cv2.blur(correlation, (_AROUND,) * 2)
    for tile in tracker.blocks.tiles(2 * TILE, 2 * TILE):
        box = tile.grown(_AROUND).within(tracker.blocks)
        part = box.slices_in(tracker.blocks)
        pixels = tracker.to_pixels(centres(box))
        shifts = tracker.to_moving(pixels + displacement[:, *part]) - pixels - offset[:, None, None]
        if (is_at_zero := np.hypot(*shifts) < _LOCKED_PX).sum() > _AROUND**2:
            is_matched = is_at_zero & (correlation[part] > usual[part] / 2)
            is_fine_only = _broad_correlation(tracker, box, offset, is_matched) < usual[part] / 2
            own, inner = tile.slices_in(tracker.blocks), tile.slices_in(box)
            found[own], at_zero[own] = (is_at_zero & is_fine_only)[inner], is_at_zero[inner]
    # Ground that has merely changed fails so in small spots.
    most = cv2.blur(found.astype(np.float32), (2 * _AROUND + 1,) * 2) > 1 / 2

    def is_pattern(middles: np.ndarray) -> bool:
        """Ground that has changed lies a fraction of a pixel from there, and its broad shapes fit nowhere else."""
        pixels, (cols, rows) = tracker.to_pixels(middles.T), middles.T.astype(int)
        shift = np.median(tracker.to_moving(pixels + displacement[:, rows, cols]) - pixels, 1) - offset
        if np.hypot(*shift) < _LOCKED_PX / 5:
            return True
        return bool(np.median([_best_broad_correlation(tracker, each, offset) for each in pixels.T]) > _FITS_ELSEWHERE)

    if not (most := _pieces_where(most, is_pattern)).any():
        return most
    # Broad shapes that lie along the flow agree even so, beside the rest.
    return most | (grown(most, 3 * _AROUND) & at_zero & (usual < usual[most].max()))


def _best_broad_correlation(tracker: Tracker, middle: np.ndarray, offset: np.ndarray) -> float:
    """Of the ground around a reference pixel, anywhere within reach in the moving image."""
    patch = detail.between(tracker.reference.read(Box.around(middle, PATCH)), *_BROAD_PX)
    around = detail.between(tracker.matcher.pair.reference.read(Box.around(middle + offset, PATCH + REACH)), *_BROAD_PX)
    return float(cv2.matchTemplate(around, patch, cv2.TM_CCORR_NORMED).max())


def _broad_correlation(tracker: Tracker, blocks: Box, offset: np.ndarray, is_matched: np.ndarray) -> np.ndarray:
    """Of the pixels that both images hold in the matched blocks. The edge of a cloud or a scan gap would swamp them."""
    corners = tracker.to_pixels(np.reshape(blocks, (2, 2)).T.astype(float))
    images = (tracker.reference, corners), (tracker.matcher.pair.reference, corners + offset[:, None])
    values = np.array([view.read(Box.around(at)) for view, at in images])
    is_used = np.isfinite(values).all(0) & is_matched.repeat(BLOCK, 0).repeat(BLOCK, 1)
    first, second = (np.sign(detail.between(np.where(is_used, each, np.nan), *_BROAD_PX)) for each in values)
    agreeing, used = (
        cv2.blur(cv2.resize(each, blocks.shape[::-1], interpolation=cv2.INTER_AREA), (_AROUND,) * 2)
        for each in (first * second, is_used.astype(np.float32))
    )
    return np.sin(np.pi / 2 * np.abs(agreeing) / (used + 1e-6))  # from how often their signs agree
