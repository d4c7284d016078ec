"""The field over all the blocks of a region: tracked in tiles that overlap, on threads."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import fields, replace
from itertools import pairwise, product
from typing import TypeVar

import numpy as np

from fbmreg._runtime.workers import Workers
from fbmreg.field.score import BLOCK
from fbmreg.geometry.coverage import spread_over
from fbmreg.geometry.filters.masks import grown, nearest_filled, piece_sums
from fbmreg.geometry.pixels import Box, Transform
from fbmreg.tracking.errors import CellStatus, as_nodes, suspected_variance
from fbmreg.tracking.in_place import if_in_place
from fbmreg.tracking.level import Evidence
from fbmreg.tracking.pyramid import read_level
from fbmreg.tracking.smoothing import kink_bias
from fbmreg.tracking.tile import BlockField, track_tile
from fbmreg.tracking.tracker import COARSEST, Tracker
from fbmreg.tracking.windows import fit_field

Result = TypeVar("Result")

TILE = 208  # blocks a side at most, that a thread takes at once
_OVERLAP = 12  # blocks around a tile that are tracked with it, so that its windows are whole
_MOST_NOISE = 4  # times the usual variance; more is put down to the motion
_LEAST_ISLAND, _BESIDE = 400, 8  # blocks: the area of measured ground that is believed so near to ambiguous ground


def track_blocks(
    tracker: Tracker, workers: Workers, by_header: Transform | None = None, others: Sequence[Transform] = ()
) -> BlockField:
    """Measure the displacement of every block of the tracker's region.

    Args:
        tracker: The two images.
        workers: The threads to track on. The result does not depend on their number.
        by_header: From reference pixels to the displacement of ground that the headers fit, if there are headers.
        others: The same for any further mappings that are worth a try.
    """
    found = BlockField.none(tracker.blocks.shape)
    middle = tracker.region.middle
    grid_offset = np.zeros(2)
    if by_header:
        grid_offset = np.nan_to_num(tracker.to_moving(middle + by_header(middle)) - middle).round()
    proposals = [by_header, *others] if by_header else others

    def tracked(own: Box) -> tuple[Box, BlockField]:
        in_place = if_in_place(tracker, own) if tracker.is_check and not others else None
        if in_place:
            return own, in_place
        box = _overlapping(own, tracker.blocks)
        return box, track_tile(tracker, box, proposals, grid_offset)

    tiles = _tiles(tracker.blocks)
    results = workers.map("Checking" if tracker.is_check else "Tracking", tracked, tiles)
    for tile, (box, part) in zip(tiles, results, strict=True):
        own, inside = tile.slices_in(tracker.blocks), tile.slices_in(box)
        for name in (each.name for each in fields(BlockField)):
            getattr(found, name)[..., *own] = getattr(part, name)[..., *inside]
    is_ambiguous = found.status == CellStatus.AMBIGUOUS
    if is_ambiguous.any():  # the islands in such ground passed its test by chance
        is_island = piece_sums(found.is_measured, found.is_measured) < _LEAST_ISLAND
        found.status[is_island & found.is_measured & grown(is_ambiguous, _BESIDE)] = CellStatus.AMBIGUOUS
    return found


def stepped_again(tracker: Tracker, blocks: BlockField, workers: Workers) -> BlockField:
    """With each measured block matched once more, from the field. A first step may be too long or short by a fifth."""
    result = replace(blocks, displacement=blocks.displacement.copy(), information=blocks.information.copy())
    is_measured = blocks.is_measured

    def step(box: Box) -> Evidence:
        part = box.slices_in(tracker.blocks)
        start = nearest_filled(blocks.field[:2, *part], is_measured[part])
        level = read_level(tracker, tracker.pixels_of(box), factor=1, rim=1 + math.ceil(np.abs(start).max() / BLOCK))
        return level.match(np.ascontiguousarray(start), np.ones(box.shape, bool))

    for own, inside, found in _by_tiles("Measuring", step, tracker.blocks, workers):
        is_taken = is_measured[own] & (found.information[0, *inside] > 0)
        np.copyto(result.displacement[:, *own], found.displacement[:, *inside], where=is_taken)
        np.copyto(result.information[:, *own], found.information[:, *inside], where=is_taken)
    return result


def refitted(blocks: BlockField, workers: Workers) -> BlockField:
    """With the field fitted again, after the blocks' own displacements were corrected a little."""
    whole = Box.of(blocks.status.shape)
    result = replace(blocks, field=np.empty_like(blocks.field), suspected=np.empty_like(blocks.suspected))

    def fit(box: Box) -> tuple[np.ndarray, np.ndarray]:
        part = box.slices_in(whole)
        anchor = nearest_filled(blocks.field[:2, *part], np.isfinite(blocks.field[0, *part]))
        arrays = blocks.displacement, blocks.information, blocks.trust, blocks.correlation, blocks.hole
        displacement, information, trust, correlation, hole = (each[..., *part].astype(np.float32) for each in arrays)
        fitted = fit_field(displacement, information, trust, anchor)
        return as_nodes(fitted, hole), suspected_variance(displacement - fitted[:2], information, correlation, hole)

    for own, inside, (field, suspected) in _by_tiles("Fitting", fit, whole, workers):
        result.field[:, *own], result.suspected[own] = field[:, *inside], suspected[inside]
    return result


def kink_variances(blocks: BlockField, workers: Workers) -> np.ndarray:
    """(rows, cols): the variance that each block lacks on each axis, for its error to cover its `kink_bias`."""
    whole = Box.of(blocks.status.shape)
    is_measured, lacking = blocks.is_measured, np.empty(whole.shape, np.float32)
    if not is_measured.any():
        return np.zeros_like(lacking)
    usual = np.median(blocks.field[2:, *spread_over(is_measured, TILE**2)])

    def of_tile(box: Box) -> np.ndarray:
        part = box.slices_in(whole)
        displacement, variances = blocks.field[:2, *part], blocks.field[2:, *part]
        # A large variance shows that the windows have seen the kink, and not that a large one could hide from them.
        noise = np.minimum(variances, _MOST_NOISE * usual)
        squares = np.sum(kink_bias(displacement, noise, is_measured[part]) ** 2, 0)
        return np.fmax(np.mean(squares - variances, 0), 0)

    for own, inside, found in _by_tiles("Estimating errors", of_tile, whole, workers):
        lacking[own] = found[inside]
    return lacking


def _by_tiles(
    label: str, work: Callable[[Box], Result], whole: Box, workers: Workers
) -> Iterator[tuple[tuple[slice, slice], tuple[slice, slice], Result]]:
    """Each tile's slices in the whole and in its own result, and that result. It covers the overlap too."""
    tiles = _tiles(whole)
    boxes = [_overlapping(tile, whole) for tile in tiles]
    for tile, box, result in zip(tiles, boxes, workers.map(label, work, boxes), strict=True):
        yield tile.slices_in(whole), tile.slices_in(box), result


def _tiles(whole: Box) -> list[Box]:
    rows, cols = (
        COARSEST * np.linspace(0, side // COARSEST, math.ceil(side / TILE) + 1).round().astype(int)
        for side in whole.shape
    )
    spans = product(pairwise(rows.tolist()), pairwise(cols.tolist()))
    return [Box(left, top, right, bottom) for (top, bottom), (left, right) in spans]


def _overlapping(tile: Box, whole: Box) -> Box:
    return tile.grown(_OVERLAP).within(whole)
