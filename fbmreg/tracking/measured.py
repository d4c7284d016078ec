"""The measured motion: which blocks count as measured, and their errors, calibrated on the still ground."""

import math
from dataclasses import dataclass
from enum import IntEnum

import cv2
import numpy as np

from fbmreg.geometry.flow import Flow, bilinear
from fbmreg.geometry.pixels import Box, along
from fbmreg.tracking.doubts import locked, repeating
from fbmreg.tracking.evidence import BLOCK, Tracker
from fbmreg.tracking.rounds import BlockField
from fbmreg.tracking.starts import grown

_LEAST_CORRELATION = 0.2
_BESIDE_PERFECT = 0.85  # the least correlation there
MOST_CELL_ERROR_PX = 2.0
_LARGEST_ERRORS = (
    (0.3, 0.7),
    (0.6, MOST_CELL_ERROR_PX),
)  # at these correlations, these errors; a weak match may be false
_SHARED_ERRORS = ((0.3, 0.6), (0.3, 0.04))  # at these correlations, these shares of the largest squared error nearby
_LEAST_PATCH, _CLEAR_CORRELATION = 100, 0.6  # a patch of fewer blocks, alone among unmatched ground, must be this clear
_MOVING_PX, _MOVING_ERRORS, _MARGIN = 0.5, 6, 4  # ground that has clearly moved, and the blocks around it
# The squared misses, in standard errors, that 95% and 99.5% of the still ground must stay under.
_COVERED = ((0.95, 5.99), (0.995, 3.5**2))
_LEAST_FACTOR, _MOST_FACTOR, _FACTOR_STEP = 0.75, 4.2, 1.05  # on standard errors
_LEAST_STILL, _MOST_STILL = 400, 200_000  # blocks to calibrate on
# The tracker rounds a slow flow off by these multiples of its detail below Gaussians of so many blocks: over the
# flow's shoulder, and at the kink where it meets still ground. `scripts/benchmark series-known` shows how true that is.
ROUNDING = ((0.45, 5), (2.0, 2))
_FOLLOWED = 3  # standard errors, from which the windows follow that detail
SMOOTHED_NODES = 30  # around a node, that its detail depends on


class CellStatus(IntEnum):
    """Why a cell has no displacement. The values are stored in `displacement.tif`, so they never change."""

    MEASURED = 0
    NO_DATA = 1
    NO_TEXTURE = 2
    NO_MATCH = 3
    IMPRECISE = 4
    AMBIGUOUS = 5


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

    def smoothing_bias(self, reference: np.ndarray) -> np.ndarray:
        """(widths, 2, ...) at reference pixels: about how far the windows have rounded the field off, with its sign.

        It is what smoothing the field once more would do. Windows shrink where that would stand out from the noise,
        and it then fades. Along a chain of pairs it adds up as the motion does, and not as noise.
        """
        weights = self.is_measured.astype(np.float32)
        biases = np.array([-share * _detail(self.flow.values, weights, width) for share, width in ROUNDING])
        biases = np.nan_to_num(biases / (1 + biases**2 / (_FOLLOWED**2 * self.variances)))
        return bilinear(biases, self.flow.nodes(reference))


def _detail(field: np.ndarray, weights: np.ndarray, width: float) -> np.ndarray:
    """What a Gaussian leaves over, twice. That is nothing of a quadratic, which the windows follow too."""

    def smoothed(values: np.ndarray) -> np.ndarray:
        return cv2.GaussianBlur(values, (2 * round(3 * width) + 1,) * 2, width, borderType=cv2.BORDER_REPLICATE)

    detail = np.nan_to_num(field)
    total = smoothed(weights) + 1e-6
    for _ in range(2):
        detail = detail - np.array([smoothed(each * weights) for each in detail]) / total
    return detail


def assess_motion(
    tracker: Tracker, blocks: BlockField, status: np.ndarray, registration_px: np.ndarray, may_be_still: np.ndarray
) -> Motion:
    """Say what was measured, and how well.

    Args:
        tracker: What matched the blocks.
        blocks: Their field.
        status: (rows, cols): a `CellStatus` for each.
        registration_px: (rows, cols): the RMS error of the registration at each, in the reference's own pixels.
        may_be_still: (rows, cols): the blocks that were given as stable, or that the registration rests on.
    """
    factor, correlation = tracker.reference.factor, blocks.evidence.correlation(3)
    displacement = blocks.field[:2] * factor
    curvatures = _curvatures(blocks.field[:2])
    # At a kink, as on the rim of a glacier, the error from bending is twice as large.
    own = (_squared_errors(blocks) + 2**2 * _bending(curvatures) + _stepping(curvatures) / 4) * factor**2
    shared = registration_px**2 / 2
    is_measured = status == CellStatus.MEASURED
    near_motion = grown(is_measured & _has_moved(displacement, own + shared, factor), _MARGIN)
    is_still = may_be_still & is_measured
    is_calm = is_still & ~near_motion
    variances = own * variance_factor(displacement[:, is_calm], own[:, is_calm], shared[is_calm]) + shared
    origin = tracker.reference.to_image(tracker.to_pixels(np.full(2, 0.5))).tolist()
    flow = Flow((origin[0], origin[1]), (BLOCK * factor,) * 2, displacement)
    return Motion(flow, variances, status, correlation, is_still, factor)


def _has_moved(displacement: np.ndarray, variances: np.ndarray, pixel_px: float) -> np.ndarray:
    return (displacement**2).sum(0) > np.maximum((_MOVING_PX * pixel_px) ** 2, _MOVING_ERRORS**2 * variances.mean(0))


def status_of(tracker: Tracker, blocks: BlockField, by_header: np.ndarray | None = None) -> np.ndarray:
    """A `CellStatus` for each block. `by_header` is the displacement (2, rows, cols) of ground that the headers fit."""
    status, displacement = _status(blocks), blocks.field[:2]
    col, row = tracker.blocks.middle.astype(int)
    middle = tracker.to_pixels(np.array([col, row]) + 0.5)
    offset = np.zeros(2) if by_header is None else tracker.to_moving(middle + by_header[:, row, col]) - middle
    is_doubtful = locked(tracker, displacement, blocks.evidence.correlation(3), np.nan_to_num(offset).round())
    is_doubtful |= repeating(tracker, displacement, status == CellStatus.MEASURED)
    is_doubtful |= grown(~grown(~is_doubtful, 2), 2 * _MARGIN)  # its rim is judged together with the ground beyond
    if is_doubtful.any():  # and so are the islands that are left in it
        is_left = (status == CellStatus.MEASURED) & ~is_doubtful
        is_doubtful |= (_piece_sizes(is_left) < 4 * _LEAST_PATCH) & grown(is_doubtful, 2 * _MARGIN)
    return np.where(is_doubtful & (status == CellStatus.MEASURED), np.uint8(CellStatus.AMBIGUOUS), status)


def _status(blocks: BlockField) -> np.ndarray:
    evidence, wider = blocks.evidence, blocks.evidence.correlation(5)
    near = evidence.correlation(3)
    # Beside ground that matches all but perfectly, a window may owe a fair correlation to that ground alone.
    best = cv2.dilate(near, np.ones((7, 7), np.uint8)).clip(0)
    is_poor = near < _BESIDE_PERFECT * best**16
    is_poor &= grown(~grown(~is_poor & (near > _LEAST_CORRELATION), 1), 3)  # and a single weak spot is no gap
    is_correlated = (np.maximum(near, wider) > _LEAST_CORRELATION) & ~is_poor
    is_alike = evidence.is_matched & is_correlated & np.isfinite(blocks.field[0])
    is_chance = (_piece_sizes(is_alike) < _LEAST_PATCH) & (wider < _CLEAR_CORRELATION)
    # Matched or not, a block with a large error spoils the cells beside it.
    is_imprecise = blocks.error > np.interp(wider, *_LARGEST_ERRORS)
    reasons = {
        CellStatus.NO_DATA: ~evidence.has_pixels | ~evidence.is_seen,
        CellStatus.NO_TEXTURE: ~evidence.is_textured,
        CellStatus.NO_MATCH: (~is_alike | is_chance) & ~(is_imprecise & grown(is_alike & ~is_chance, 1)),
        CellStatus.IMPRECISE: is_imprecise,
    }
    return np.select(list(reasons.values()), np.array(list(reasons), np.uint8), np.uint8(CellStatus.MEASURED))


def _piece_sizes(blocks: np.ndarray) -> np.ndarray:
    """For each of these blocks, how many lie in one piece with it."""
    _, labels, sizes, _ = cv2.connectedComponentsWithStats(blocks.astype(np.uint8), connectivity=4)
    return sizes[:, cv2.CC_STAT_AREA].take(labels.astype(np.intp))


def _squared_errors(blocks: BlockField) -> np.ndarray:
    """Beside a large error, a weak match may be a false one, and so takes on a part of that error."""
    share = np.interp(blocks.evidence.correlation(5), *_SHARED_ERRORS).astype(np.float32)
    around = [cv2.dilate(np.nan_to_num(each), np.ones((5, 5), np.uint8)) for each in blocks.field[2:]]
    return np.maximum(blocks.field[2:], share * np.array(around))


def _curvatures(field: np.ndarray) -> np.ndarray:
    return np.nan_to_num([cv2.Laplacian(each, cv2.CV_32F, borderType=cv2.BORDER_REPLICATE) for each in field])


def _bending(curvatures: np.ndarray) -> np.ndarray:
    """The squared error of taking a curved field for straight between its nodes."""
    return (curvatures / 8) ** 2


def _stepping(curvatures: np.ndarray) -> np.ndarray:
    """The squared error where a step may have been smoothed into a slope. That bends one way, and at once the other."""
    near = np.ones((3, 3), np.uint8)
    return np.array(
        [np.maximum(cv2.dilate(each, near), 0) * np.maximum(cv2.dilate(-each, near), 0) for each in curvatures]
    )


def variance_factor(
    displacement: np.ndarray, own: np.ndarray, shared: np.ndarray, least: float = _LEAST_FACTOR
) -> np.float32:
    """What the field's variances must be multiplied by, for the still ground to lie within its errors of zero.

    Moving ground errs more than still ground can show, so standard errors shrink by the `least` factor at most.
    """
    if len(shared) < _LEAST_STILL:
        return np.float32(1)
    some = slice(None, None, 1 + len(shared) // _MOST_STILL)
    for factor in (least * _FACTOR_STEP ** np.arange(math.log(_MOST_FACTOR / least, _FACTOR_STEP))) ** 2:
        misses = np.sum(displacement[:, some] ** 2 / (factor * own[:, some] + shared[some]), 0)
        if all(np.mean(misses < limit) >= share for share, limit in _COVERED):
            break
    return np.float32(factor)
