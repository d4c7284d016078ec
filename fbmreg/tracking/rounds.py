"""The rounds of matching and fitting, until the field no longer changes what a fragment would see."""

import logging
from collections import deque
from dataclasses import dataclass

import cv2
import numpy as np

from fbmreg._runtime.workers import Workers
from fbmreg.tracking.breaks import sharpen_breaks
from fbmreg.tracking.evidence import Evidence, Tracker
from fbmreg.tracking.starts import extrapolated, grown, hinged, interpolated, searched_starts
from fbmreg.tracking.windows import Blocks, refit_field

_log = logging.getLogger(__name__)

FRAGMENT, _LARGE_FRAGMENT = 4, 8  # blocks a side
_FIRST_PX, _GUESSED_PX, _KNOWN_PX = 3, 2, 1  # the search: at first, around a guess, and where ground has matched
_MOST_ROUNDS = 30
_LEAST_GAINED = 5e-4  # the share of all blocks that the last two rounds must have matched better, for another
_SEARCHES = {1: 1, 2: 2, 4: 4}  # the rounds that search widely, and how much coarser
_PROPOSING = 3
_TRUSTED = (0.1, 0.3)  # a block's weight rises from nothing to all between these correlations around it
_POOR, _USUAL_SIDE = 0.65, 15  # a correlation is poor under this share of what is usual within so many blocks
_UNCERTAIN_PX = 0.5
# How far the start must have changed for a block to be matched again: if it has matched, and if it has not.
_RESHAPED_PX, _NEW_START_PX = 0.2, 0.7
_CHANGED, _LEFT = 0.25, 0.2  # the shares of its blocks that call for a fragment, and for a large one
_GAIN, _FOLLOWED = 0.1, 4  # a rise in correlation that is worth following up, and over how many blocks around
_REFITTED = 4  # blocks around new evidence, between rounds


@dataclass(frozen=True)
class BlockField:
    """The field over the blocks of a region, in the reference's pixels as they are matched.

    Attributes:
        evidence: What the blocks said.
        field: (4, rows, cols): the displacement along columns and rows, and the mean squared error of each.
        trust: (rows, cols): the weight that each block's evidence had, from 0 to 1.
    """

    evidence: Evidence
    field: np.ndarray
    trust: np.ndarray

    @property
    def blocks(self) -> Blocks:
        return Blocks(self.evidence.displacement, self.evidence.information, self.trust)

    @property
    def error(self) -> np.ndarray:
        """RMS, over both axes."""
        return np.sqrt(self.field[2] + self.field[3])


def track_blocks(tracker: Tracker, workers: Workers, proposed: np.ndarray | None = None) -> BlockField:
    """Measure the displacement of every block of the tracker's region.

    Rounds take turns in how they continue the field across ground that has not matched, and the fragments' lattice
    moves by half a fragment each time. A fragment is matched again only if its start has changed, and the last rounds
    gained something nearby. What has not matched after the first searches is tried once at the `proposed`
    displacement, (2, rows, cols), which is that of the headers.
    """
    shape = tracker.blocks.shape
    state = BlockField(Evidence.none(shape), np.full((4, *shape), np.nan, np.float32), np.zeros(shape, np.float32))
    # Where each block was last sought: in the rounds of each of the two kinds, and in a large fragment.
    tried = np.full((3, 2, *shape), np.nan, np.float32)
    gains = deque([np.ones(shape, bool)] * 2, 2)  # the blocks that each of the last two rounds matched better
    for number in range(_MOST_ROUNDS):
        before, likeness = state.evidence.displacement[0].copy(), state.evidence.correlation(3)
        start, is_open = _start(tracker, state, grown(gains[0] | gains[1], _FOLLOWED), number, workers)
        count = _match_round(tracker, state, start, is_open, tried, number, workers)
        if proposed is not None and number == _PROPOSING:
            is_left = ~(state.trust > 0.5) & (np.hypot(*proposed) > _KNOWN_PX)
            count += _match_round(tracker, state, np.nan_to_num(proposed), is_left, tried * np.nan, number, workers)
        _log.info("tracking, round %d: %d fragments", number + 1, count)
        _refit(state, grown(before != state.evidence.displacement[0], _REFITTED), workers)
        gains.append(state.evidence.correlation(3) > np.maximum(likeness + _GAIN, _TRUSTED[1]))
        if number >= max(_SEARCHES) and np.mean(gains[0] | gains[1]) < _LEAST_GAINED:
            break
    fit_whole_field(state, workers)
    return state


def fit_whole_field(state: BlockField, workers: Workers) -> None:
    """Fit its field to its evidence, in place, with any breaks."""
    _refit(state, np.ones(state.trust.shape, bool), workers)
    sharpen_breaks(state.blocks, state.field, workers)


def _start(
    tracker: Tracker, state: BlockField, is_open: np.ndarray, number: int, workers: Workers
) -> tuple[np.ndarray, np.ndarray]:
    """Each block's start, and which are worth a try: those that are open already, and those that a search found."""
    evidence, known = state.evidence, state.trust > 0.5
    if number % 2:
        start = extrapolated(state.field[:2], known)
    else:
        doubtful = _poorly_matched(evidence) | (state.error > _UNCERTAIN_PX)
        sure = known & ~grown(doubtful, 1)
        start = hinged(state.blocks, state.field[:2], sure, interpolated(state.field[:2], sure), workers)
    if number not in _SEARCHES:
        return start, is_open
    unmatched = ~known & evidence.has_pixels & (evidence.is_textured | ~evidence.is_seen)
    found = searched_starts(tracker, unmatched, start, _SEARCHES[number], workers)
    return found, is_open | (found[0] != start[0])


def _match_round(
    tracker: Tracker,
    state: BlockField,
    start: np.ndarray,
    is_open: np.ndarray,
    tried: np.ndarray,
    number: int,
    workers: Workers,
) -> int:
    """Match the fragments whose start has changed, and then larger ones where nothing matched. Returns their number."""
    evidence, known = state.evidence, state.trust > 0.5
    change = np.nan_to_num(np.fmin(_apart(start, tried[0]), _apart(start, tried[1])), nan=np.inf)
    least = np.where(known, _RESHAPED_PX + np.minimum(1.5 * state.error, 0.4), _NEW_START_PX)
    lattice = _Lattice(np.array([number % 2, number // 2 % 2]) * (FRAGMENT // 2), FRAGMENT)
    wanted = lattice.shares(is_open & evidence.has_pixels & (change > least)) >= _CHANGED
    is_near = lattice.shares(known & (change < _KNOWN_PX)) > 0.9
    for chosen, search_px in ((wanted & ~is_near, _GUESSED_PX if number else _FIRST_PX), (wanted & is_near, _KNOWN_PX)):
        tracker.match(evidence, start, tried[number % 2], lattice.corners(chosen), FRAGMENT, search_px, workers)
    if not number:
        return int(wanted.sum())
    lattice = _Lattice(2 * lattice.offset, _LARGE_FRAGMENT)
    is_left = is_open & ~evidence.is_matched & evidence.is_textured & ~(_apart(start, tried[2]) < _NEW_START_PX)
    large = lattice.shares(is_left) >= _LEFT
    tracker.match(evidence, start, tried[2], lattice.corners(large), _LARGE_FRAGMENT, _GUESSED_PX, workers)
    return int(wanted.sum() + large.sum())


def _apart(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return cv2.magnitude(first[0] - second[0], first[1] - second[1])


def _poorly_matched(evidence: Evidence) -> np.ndarray:
    """Blocks that are much less alike than the ground around them, as where the start was wrong in a shear margin."""
    own, size = evidence.correlation(3), (_USUAL_SIDE, _USUAL_SIDE)
    return own < _POOR * cv2.blur(own * np.abs(own), size) / np.maximum(cv2.blur(np.abs(own), size), 1e-6)


@dataclass(frozen=True)
class _Lattice:
    """Fragments side by side, from `offset` blocks before the region's corner."""

    offset: np.ndarray
    side: int

    def shares(self, blocks: np.ndarray) -> np.ndarray:
        """The share of each fragment that these blocks make up."""
        axes = zip(self.offset[::-1], blocks.shape, strict=True)
        pads = [(first, -(count + first) % self.side) for first, count in axes]
        padded = np.pad(blocks, pads).astype(np.float32)
        return cv2.resize(padded, None, fx=1 / self.side, fy=1 / self.side, interpolation=cv2.INTER_AREA)

    def corners(self, fragments: np.ndarray) -> np.ndarray:
        return np.argwhere(fragments).T[::-1] * self.side - self.offset[:, None]


def _refit(state: BlockField, wanted: np.ndarray, workers: Workers) -> None:
    evidence = state.evidence
    state.trust[:] = evidence.is_matched * np.clip((evidence.correlation(3) - _TRUSTED[0]) / np.ptp(_TRUSTED), 0, 1)
    refit_field(state.blocks, wanted, state.field, workers)
