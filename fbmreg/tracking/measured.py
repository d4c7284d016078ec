"""The measured motion: which blocks count as measured, and their errors, calibrated on the still ground."""

from dataclasses import dataclass
from enum import IntEnum

import cv2
import numpy as np

from fbmreg.geometry.flow import Flow, bilinear
from fbmreg.geometry.pixels import Box, along
from fbmreg.tracking.evidence import BLOCK, Tracker
from fbmreg.tracking.rounds import BlockField
from fbmreg.tracking.starts import grown

_LEAST_CORRELATION = 0.2
_MOST_ERROR_PX = 2.0
_LARGEST_ERRORS = ((0.3, 0.7), (0.6, _MOST_ERROR_PX))  # at these correlations, these errors; a weak match may be false
_SHARED_ERRORS = ((0.3, 0.6), (0.3, 0.0))  # at these correlations, these shares of the largest squared error nearby
_LEAST_PATCH, _CLEAR_CORRELATION = 100, 0.6  # a patch of fewer blocks, alone among unmatched ground, must be this clear
_MOVING_PX, _MOVING_ERRORS, _MARGIN = 0.5, 6, 4  # ground that has clearly moved, and the blocks around it
# The squared misses, in standard errors, that 95% and 99.5% of the still ground must stay under.
_COVERED = ((0.95, 5.99), (0.995, 3.5**2))
_FACTORS = 0.85 * 1.05 ** np.arange(33)
_LEAST_STILL, _MOST_STILL = 400, 200_000  # blocks to calibrate on


class CellStatus(IntEnum):
    """Why a cell has no displacement. The values are stored in `displacement.tif`, so they never change."""

    MEASURED = 0
    NO_DATA = 1
    NO_TEXTURE = 2
    NO_MATCH = 3
    IMPRECISE = 4


@dataclass(frozen=True)
class Motion:
    """How far the ground has moved, at the nodes of a lattice over the reference. Lengths are in its own pixels.

    Attributes:
        flow: The displacement. It is NaN where nothing is known, and a guess wherever the status is not `MEASURED`.
        variances: (2, rows, cols): the mean squared error along columns and rows, the registration's included.
        status: (rows, cols): a `CellStatus`.
        correlation: (rows, cols): of the two images' fine detail around the node, once they are matched.
        is_still: (rows, cols): the measured ground that is taken to be still.
        pixel_px: The side of a pixel as it was matched.
    """

    flow: Flow
    variances: np.ndarray
    status: np.ndarray
    correlation: np.ndarray
    is_still: np.ndarray
    pixel_px: float

    @property
    def is_measured(self) -> np.ndarray:
        return self.status == CellStatus.MEASURED

    @property
    def has_moved(self) -> np.ndarray:
        return self.is_measured & _has_moved(self.flow.values, self.variances, self.pixel_px)

    @property
    def box(self) -> Box:
        """The reference's pixels that it covers."""
        ends = np.array([[-0.5, side - 0.5] for side in self.status.shape[::-1]])
        return Box.around(ends * along(self.flow.step, ends) + along(self.flow.origin, ends), -1e-6)

    def at(self, reference: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The displacement, its variances, the status and the correlation at reference pixels, shaped (2, ...).

        The first two are NaN unless half of the nodes around were measured.
        """
        nodes = self.flow.nodes(reference)
        last = along(self.status.shape[::-1], nodes) - 1
        cols, rows = np.clip([np.floor(nodes + 1e-6), np.ceil(nodes - 1e-6)], 0, last).astype(np.intp).swapaxes(0, 1)
        around = np.array([self.status[row, col] for row in rows for col in cols])
        status = np.where(np.count_nonzero(around, 0) > 2, around.max(0), CellStatus.MEASURED)
        status[(around == CellStatus.IMPRECISE).any(0)] = CellStatus.IMPRECISE
        status[(around == CellStatus.NO_DATA).any(0) | ~self.box.holds(reference)] = CellStatus.NO_DATA
        status[(status == CellStatus.MEASURED) & np.isnan(self.flow(reference)[0])] = CellStatus.NO_MATCH
        displacement = np.where(status, np.nan, bilinear(self.flow.values, nodes))
        variances = np.where(status, np.nan, bilinear(self.variances, nodes))
        return displacement, variances, status, bilinear(self.correlation, nodes)


def assess_motion(
    tracker: Tracker, blocks: BlockField, registration_px: np.ndarray, may_be_still: np.ndarray
) -> Motion:
    """Say what was measured, and how well.

    Args:
        tracker: What matched the blocks.
        blocks: Their field.
        registration_px: (rows, cols): the RMS error of the registration at each, in the reference's own pixels.
        may_be_still: (rows, cols): the blocks that were given as stable, or where the registration was verified.
    """
    factor, correlation = tracker.reference.factor, blocks.evidence.correlation(3)
    status = status_of(blocks)
    displacement = blocks.field[:2] * factor
    own, shared = (_squared_errors(blocks) + _bending(blocks.field[:2])) * factor**2, registration_px**2 / 2
    # The limit holds for the whole error, of which the bending of the field is the larger part in a shear margin.
    status[(status == CellStatus.MEASURED) & (own.sum(0) > (_MOST_ERROR_PX * factor) ** 2)] = CellStatus.IMPRECISE
    is_measured = status == CellStatus.MEASURED
    near_motion = grown(is_measured & _has_moved(displacement, own + shared, factor), _MARGIN)
    is_still = may_be_still & is_measured & ~near_motion
    variances = own * _variance_factor(displacement[:, is_still], own[:, is_still], shared[is_still]) + shared
    origin = tracker.reference.to_image(tracker.to_pixels(np.full(2, 0.5))).tolist()
    flow = Flow((origin[0], origin[1]), (BLOCK * factor,) * 2, displacement)
    return Motion(flow, variances, status, correlation, is_still, factor)


def _has_moved(displacement: np.ndarray, variances: np.ndarray, pixel_px: float) -> np.ndarray:
    return (displacement**2).sum(0) > np.maximum((_MOVING_PX * pixel_px) ** 2, _MOVING_ERRORS**2 * variances.mean(0))


def status_of(blocks: BlockField) -> np.ndarray:
    """A `CellStatus` for each block."""
    evidence, wider = blocks.evidence, blocks.evidence.correlation(5)
    is_correlated = np.maximum(evidence.correlation(3), wider) > _LEAST_CORRELATION
    is_alike = evidence.is_matched & is_correlated & np.isfinite(blocks.field[0])
    _, labels, sizes, _ = cv2.connectedComponentsWithStats(is_alike.astype(np.uint8), connectivity=4)
    is_chance = (sizes[:, cv2.CC_STAT_AREA] < _LEAST_PATCH)[labels] & (wider < _CLEAR_CORRELATION)
    # Matched or not, a block with a large error spoils the cells beside it.
    is_imprecise = blocks.error > np.interp(wider, *_LARGEST_ERRORS)
    reasons = {
        CellStatus.NO_DATA: ~evidence.has_pixels | ~evidence.is_seen,
        CellStatus.NO_TEXTURE: ~evidence.is_textured,
        CellStatus.NO_MATCH: (~is_alike | is_chance) & ~(is_imprecise & grown(is_alike & ~is_chance, 1)),
        CellStatus.IMPRECISE: is_imprecise,
    }
    return np.select(list(reasons.values()), np.array(list(reasons), np.uint8), np.uint8(CellStatus.MEASURED))


def _squared_errors(blocks: BlockField) -> np.ndarray:
    """Beside a large error, a weak match may be a false one, and so takes on a part of that error."""
    share = np.interp(blocks.evidence.correlation(5), *_SHARED_ERRORS).astype(np.float32)
    around = [cv2.dilate(np.nan_to_num(each), np.ones((5, 5), np.uint8)) for each in blocks.field[2:]]
    return np.maximum(blocks.field[2:], share * np.array(around))


def _bending(field: np.ndarray) -> np.ndarray:
    """The squared error of taking a curved field for straight between its nodes."""
    curvatures = (cv2.Laplacian(each, cv2.CV_32F, borderType=cv2.BORDER_REPLICATE) for each in field)
    return np.nan_to_num([(each / 8) ** 2 for each in curvatures])


def _variance_factor(displacement: np.ndarray, own: np.ndarray, shared: np.ndarray) -> np.float32:
    """What the field's variances must be multiplied by, for the still ground to lie within its errors of zero."""
    if len(shared) < _LEAST_STILL:
        return np.float32(1)
    some = slice(None, None, 1 + len(shared) // _MOST_STILL)
    for factor in _FACTORS**2:
        misses = np.sum(displacement[:, some] ** 2 / (factor * own[:, some] + shared[some]), 0)
        if all(np.mean(misses < limit) >= share for share, limit in _COVERED):
            break
    return np.float32(factor)
