"""One tile's blocks, from its levels to a field with an error and a status for each."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import cv2
import numpy as np

from fbmreg.field.score import BLOCK
from fbmreg.geometry.filters.masks import grown, inner
from fbmreg.geometry.image import shrunk
from fbmreg.geometry.pixels import Box, Transform, centres
from fbmreg.tracking.errors import (
    CellStatus,
    as_nodes,
    chance_of_hole,
    matched_ground,
    status_of,
    suspected_variance,
)
from fbmreg.tracking.fixed_pattern import locked
from fbmreg.tracking.likeness import SIGNIFICANT, by_chance, significance
from fbmreg.tracking.pyramid import Pyramid, finer
from fbmreg.tracking.repeats import resolve_repeats
from fbmreg.tracking.rounds import CAPTURE_PX, Matching
from fbmreg.tracking.search import FAINT, NEAR, searched
from fbmreg.tracking.tracker import COARSEST, Tracker
from fbmreg.tracking.windows import fit_field

_MOST_PROPOSED_PX = 512  # from the mapping, that the headers are tried at; a tile reads all that lies between
_SLIGHT = np.float32(0.01)  # a change of a correlation


@dataclass(frozen=True)
class BlockField:
    """Arrays over the blocks of a region. Lengths are in the reference's pixels as they are matched.

    Attributes:
        displacement: (2, rows, cols), along columns and rows: each block's own estimate.
        information: (3, rows, cols): the inverse of its covariance, for columns, mixed and rows, times its trust.
        trust: (rows, cols): how far its match is believed, from 0 to 1.
        correlation: (rows, cols): of the two images' fine detail around it.
        hole: (rows, cols): the chance that it moved apart from the ground around.
        suspected: (rows, cols): a variance on each axis that allows for that. The field's errors leave it out.
        sharpness: (rows, cols), at most 1: how far its own fine detail shows that it lies off the mapping, if it does.
        field: (4, rows, cols): the displacement that the windows give, and its mean squared error on each axis.
        status: (rows, cols): a `CellStatus`.
    """

    displacement: np.ndarray
    information: np.ndarray
    trust: np.ndarray
    correlation: np.ndarray
    hole: np.ndarray
    suspected: np.ndarray
    sharpness: np.ndarray
    field: np.ndarray
    status: np.ndarray

    @classmethod
    def none(cls, shape: tuple[int, int]) -> BlockField:
        """With no data. A whole scene has millions of blocks, so five of the arrays have half precision."""
        displacement, information = (np.zeros((count, *shape), np.float32) for count in (2, 3))
        trust, correlation, hole, suspected, sharpness = (np.zeros(shape, np.float16) for _ in range(5))
        field = np.full((4, *shape), np.nan, np.float32)
        status = np.full(shape, CellStatus.NO_DATA, np.uint8)
        return cls(displacement, information, trust, correlation, hole, suspected, sharpness, field, status)

    @property
    def is_measured(self) -> np.ndarray:
        return self.status == CellStatus.MEASURED


class _Blocks(NamedTuple):
    """As in `BlockField`, with the two that `matched_ground` also takes."""

    displacement: np.ndarray
    information: np.ndarray
    trust: np.ndarray
    correlation: np.ndarray
    hole: np.ndarray
    excess: np.ndarray
    independence: np.ndarray

    @classmethod
    def of(cls, matching: Matching) -> _Blocks:
        displacement, information, _ = matching.evidence
        trust, independence = matching.trust, matching.level.independence
        hole = chance_of_hole(matching.correlation, trust, independence) * matching.is_textured
        excess = matching.correlation * trust - by_chance(independence)
        return cls(displacement, information * trust, trust, matching.correlation, hole, excess, independence)


def track_tile(tracker: Tracker, box: Box, proposals: Sequence[Transform], grid_offset: np.ndarray) -> BlockField:
    """Measure the displacement of some blocks.

    Args:
        tracker: The two images.
        box: Among its blocks, in whole blocks of the coarsest level.
        proposals: Each gives a displacement to try at reference pixels, such as that of ground which the headers fit.
        grid_offset: (2,): the whole pixels from the reference's grid to the moving image's.
    """
    pixels = tracker.pixels_of(box)
    middles = tracker.to_pixels(centres(Box(*(side // COARSEST for side in box))) * COARSEST)

    def enlarged(values: np.ndarray) -> np.ndarray:
        return np.array([cv2.resize(each, box.shape[::-1]) for each in np.nan_to_num(values).astype(np.float32)])

    proposed = [enlarged(each(middles)) for each in proposals]
    pyramid = Pyramid(
        tracker, pixels, [each for each in proposed if CAPTURE_PX < np.abs(each).max() < _MOST_PROPOSED_PX]
    )
    fine = pyramid.finest
    is_repeating = resolve_repeats(fine)
    blocks, field = _with_coarser(fine, pyramid.matching(2)) if pyramid.coarser else (_Blocks.of(fine), fine.field)
    nodes = as_nodes(field, blocks.hole)
    is_matched = matched_ground(blocks.trust, blocks.excess, blocks.independence, nodes)
    # The windows reach across a narrow gap in the moving image, as that of a scan line.
    has_reference = fine.level.pair.detail()[1::BLOCK, 1::BLOCK] != 0
    is_bridged = inner(grown(fine.is_seen, 2), 2) & ~fine.is_seen & has_reference & grown(is_matched, 1)
    status = status_of(fine.is_seen | is_bridged, fine.is_textured, is_matched | is_bridged, blocks.hole, field)
    # Where the grids can coincide, the mapping is nearly a shift.
    on_grid = enlarged(middles + grid_offset[:, None, None] - tracker.to_moving(middles))
    is_locked = locked(pyramid, on_grid) & (status == CellStatus.MEASURED)
    status[is_locked | (is_repeating & fine.is_seen)] = CellStatus.AMBIGUOUS
    suspected = suspected_variance(blocks.displacement - field[:2], blocks.information, blocks.correlation, blocks.hole)
    found = BlockField(*blocks[:5], suspected, _sharpness(blocks, field, pyramid.in_place), nodes, status)
    if tracker.is_check:
        _add_faint_ground(found, fine, on_grid)
    return found


def _sharpness(blocks: _Blocks, field: np.ndarray, in_place: np.ndarray) -> np.ndarray:
    """Ground that moved has lost its likeness in place. A straight edge that slid along itself has not."""
    expected_loss = np.minimum(np.nan_to_num(field[0] ** 2 + field[1] ** 2) / 2, 1) * np.maximum(blocks.correlation, 0)
    lost = (blocks.correlation - in_place + _SLIGHT) / (expected_loss + _SLIGHT)
    precise = np.minimum((blocks.information[0] + blocks.information[2]) / 4, 1)  # 1 if it is placed to a pixel
    return precise * np.clip(2 * lost - 1, -1, 1)


def _add_faint_ground(found: BlockField, fine: Matching, on_grid: np.ndarray) -> None:
    """Ground that is too faint to be measured can still show, over a large window, that it lies elsewhere."""
    is_open = found.status == CellStatus.NO_MATCH
    shifts, log_odds = searched(fine.level, np.zeros_like(fine.start), is_open, FAINT, fine.sign)
    # Under cloud, two images of one sensor show its pattern, which lies whole pixels from one grid to the other.
    is_pattern = (np.abs((shifts - on_grid + 1 / 2) % 1 - 1 / 2) < CAPTURE_PX / 3).all(0)
    is_apart = (np.hypot(*shifts) > 2 * CAPTURE_PX) & ~is_pattern
    found.status[is_apart] = CellStatus.IMPRECISE
    found.field[:2, is_apart], found.field[2:, is_apart] = shifts[:, is_apart], (CAPTURE_PX / 2) ** 2
    # A faint match close by may as well be a shadow or a crop row that changed, so one far away counts double.
    is_far = np.hypot(*shifts[:, is_apart]) > NEAR.reach
    found.sharpness[is_apart] = np.minimum(log_odds[is_apart] * (1 + is_far), 1)


def _with_coarser(fine: Matching, coarse: Matching) -> tuple[_Blocks, np.ndarray]:
    """The finest level's blocks and their field. Where its detail has changed too much, the next level stands in.

    So it does for an island that chance could give. The coarser blocks must be significant by themselves, without the
    ground that the finer ones matched.
    """
    own = _Blocks.of(fine)
    is_sound = matched_ground(own.trust, own.excess, own.independence, as_nodes(fine.field, own.hole))
    is_lost = fine.is_seen & (cv2.blur(own.trust * is_sound, (3, 3)) < 1 / 2)
    is_open = shrunk(is_lost.astype(np.float32), 2) > 1 / 2
    is_clear = significance(coarse.evidence.likeness * is_open, coarse.sign, coarse.level.independence) > SIGNIFICANT
    is_taken = is_lost & _repeated(is_open & is_clear & coarse.is_matched & coarse.is_near)
    if not is_taken.any():
        return own, fine.field
    guess = finer(coarse.guess)
    theirs = _Blocks(*map(_repeated, _Blocks.of(coarse)))
    # Four blocks share what one knew, and that was in pixels twice as large.
    theirs = theirs._replace(
        displacement=guess + 2 * np.nan_to_num(theirs.displacement - _repeated(coarse.field[:2])),
        information=theirs.information / 16,
        independence=theirs.independence / 4,
    )
    both = _Blocks(*(np.where(is_taken, new, old) for new, old in zip(theirs, own, strict=True)))
    return both, fit_field(both.displacement, both.information, both.trust, np.where(is_taken, guess, fine.guess))


def _repeated(values: np.ndarray) -> np.ndarray:
    return values.repeat(2, -2).repeat(2, -1)
