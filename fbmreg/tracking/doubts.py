"""Blocks that match well and may yet be wrong: on ground that repeats, and on a pattern that is fixed to the sensor."""

from collections.abc import Callable

import cv2
import numpy as np

from fbmreg.field.score import BLOCK
from fbmreg.fine_stage.wide_search import PATCH, REACH
from fbmreg.geometry import detail
from fbmreg.geometry.image import View, shrunk
from fbmreg.geometry.pixels import Box
from fbmreg.tracking.masks import distance_to, grown, inner
from fbmreg.tracking.pyramid import Pyramid, finer
from fbmreg.tracking.rounds import CAPTURE_PX
from fbmreg.tracking.tracker import COARSEST, Tracker

# `scripts/benchmark tracking` shows how much sound ground these leave empty.
_BREAK_PX = 0.6  # between a block's neighbours, beyond which they do not vouch for each other
_REPEATING = 0.8  # the correlation of ground with itself elsewhere
_PATCHES = 8  # of a piece, that must all repeat
_AROUND = 7  # blocks a side


def repeating(tracker: Tracker, displacement: np.ndarray, is_measured: np.ndarray) -> np.ndarray:
    """The pieces of the field whose ground repeats everywhere, as dunes do, so that they may be a period off.

    A piece is ground that the field crosses without a break. Any part of it that does not repeat vouches for the rest.
    """
    is_smooth = is_measured.copy()
    for each in displacement:
        is_smooth &= cv2.morphologyEx(np.nan_to_num(each), cv2.MORPH_GRADIENT, np.ones((3, 3), np.uint8)) < _BREAK_PX
    depth = distance_to(~is_smooth)

    def repeats_at(middle: np.ndarray) -> bool:
        # A patch that is larger than its piece would let other ground vouch for it.
        half = np.clip(float(depth[int(middle[1]), int(middle[0])]) * BLOCK, PATCH // 4, PATCH // 2)
        return _repeats(tracker.reference, tracker.to_pixels(middle), int(half))

    repeats = _pieces_where(is_smooth, lambda middles: all(map(repeats_at, middles)))
    return repeats | (grown(repeats, 1) & ~is_smooth)


def _pieces_where(blocks: np.ndarray, holds: Callable[[np.ndarray], bool]) -> np.ndarray:
    """The connected pieces of these blocks of which a test holds. It gets the (n, 2) middles of a few inner blocks."""
    count, labels, boxes, _ = cv2.connectedComponentsWithStats(blocks.view(np.uint8), connectivity=4)
    depth = distance_to(~np.pad(blocks, 1))[1:-1, 1:-1]
    answers = np.zeros(count, bool)
    for label, (left, top, width, height, _) in enumerate(boxes[1:], 1):
        part = np.s_[top : top + height, left : left + width]
        own = depth[part] * (labels[part] == label)
        deep = np.flatnonzero(own >= min(own.max(), PATCH / BLOCK))
        rows, cols = np.divmod(deep[np.unique(np.linspace(0, len(deep) - 1, _PATCHES).astype(int))], width)
        answers[label] = holds(np.column_stack([left + cols, top + rows]) + 0.5)
    return answers.take(labels.astype(np.intp))


def _repeats(reference: View, middle: np.ndarray, half: int) -> bool:
    around = detail.above(reference.read(Box.around(middle, half + REACH)), 3).astype(np.float32)
    is_there = np.isfinite(around[REACH:-REACH, REACH:-REACH])
    around = np.nan_to_num(around)
    patch, mask = around[REACH:-REACH, REACH:-REACH], None if is_there.all() else is_there.view(np.uint8)
    scores = np.nan_to_num(cv2.matchTemplate(around, patch, cv2.TM_CCORR_NORMED, mask=mask), posinf=0)
    peaks = scores * (scores >= cv2.dilate(scores, np.ones((5, 5), np.uint8)))
    peaks[REACH, REACH] = 0
    return bool(peaks.max() > _REPEATING)


def locked(pyramid: Pyramid, on_grid: np.ndarray) -> np.ndarray:
    """The blocks that match where the two pixel grids coincide, but only in their finest detail.

    Args:
        pyramid: A tile.
        on_grid: (2, rows, cols): the displacement at which the grids coincide, on the blocks of its finest level.
    """
    fine = pyramid.finest
    is_on_grid = fine.is_matched & (np.hypot(*(fine.field[:2] - on_grid)) < CAPTURE_PX)
    if not is_on_grid.any():
        return is_on_grid
    start = np.array([shrunk(each.copy(), COARSEST) / np.float32(COARSEST) for each in on_grid])
    is_wanted = shrunk(is_on_grid.astype(np.float32), COARSEST) > 1 / 2
    level = pyramid.matching(COARSEST).level if pyramid.coarser else pyramid.level(COARSEST, [start * is_wanted])
    mixed, same = (cv2.blur(each, (3, 3)) for each in level.match(start, is_wanted).likeness[:2])
    broad = cv2.resize((np.abs(mixed) + 0.1) / (same + 0.1), None, fx=COARSEST, fy=COARSEST)
    usual = cv2.blur(fine.correlation, (_AROUND,) * 2)
    # Ground that has merely changed fails so in small spots.
    found = cv2.blur((is_on_grid & (broad < usual / 2)).astype(np.float32), (2 * _AROUND + 1,) * 2) > 1 / 2
    if not found.any():
        return found
    coarse = pyramid.matching(COARSEST)
    is_elsewhere = np.hypot(*(finer(finer(coarse.guess)) - on_grid)) > 3 * CAPTURE_PX
    is_elsewhere &= inner(coarse.is_matched, 1).repeat(COARSEST, 0).repeat(COARSEST, 1)

    def is_pattern(middles: np.ndarray) -> bool:
        """Ground that has changed lies a fraction of a pixel from there, and its broad shapes fit nowhere else."""
        cols, rows = middles.T.astype(int)
        shift = np.median(np.nan_to_num(fine.field[:2, rows, cols] - on_grid[:, rows, cols]), 1)
        return bool(np.hypot(*shift) < CAPTURE_PX / 5 or is_elsewhere[rows, cols].mean() > 1 / 2)

    found = _pieces_where(found, is_pattern)
    # Broad shapes that lie along the flow agree even so, beside the rest.
    return found | (grown(found, 3 * _AROUND) & is_on_grid & (usual < usual.max(where=found, initial=0)))
