"""The measured motion, with its errors calibrated on the still ground."""

from dataclasses import dataclass

import numpy as np

from fbmreg.datum.calibration import MOST_STILL, variance_factor
from fbmreg.datum.ground import MOVING_ERRORS
from fbmreg.fitting.calibration import APART_PX
from fbmreg.geometry.coverage import spread_over
from fbmreg.geometry.filters.masks import grown, piece_sums
from fbmreg.geometry.flow import Flow, bilinear
from fbmreg.geometry.pixels import Box, along
from fbmreg.tracking.errors import CellStatus
from fbmreg.tracking.tile import BlockField
from fbmreg.tracking.tracker import Tracker

_MARGIN = 4  # blocks around ground that has clearly moved
_RIM = 2  # blocks around a hole


@dataclass(frozen=True)
class Motion:
    """How far the ground has moved, at the nodes of a lattice over the reference. Lengths are in its own pixels.

    Attributes:
        flow: The displacement. It is NaN where nothing is known, and a guess wherever the status is not `MEASURED`.
        variances: (2, rows, cols): the mean squared error along columns and rows, the registration's included.
        suspected: (rows, cols): a further variance on each axis, for small ground that may have moved apart.
        status: (rows, cols): a `CellStatus`.
        correlation: (rows, cols): of the two images' fine detail around the node, once they are matched.
        is_still: (rows, cols): the measured ground that is taken to be still.
        pixel_px: The side of a pixel as it was matched.
    """

    flow: Flow
    variances: np.ndarray
    suspected: np.ndarray
    status: np.ndarray
    correlation: np.ndarray
    is_still: np.ndarray
    pixel_px: float

    @property
    def is_measured(self) -> np.ndarray:
        return self.status == CellStatus.MEASURED

    @property
    def has_moved(self) -> np.ndarray:
        return self.is_measured & _has_moved(self.flow.values, self.variances.mean(0) + self.suspected, self.pixel_px)

    @property
    def box(self) -> Box:
        """The reference's pixels that it covers."""
        return self.flow.box

    def at(self, reference: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The displacement, its whole variances, the status and the correlation at reference pixels, shaped (2, ...).

        The first two are NaN unless half of the nodes around were measured.
        """
        nodes = self.flow.nodes(reference)
        last = along(self.status.shape[::-1], nodes) - 1
        cols, rows = np.clip([np.floor(nodes + 1e-6), np.ceil(nodes - 1e-6)], 0, last).astype(np.intp).swapaxes(0, 1)
        around = np.array([self.status[row, col] for row in rows for col in cols])
        status = np.where(np.count_nonzero(around, 0) > 2, around.max(0), CellStatus.MEASURED)
        status[(around == CellStatus.IMPRECISE).any(0)] = CellStatus.IMPRECISE
        status[(around == CellStatus.CLOUD).any(0)] = CellStatus.CLOUD
        status[(around == CellStatus.NO_DATA).any(0) | ~self.box.holds(reference)] = CellStatus.NO_DATA
        status[(status == CellStatus.MEASURED) & np.isnan(self.flow(reference)[0])] = CellStatus.NO_MATCH
        displacement = np.where(status, np.nan, bilinear(self.flow.values, nodes))
        variances = np.where(status, np.nan, bilinear(self.variances, nodes) + bilinear(self.suspected, nodes))
        return displacement, variances, status, bilinear(self.correlation, nodes)


def assess_motion(
    tracker: Tracker,
    blocks: BlockField,
    registration_px: np.ndarray,
    may_be_still: np.ndarray,
    kinks: np.ndarray | float = 0.0,
) -> Motion:
    """Say what was measured, and how well. The motion takes over the blocks' field, and changes it.

    Args:
        tracker: What matched the blocks.
        blocks: Their field.
        registration_px: (rows, cols): the RMS error of the registration at each, in the reference's own pixels.
        may_be_still: (rows, cols): the blocks that were given as stable, or that the registration rests on.
        kinks: (rows, cols), from `kink_variances`. A series adds those biases itself, with their signs.
    """
    factor = tracker.reference.factor
    displacement, variances = blocks.field[:2], blocks.field[2:]
    displacement *= factor
    variances *= factor**2
    suspected = blocks.suspected * np.float32(factor**2)
    shared = registration_px**2 / 2
    has_moved = blocks.is_measured & _has_moved(displacement, variances.mean(0) + shared + suspected, factor)
    _name_holes(blocks.status, has_moved)
    near_motion = grown(has_moved, _MARGIN)
    shared += kinks * factor**2
    is_still = may_be_still & blocks.is_measured
    calm = spread_over(is_still & ~near_motion, MOST_STILL)
    variances *= variance_factor(displacement[:, *calm], variances[:, *calm], shared[*calm] + suspected[*calm])
    variances += shared
    flow = tracker.as_flow(displacement)
    return Motion(flow, variances, suspected, blocks.status, blocks.correlation, is_still, factor)


def _name_holes(status: np.ndarray, has_moved: np.ndarray) -> None:
    """Give their own status to the pieces of unmatched ground of whose rim a third or more has moved."""
    if not has_moved.any():
        return
    is_unmatched = status == CellStatus.NO_MATCH
    with_rim = grown(is_unmatched, _RIM)
    moved, measured = (piece_sums(with_rim, each) for each in (has_moved, status == CellStatus.MEASURED))
    status[is_unmatched & (3 * moved >= measured) & (moved > 0)] = CellStatus.NO_MATCH_AMID_MOTION


def _has_moved(displacement: np.ndarray, variance: np.ndarray, pixel_px: float) -> np.ndarray:
    """The variance is on each axis. A whole scene has millions of blocks, so this keeps few arrays at once."""
    squares = np.einsum("i...,i...->...", displacement, displacement)
    is_far = squares > (APART_PX * pixel_px) ** 2
    squares /= MOVING_ERRORS**2
    return is_far & (squares > variance)
