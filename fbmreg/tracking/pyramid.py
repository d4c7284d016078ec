"""A tile of the reference, tracked from coarse to fine."""

import math

import cv2
import numpy as np

from fbmreg.field.score import BLOCK, MARGIN, WhitenedPair
from fbmreg.geometry.image import shrunk
from fbmreg.geometry.pixels import Box, along
from fbmreg.geometry.transforms import at_centres
from fbmreg.tracking.level import Level
from fbmreg.tracking.rounds import Matching, match_level
from fbmreg.tracking.search import WIDE
from fbmreg.tracking.tracker import COARSEST, FACTORS, Tracker

_REACH = WIDE.reach // BLOCK + 2  # blocks of a level that its moving image goes on for, beyond its starts
_MOST_PROPOSED_PX = 512


def track_levels(tracker: Tracker, box: Box, proposed: np.ndarray | None) -> list[Matching] | None:
    """Each level's result, from the coarsest. None if the moving image is not there.

    Args:
        tracker: The two images.
        box: Pixels of the reference as it is matched, in whole blocks of the coarsest level.
        proposed: (2, rows, cols): a further displacement to try on each block of the finest level, or None.
    """
    if proposed is not None and not 1 < np.abs(proposed).max() < _MOST_PROPOSED_PX:
        proposed = None
    coarse_block = COARSEST * BLOCK
    farthest = 0 if proposed is None else math.ceil(np.abs(proposed).max() / coarse_block)
    rim = COARSEST * max(_REACH, farthest + 2)
    nodes = Box(*(side // BLOCK for side in box)).grown(rim)
    lattice = at_centres(lambda at: tracker.to_moving(at * BLOCK), nodes, tracker.smooth_blocks)
    window = Box.around(lattice[:, ::COARSEST, ::COARSEST], coarse_block)
    window = window.within(tracker.moving.box.grown(3 * coarse_block))
    if min(window.shape) < 3 * coarse_block:
        return None
    window = Box(*(side // COARSEST * COARSEST for side in window))
    references = _pyramid(tracker.reference.read(box.grown(MARGIN * COARSEST)))
    movings = _pyramid(tracker.moving.read(window))
    lattices = zip(*map(_pyramid, (lattice - along(window.corner, lattice)).astype(np.float32)), strict=True)
    found: list[Matching] = []
    for factor, reference, moving, positions in zip(FACTORS, references, movings, lattices, strict=True):
        own = Box.of(reference.shape).grown(MARGIN - MARGIN * COARSEST // factor)
        starts = [np.zeros((2, *(side // (factor * BLOCK) for side in box.shape)), np.float32)]
        if found:
            starts.insert(0, finer(found[-1].guess))
        if proposed is not None:
            starts.append(proposed[:, factor // 2 :: factor, factor // 2 :: factor] / np.float32(factor))
        reached, placed = _reached(moving, np.array(positions) / np.float32(factor), rim // factor, starts)
        pair = WhitenedPair.of(reference[own.slices_in(Box.of(reference.shape))], reached, tracker.filters[factor])
        found.append(match_level(Level(pair, placed, rim // factor), tracker.sign, starts))
    return found


def finer(displacement: np.ndarray) -> np.ndarray:
    """A displacement (2, rows, cols) on the blocks of the next finer level, in its pixels."""
    return np.array([cv2.resize(2 * each, None, fx=2, fy=2) for each in displacement])


def _pyramid(values: np.ndarray) -> list[np.ndarray]:
    """At each level, from the coarsest."""
    levels = [values]
    for _ in FACTORS[1:]:
        levels.insert(0, shrunk(levels[0].copy(), 2))
    return levels


def _reached(
    moving: np.ndarray, lattice: np.ndarray, rim: int, starts: list[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """The part of the moving image that the starts can lead to, and the lattice in that part."""
    spare = max(rim - _REACH - math.ceil(max(np.abs(each).max() for each in starts) / BLOCK), 0)
    rows, cols = lattice.shape[1:]
    whole = Box.of(moving.shape)
    part = Box.around(lattice[:, spare : rows - spare : 2, spare : cols - spare : 2], 4 * BLOCK).within(whole)
    if min(part.shape) < 4 * BLOCK:
        return moving, lattice
    return moving[part.slices_in(whole)], lattice - along(part.corner, lattice).astype(np.float32)
