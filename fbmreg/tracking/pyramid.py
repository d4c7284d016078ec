"""A tile of the reference, tracked from coarse to fine."""

import math

import cv2
import numpy as np

from fbmreg.field.score import BLOCK, MARGIN, WhitenedPair
from fbmreg.geometry.image import shrunk
from fbmreg.geometry.pixels import Box, along
from fbmreg.geometry.transforms import at_centres
from fbmreg.tracking.level import Level
from fbmreg.tracking.rounds import Matching
from fbmreg.tracking.search import WIDE
from fbmreg.tracking.tracker import COARSEST, Tracker


class Pyramid:
    """The levels of a tile. Each has pixels twice as large as the next finer one's, and is matched only if needed.

    Attributes:
        tracker: The two images.
        box: Pixels of the reference as it is matched, in whole blocks of the coarsest level.
        proposed: (2, rows, cols): a further displacement to try on each block of the finest level, or None.
        finest: The result.
        coarser: The levels before it, by the side of their pixels. There are none if all the ground fits the mapping.
    """

    def __init__(self, tracker: Tracker, box: Box, proposed: np.ndarray | None) -> None:
        self.tracker, self.box, self.proposed = tracker, box, proposed
        self.coarser: dict[int, Matching] = {}
        self.finest = self._matched_in_place() or self._matched(1)

    def matching(self, factor: int) -> Matching:
        """Of a coarser level."""
        if factor not in self.coarser:
            self.coarser[factor] = self._matched(factor)
        return self.coarser[factor]

    def level(self, factor: int, starts: list[np.ndarray]) -> Level:
        """With pixels of this size, and as much of the moving image as a search can reach from any of the starts."""
        side = BLOCK * factor
        rim = math.ceil((max(np.abs(each).max() for each in starts) + WIDE.reach) / BLOCK) + 1
        nodes = Box(*(each // side for each in self.box)).grown(rim)
        step = max(self.tracker.smooth_blocks // factor, 1)
        lattice = at_centres(lambda at: self.tracker.to_moving(at * side) / factor, nodes, step)
        # The spline needs some pixels beyond the image too.
        shown = Box.of(tuple(each // factor for each in self.tracker.moving.box.shape)).grown(4 * BLOCK)
        window = Box.around(lattice[:, ::2, ::2], 4 * BLOCK).within(shown)
        if min(window.shape) < 4 * BLOCK:
            window = Box(0, 0, 4 * BLOCK, 4 * BLOCK)
        reference = shrunk(self.tracker.reference.read(self.box.grown(MARGIN * factor)), factor)
        moving = shrunk(self.tracker.moving.read(Box(*(each * factor for each in window))), factor)
        pair = WhitenedPair.of(reference, moving, self.tracker.filters(factor))
        positions = (lattice - along(window.corner, lattice)).astype(np.float32)
        return Level(pair, positions, rim, pair.independence(), factor == 1)

    def _starts(self, factor: int) -> list[np.ndarray]:
        """The mapping itself, and what is proposed."""
        starts = [np.zeros((2, *(each // (factor * BLOCK) for each in self.box.shape)), np.float32)]
        if self.proposed is not None:
            starts.append(self.proposed[:, factor // 2 :: factor, factor // 2 :: factor] / np.float32(factor))
        return starts

    def _matched_in_place(self) -> Matching | None:
        """The finest level by itself; None if a window of a wide search lies mostly on ground that is lost there."""
        starts = self._starts(1)
        matching = Matching(self.level(1, starts), self.tracker.sign, starts[0])
        is_open = matching.is_textured & matching.is_lost
        if (cv2.blur(is_open.astype(np.float32), (WIDE.side,) * 2) > 3 / 4).any():
            return None
        return matching.completed(starts[1:])

    def _matched(self, factor: int) -> Matching:
        starts = self._starts(factor)
        if factor < COARSEST:
            starts.insert(0, finer(self.matching(2 * factor).guess))
        return Matching(self.level(factor, starts), self.tracker.sign, starts[0]).completed(starts[1:])


def finer(displacement: np.ndarray) -> np.ndarray:
    """A displacement (2, rows, cols) on the blocks of the next finer level, in its pixels."""
    return np.array([cv2.resize(2 * each, None, fx=2, fy=2) for each in displacement])
