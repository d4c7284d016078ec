"""The overlap in three parts: ground that was verified, that was seen to lie elsewhere, and that was not checked."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from enum import IntEnum

import cv2
import numpy as np

from fbmreg.datum.displacements import Displacements
from fbmreg.fitting.calibration import FARTHEST_PX
from fbmreg.geometry.filters.masks import distance_to, grown, nearest_filled, piece_sums
from fbmreg.geometry.flow import Flow
from fbmreg.geometry.mapping import Mapping

MOVING_ERRORS = 5  # standard errors, from which a cell's displacement is no noise
_LEAST_CELLS = 24  # of a piece of moved ground, which is about two fragments
_BY_CHANGE = 0.05  # the sharpness that changed land shows too, which must not add up over a large piece
_DRAWN_PX = 0.3  # how far a match can be drawn aside where the images differ by as much as they share
_REACH = 4  # cells around measured ground that it speaks for


class Ground(IntEnum):
    """The values are stored in a solution, so they never change."""

    VERIFIED = 0
    MOVED = 1
    UNCHECKED = 2


def lying_apart(
    displacements: Displacements, least_px: np.ndarray | float, is_known: np.ndarray | bool = False
) -> np.ndarray:
    """(rows, cols): the pieces of ground that lie beyond their errors, and over so many pixels, from the mapping.

    Where land has changed, a shore or a field's edge matches roughly in another place. Ground that has moved is still
    itself, and matches sharply. So the less sharp a piece's cells are, the more of them it needs. Cells that are
    known (rows, cols) to have moved need no proof.
    """
    lengths = displacements.lengths
    is_far = lengths > least_px
    if not is_far.any():
        return is_far
    # Along a shore or a runway a match is much less certain than across it.
    squares = displacements.flow.values**2
    along = np.sum(squares * displacements.variances, 0) / np.maximum(squares.sum(0), np.float32(1e-12))
    errors = np.sqrt(np.maximum(along, displacements.variances.mean(0)))
    is_far &= lengths > MOVING_ERRORS * errors
    proof = piece_sums(is_far, _beyond_change(displacements, lengths) - _BY_CHANGE) / _LEAST_CELLS
    is_proven = proof >= 1
    if proof.max() >= 3 / 2:  # beside plain motion more is to be expected, and above all more of the same
        is_proven = (proof >= 1 / 2) | (is_far & displacements.moves_like(proof == proof.max()))
    is_proven |= is_known
    # A narrow flow on weak texture stands out only here and there, and a slow one fades towards its sides.
    is_off = (lengths > least_px / 2) & (lengths > MOVING_ERRORS * errors / 2)
    return is_off & (piece_sums(grown(is_off, 1), is_proven) > 0) & grown(is_proven, 3 * _REACH)


def _beyond_change(displacements: Displacements, lengths: np.ndarray) -> np.ndarray:
    """The cells' sharpness, or less where what the images do not share, as a slope's colour, could draw them so far."""
    shared = np.clip(displacements.correlation, 0.1, 0.99, dtype=np.float32)
    drawn_px = _DRAWN_PX * displacements.pixel_px * np.sqrt(1 - shared**2) / shared
    return np.minimum(displacements.sharpness, np.abs(displacements.sharpness) * (lengths / drawn_px - 1))


def _is_spurious(displacements: Displacements) -> np.ndarray:
    """The median test (Westerweel, 1994): a cell that went much farther than most of those around is a mismatch."""
    lengths = displacements.lengths
    return lengths > 2 * cv2.medianBlur(lengths, 3) + FARTHEST_PX * displacements.pixel_px


@dataclass(frozen=True)
class GroundMap:
    """What is known of the moving image's ground, in cells over the place where a mapping puts it.

    Attributes:
        mapping: From moving to reference pixels.
        misses: Whose values (2, rows, cols) say how far the mapping is off on moved ground, in reference pixels.
        kinds: (rows, cols): a `Ground` for each cell.
        is_seen: (rows, cols): the cells that matched where they are, so that both images hold them.
    """

    mapping: Mapping
    misses: Flow
    kinds: np.ndarray
    is_seen: np.ndarray

    @classmethod
    def of(cls, displacements: Displacements, has_moved: np.ndarray) -> GroundMap:
        """From a field, and the cells (rows, cols) of it that lie apart from its mapping."""
        flow = displacements.flow
        is_seen = displacements.is_measured & ~has_moved
        misses, is_moved = np.zeros(flow.values.shape, np.float32), np.zeros_like(has_moved)
        if has_moved.any():
            has_moved = has_moved & ~_is_spurious(displacements)
        if has_moved.any():
            cells = np.array(np.nonzero(has_moved))
            values = flow.values[:, *cells]
            arrived = flow.cells(flow.pixels(cells[::-1]) + values)  # in the moving image, that ground is elsewhere
            misses[:, *arrived], is_moved[*arrived] = values, True
            # Ground that did not match, and is nearer to moved ground than to still, is its margin or moved with it.
            is_moved |= distance_to(is_moved) < np.minimum(distance_to(is_seen), 2 * _REACH)
            misses = nearest_filled(misses, np.hypot(*misses) > 0) * is_moved
        kinds = np.full(has_moved.shape, Ground.UNCHECKED, np.uint8)
        kinds[grown(is_seen, _REACH)], kinds[is_moved] = Ground.VERIFIED, Ground.MOVED
        return cls(displacements.mapping, replace(flow, values=misses), kinds, is_seen)

    def with_torn(self, moving: np.ndarray, radius_px: float, miss_px: float) -> GroundMap:
        """With unmatched ground within a radius of some moving pixels (2, n) taken to be so far off.

        Both lengths are in reference pixels.
        """
        is_torn = np.zeros_like(self.is_seen)
        is_torn[*self._cells(moving)] = True
        is_torn = grown(is_torn, math.ceil(radius_px / self.misses.step[0])) & ~self.is_seen
        is_torn &= self.kinds != Ground.MOVED
        misses = np.where(is_torn, np.float32(miss_px / math.sqrt(2)), self.misses.values)
        kinds = np.where(is_torn, np.uint8(Ground.MOVED), self.kinds)
        return replace(self, misses=replace(self.misses, values=misses), kinds=kinds)

    @property
    def has_moved(self) -> np.ndarray:
        return self.kinds == Ground.MOVED

    def classify(self, moving: np.ndarray) -> np.ndarray:
        """A `Ground` for each of the moving pixels (2, ...)."""
        reference = self.mapping.forward(moving)
        return np.where(self.misses.box.holds(reference), self.kinds[*self.misses.cells(reference)], Ground.UNCHECKED)

    def was_seen(self, moving: np.ndarray) -> np.ndarray:
        """Whether each of the moving pixels (2, n) was matched in place."""
        reference = self.mapping.forward(moving)
        return self.misses.box.holds(reference) & self.is_seen[*self.misses.cells(reference)]

    def misses_at(self, moving: np.ndarray) -> np.ndarray:
        """(2, n): where the mapping puts moving pixels (2, n), less where their ground is, in reference pixels."""
        return self.misses.values[:, *self._cells(moving)].astype(float)

    def mean_squares(self) -> tuple[float, np.ndarray]:
        """The share of the checked ground that has moved, and the mean (2,) of its squared misses over all of it."""
        checked = max(np.count_nonzero(self.kinds != Ground.UNCHECKED), 1)
        misses = self.misses.values[:, self.has_moved].astype(float)
        return misses.shape[1] / checked, np.sum(misses**2, 1) / checked

    def cautious_squares(self) -> Flow:
        """The squared miss for a map. A piece's edge is not known exactly, and its margins may have failed to match."""
        squares = np.sum(self.misses.values**2, 0)
        largest = cv2.dilate(squares, np.ones((_REACH + 1,) * 2, np.uint8))
        beside = cv2.dilate(largest, np.ones((4 * _REACH + 1,) * 2, np.uint8)) * ~self.is_seen
        unknown = np.float32(self.mean_squares()[1].sum()) * (self.kinds == Ground.UNCHECKED)
        return replace(self.misses, values=np.max([largest, beside, unknown], 0))

    def _cells(self, moving: np.ndarray) -> np.ndarray:
        return self.misses.cells(self.mapping.forward(moving))
