"""The field over all the blocks of a region: tracked in tiles, with an error and a status for each block."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, replace
from itertools import pairwise, product
from typing import TypeVar

import cv2
import numpy as np

from fbmreg._runtime.workers import Workers
from fbmreg.geometry.pixels import Box, Transform, centres
from fbmreg.tracking.doubts import locked, repeating
from fbmreg.tracking.errors import CellStatus, chance_of_having_moved, status_of, widened
from fbmreg.tracking.likeness import SIGNIFICANT, significance
from fbmreg.tracking.masks import grown, inner, nearest_filled, piece_sums
from fbmreg.tracking.pyramid import finer, track_levels
from fbmreg.tracking.rounds import Matching
from fbmreg.tracking.tracker import COARSEST, Tracker
from fbmreg.tracking.windows import fit_field

Result = TypeVar("Result")

TILE = 256  # blocks a side at most, that a thread takes at once
_OVERLAP = 12  # blocks around a tile that are tracked with it, so that its windows are whole
_AMBIGUOUS_RIM, _LEAST_ISLAND = 8, 400  # blocks


@dataclass(frozen=True)
class BlockField:
    """Arrays over the blocks of a region. Lengths are in the reference's pixels as they are matched.

    Attributes:
        displacement: (2, rows, cols), along columns and rows: each block's own estimate.
        information: (3, rows, cols): the inverse of its covariance, for columns, mixed and rows, times its trust.
        trust: (rows, cols): how far its match is believed, from 0 to 1.
        correlation: (rows, cols): of the two images' fine detail around it.
        has_moved: (rows, cols): the chance that it is a hole in the field, which moved apart from the ground around.
        field: (4, rows, cols): the displacement that the windows give, and its mean squared error on each axis.
        status: (rows, cols): a `CellStatus`.
    """

    displacement: np.ndarray
    information: np.ndarray
    trust: np.ndarray
    correlation: np.ndarray
    has_moved: np.ndarray
    field: np.ndarray
    status: np.ndarray

    @classmethod
    def none(cls, shape: tuple[int, int]) -> BlockField:
        displacement, information = (np.zeros((count, *shape), np.float32) for count in (2, 3))
        trust, correlation, has_moved = (np.zeros(shape, np.float16) for _ in range(3))
        field = np.full((4, *shape), np.nan, np.float32)
        status = np.full(shape, CellStatus.NO_DATA, np.uint8)
        return cls(displacement, information, trust, correlation, has_moved, field, status)

    @property
    def is_measured(self) -> np.ndarray:
        return self.status == CellStatus.MEASURED


def track_blocks(tracker: Tracker, workers: Workers, by_header: Transform | None = None) -> BlockField:
    """Measure the displacement of every block of the tracker's region.

    Args:
        tracker: The two images.
        workers: The threads to track on. The result does not depend on their number.
        by_header: From reference pixels to the displacement of ground that the headers fit, if there are headers.
    """
    found = BlockField.none(tracker.blocks.shape)
    middle = tracker.region.middle
    grid_offset = np.zeros(2)
    if by_header:
        grid_offset = np.nan_to_num(tracker.to_moving(middle + by_header(middle)) - middle).round()
    tiles = _by_tiles("Tracking", lambda box: _track_tile(tracker, box, by_header, grid_offset), tracker.blocks, workers)
    for own, inside, part in tiles:
        for name in (each.name for each in fields(BlockField)):
            getattr(found, name)[..., *own] = getattr(part, name)[..., *inside]
    is_doubtful = (found.status == CellStatus.AMBIGUOUS) | repeating(tracker, found.field[:2], found.is_measured)
    if is_doubtful.any():  # its rim is judged together with the ground beyond, and so are the islands in it
        is_doubtful |= grown(inner(is_doubtful, 2), _AMBIGUOUS_RIM)
        is_left = found.is_measured & ~is_doubtful
        is_doubtful |= (piece_sums(is_left, is_left) < _LEAST_ISLAND) & grown(is_doubtful, _AMBIGUOUS_RIM)
        found.status[is_doubtful & found.is_measured] = CellStatus.AMBIGUOUS
    return found


def refitted(blocks: BlockField, workers: Workers) -> BlockField:
    """With the field fitted again, after the blocks' own displacements were corrected a little."""
    whole, field = Box.of(blocks.status.shape), np.empty_like(blocks.field)

    def fit(box: Box) -> np.ndarray:
        part = box.slices_in(whole)
        anchor = nearest_filled(blocks.field[:2, *part], np.isfinite(blocks.field[0, *part]))
        evidence = blocks.displacement[:, *part], blocks.information[:, *part], blocks.trust[part]
        displacement, information, trust = (each.astype(np.float32) for each in evidence)
        return widened(fit_field(displacement, information, trust, anchor), blocks.has_moved[part].astype(np.float32))

    for own, inside, part in _by_tiles("Fitting", fit, whole, workers):
        field[:, *own] = part[:, *inside]
    return replace(blocks, field=field)


def _by_tiles(
    label: str, work: Callable[[Box], Result], whole: Box, workers: Workers
) -> Iterator[tuple[tuple[slice, slice], tuple[slice, slice], Result]]:
    """Each tile's slices in the whole and in its own result, and that result. It covers the overlap too."""
    rows, cols = (
        COARSEST * np.linspace(0, side // COARSEST, math.ceil(side / TILE) + 1).round().astype(int) for side in whole.shape
    )
    spans = product(pairwise(rows.tolist()), pairwise(cols.tolist()))
    tiles = [Box(left, top, right, bottom) for (top, bottom), (left, right) in spans]
    boxes = [tile.grown(_OVERLAP).within(whole) for tile in tiles]
    for tile, box, result in zip(tiles, boxes, workers.map(label, work, boxes), strict=True):
        yield tile.slices_in(whole), tile.slices_in(box), result


def _track_tile(tracker: Tracker, blocks: Box, by_header: Transform | None, grid_offset: np.ndarray) -> BlockField:
    pixels = Box.around(tracker.to_pixels(np.reshape(blocks, (2, 2)).T.astype(float)))
    middles = tracker.to_pixels(centres(Box(*(side // COARSEST for side in blocks))) * COARSEST)

    def enlarged(values: np.ndarray) -> np.ndarray:
        return np.array([cv2.resize(each, blocks.shape[::-1]) for each in np.nan_to_num(values).astype(np.float32)])

    levels = track_levels(tracker, pixels, enlarged(by_header(middles)) if by_header else None)
    if levels is None:
        return BlockField.none(blocks.shape)
    fine = levels[-1]
    found = _with_coarser(fine, levels[-2])
    status = status_of(fine.is_seen, fine.evidence.likeness, found.trust, found.has_moved, found.field)
    # Where the grids can coincide, the mapping is nearly a shift.
    on_grid = enlarged(middles + grid_offset[:, None, None] - tracker.to_moving(middles))
    status[locked(levels, on_grid) & (status == CellStatus.MEASURED)] = CellStatus.AMBIGUOUS
    return replace(found, field=widened(found.field, found.has_moved), status=status)


def _with_coarser(fine: Matching, coarse: Matching) -> BlockField:
    """The finest level's blocks, and where its detail has changed too much to match, those of the next.

    The coarser blocks must be significant by themselves, without the ground that the finer ones matched.
    """
    displacement, information = fine.evidence.displacement, fine.evidence.information * fine.trust
    trust, correlation, field = fine.trust, fine.correlation, fine.field
    is_lost = fine.is_seen & (cv2.blur(trust, (3, 3)) < 1 / 2)
    is_open = cv2.resize(is_lost.astype(np.float32), coarse.level.shape[::-1], interpolation=cv2.INTER_AREA) > 1 / 2
    own = significance(coarse.evidence.likeness * is_open, coarse.sign, coarse.level.pair.filters.independence)
    is_taken = _repeated(is_open & coarse.is_matched & coarse.is_near & (own > SIGNIFICANT)) & is_lost
    if is_taken.any():
        guess = finer(coarse.guess)
        steps = np.nan_to_num(coarse.evidence.displacement - coarse.field[:2])
        displacement = np.where(is_taken, guess + 2 * _repeated(steps), displacement)
        # Four blocks share what one knew, and that was in pixels twice as large.
        information = np.where(is_taken, _repeated(coarse.evidence.information * coarse.trust) / 16, information)
        trust = np.where(is_taken, _repeated(coarse.trust), trust)
        correlation = np.where(is_taken, _repeated(coarse.correlation), correlation)
        field = fit_field(displacement, information, trust, np.where(is_taken, guess, fine.guess))
    has_moved = chance_of_having_moved(correlation, trust) * (fine.evidence.likeness[1] > 1)
    return BlockField(displacement, information, trust, correlation, has_moved, field, np.zeros(trust.shape, np.uint8))


def _repeated(values: np.ndarray) -> np.ndarray:
    return values.repeat(2, -2).repeat(2, -1)
