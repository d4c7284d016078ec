"""One look at a tile, which is all that a check needs where the ground lies as the mapping puts it."""

import cv2
import numpy as np

from fbmreg.datum.ground import MOVING_ERRORS
from fbmreg.field.score import BLOCK
from fbmreg.geometry.pixels import Box
from fbmreg.tracking.errors import CellStatus
from fbmreg.tracking.pyramid import read_level
from fbmreg.tracking.rounds import CAPTURE_PX, Matching
from fbmreg.tracking.search import FAINT, NEAR, WIDE, searched
from fbmreg.tracking.tile import BlockField
from fbmreg.tracking.tracker import COARSEST, Tracker

_WINDOW = (5, 5)  # blocks


def if_in_place(tracker: Tracker, box: Box) -> BlockField | None:
    """The field of some of a tracker's blocks, or None if any of their ground shows that it may lie elsewhere."""
    pixels = tracker.pixels_of(box)
    matching = _look(tracker, pixels, factor=1, rim=1)
    is_lost = matching.is_lost
    displacement, information, _ = matching.evidence
    trust = (~is_lost).astype(np.float32)
    information = information * trust
    field = _window_means(displacement, information)
    squares, variances = field[0] ** 2 + field[1] ** 2, (field[2] + field[3]) / 2
    is_measured = matching.is_seen & (_share(~is_lost) > 1 / 5)
    is_far = is_measured & (squares > (3 / 4 * CAPTURE_PX) ** 2) & (squares > MOVING_ERRORS**2 * variances)
    if _share(is_far).max() > 3 / 4:
        return None
    if _share(is_lost & matching.is_textured).max() > 3 / 4 and _fits_elsewhere(tracker, pixels):
        return None
    status = np.where(matching.is_seen, np.uint8(CellStatus.NO_MATCH), np.uint8(CellStatus.NO_DATA)) * ~is_measured
    nothing = np.zeros_like(trust)
    return BlockField(displacement, information, trust, matching.correlation, nothing, nothing, trust, field, status)


def _look(tracker: Tracker, pixels: Box, factor: int, rim: int) -> Matching:
    level = read_level(tracker, pixels, factor, rim)
    return Matching(level, tracker.sign, np.zeros((2, *level.shape), np.float32))


def _fits_elsewhere(tracker: Tracker, pixels: Box) -> bool:
    """Whether a search finds any lost ground beyond chance. Water, cloud and changed land fit nowhere."""
    for factor, searches in ((COARSEST, [WIDE]), (1, [NEAR, FAINT])):
        matching = _look(tracker, pixels, factor, rim=FAINT.reach // BLOCK + 1)
        is_open = matching.is_lost & matching.is_textured
        for search in searches:
            strict = search._replace(least_peak=FAINT.least_peak)
            found = searched(matching.level, matching.start, is_open, strict, matching.sign).displacement
            if (np.hypot(*found) > 2 * CAPTURE_PX).any():
                return True
    return False


def _share(blocks: np.ndarray) -> np.ndarray:
    return cv2.blur(blocks.astype(np.float32), _WINDOW)


def _window_means(displacement: np.ndarray, information: np.ndarray) -> np.ndarray:
    """(4, rows, cols): the weighted mean of the blocks around each, and its variance on each axis."""
    (first, mixed, second), (across, down) = information, displacement
    terms = first, mixed, second, first * across + mixed * down, mixed * across + second * down
    first, mixed, second, across, down = (cv2.boxFilter(each, -1, _WINDOW, normalize=False) for each in terms)
    field = np.array([second * across - mixed * down, first * down - mixed * across, second, first])
    return field / np.maximum(first * second - mixed**2, np.float32(1e-6))
