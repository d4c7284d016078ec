"""The figures that a field of displacement is judged by."""

import math

import numpy as np

from fbmreg.fitting.calibration import Q95, robust_std
from fbmreg.geometry.pixels import Box, along, centres
from fbmreg.records.base import rounded
from fbmreg.records.tracked import DAYS_A_YEAR, MotionSummary, StillGround
from fbmreg.tracking.cells import Cells
from fbmreg.tracking.errors import CellStatus

_MOST_NODES = 60_000


def summarise(cells: Cells, largest: float, is_stable_given: bool) -> MotionSummary:
    """From evenly spread nodes of the motion, whatever the size of the cells. `largest` is that of all the cells."""
    motion = cells.motion
    thinning = math.ceil(math.sqrt(motion.status.size / _MOST_NODES))
    some = np.s_[::thinning, ::thinning]
    nodes = (centres(Box.of(motion.status[some].shape)) - 0.5) * thinning
    bands = cells.at(nodes * along(motion.flow.step, nodes) + along(motion.flow.origin, nodes)).astype(float)
    displacement = bands[:2]
    errors = bands[2:4]
    status = motion.status[some]
    measured = np.isfinite(bands[0])
    overlap = max(np.sum(status != CellStatus.NO_DATA), 1)
    lengths = np.hypot(*bands[:2])
    moved = motion.has_moved[some] & measured
    still = motion.is_still[some] & measured
    return MotionSummary(
        unit=cells.unit,
        days=cells.years and round(cells.years * DAYS_A_YEAR, 4),
        shares={
            each.name.lower(): round(np.sum(status == each) / overlap, 4)
            for each in CellStatus
            if each != CellStatus.NO_DATA
        },
        moving_share=round(moved.sum() / overlap, 4),
        median_moved=rounded(np.median(lengths[moved])) if moved.any() else None,
        largest=rounded(largest),
        median_error=rounded(np.median(np.hypot(*errors)[measured])),
        still=still_figures(displacement[:, still], errors[:, still], is_stable_given, still.sum() / measured.sum())
        if still.any()
        else None,
    )


def still_figures(displacement: np.ndarray, errors: np.ndarray, is_given: bool, share: float) -> StillGround:
    deviations = displacement - np.median(displacement, 1, keepdims=True)
    return StillGround(
        is_given=is_given,
        share=round(share, 4),
        mean=_rounded(displacement.mean(1)),
        std=_rounded(displacement.std(1)),
        nmad=_rounded(robust_std(deviations, 1)),
        median_length=rounded(np.median(np.hypot(*displacement))),
        within_95=round(np.mean(np.sum((displacement / errors) ** 2, 0) < Q95), 4),
    )


def _rounded(pair: np.ndarray) -> tuple[float, float]:
    return rounded(pair[0]), rounded(pair[1])
