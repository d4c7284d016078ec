"""A tile of the reference, tracked from coarse to fine."""

import math

import cv2
import numpy as np

from fbmreg.field.dense import BandPair
from fbmreg.field.score import BLOCK
from fbmreg.geometry.pixels import Box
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
        proposed: Further displacements (2, rows, cols) to try on the blocks of the finest level.
        finest: The result.
        in_place: (rows, cols): the correlation of each of its blocks where the mapping puts it.
        coarser: The levels before it, by the side of their pixels. There are none if all the ground fits the mapping.
    """

    def __init__(self, tracker: Tracker, box: Box, proposed: list[np.ndarray]) -> None:
        self.tracker, self.box, self.proposed = tracker, box, proposed
        self.coarser: dict[int, Matching] = {}
        starts = self._starts(1)
        in_place = Matching(self.level(1, starts), tracker.sign, starts[0])
        self.in_place = in_place.correlation
        if _needs_wide_search(in_place):
            self.finest = self._matched(1, in_place.level)
        else:
            self.finest = in_place.completed(starts[1:])

    def matching(self, factor: int) -> Matching:
        """Of a coarser level."""
        if factor not in self.coarser:
            self.coarser[factor] = self._matched(factor)
        return self.coarser[factor]

    def level(self, factor: int, starts: list[np.ndarray]) -> Level:
        """With pixels of this size, and as much of the moving image as the starts and the searches reach."""
        return read_level(self.tracker, self.box, factor, _rim(starts))

    def _starts(self, factor: int) -> list[np.ndarray]:
        """The mapping itself, and what is proposed."""
        in_place = np.zeros((2, *(each // (factor * BLOCK) for each in self.box.shape)), np.float32)
        middles = np.s_[:, factor // 2 :: factor, factor // 2 :: factor]
        return [in_place, *(each[middles] / np.float32(factor) for each in self.proposed)]

    def _matched(self, factor: int, level: Level | None = None) -> Matching:
        """From the next coarser level. A `level` that is at hand serves if it reaches far enough."""
        starts = self._starts(factor)
        if factor < COARSEST:
            starts.insert(0, finer(self.matching(2 * factor).guess))
        if level is None or level.rim < _rim(starts):
            level = self.level(factor, starts)
        return Matching(level, self.tracker.sign, starts[0]).completed(starts[1:])


def read_level(tracker: Tracker, box: Box, factor: int, rim: int) -> Level:
    """Some pixels of the reference, averaged by a factor, with `rim` blocks more of the moving image."""
    side = BLOCK * factor
    nodes = Box(*(each // side for each in box)).grown(rim)
    step = max(tracker.smooth_blocks // factor, 1)
    lattice = at_centres(lambda at: tracker.to_moving(at * side) / factor, nodes, step)
    pair, positions = BandPair(tracker.reference, tracker.moving, tracker.filters(factor)).read(box, lattice, factor)
    components = [each.read(box, lattice)[0] for each in tracker.components] if factor == 1 else []
    return Level(pair, positions, rim, pair.independence(), factor == 1, components)


def _rim(starts: list[np.ndarray]) -> int:
    """In blocks. The ground may turn out to have gone half as far again as any start says."""
    farthest = max(np.abs(each).max() for each in starts)
    return math.ceil(1.5 * max(farthest, WIDE.reach) / BLOCK)


def _needs_wide_search(matching: Matching) -> bool:
    """Whether any of its windows would lie mostly on textured ground that is lost."""
    is_open = matching.is_textured & matching.is_lost
    return bool((cv2.blur(is_open.astype(np.float32), (WIDE.side,) * 2) > 3 / 4).any())


def finer(displacement: np.ndarray) -> np.ndarray:
    """A displacement (2, rows, cols) on the blocks of the next finer level, in its pixels."""
    return np.array([cv2.resize(2 * each, None, fx=2, fy=2) for each in displacement])
