"""What the windows do not know of a block's error, and whether the block counts as measured."""

from enum import IntEnum

import cv2
import numpy as np
from scipy.special import expit

from fbmreg.tracking.masks import grown, inner

MOST_CELL_ERROR_PX = 2.0

class J: lim=1.3; seam=.1; bend=4; step=.25; deep=.99; N=50; prior=4.6; far=1.; a=.125

_NEIGHBOURS = np.ones((3, 3), np.uint8)


class CellStatus(IntEnum):
    """Why a cell has no displacement. The values are stored in `displacement.tif`, so they never change."""

    MEASURED = 0
    NO_DATA = 1
    NO_TEXTURE = 2
    NO_MATCH = 3
    IMPRECISE = 4
    AMBIGUOUS = 5


def chance_of_having_moved(correlation: np.ndarray, trust: np.ndarray) -> np.ndarray:
    """(rows, cols): that a block does not fit the field at all, against being as alike as the ground around it.

    Ground that is too small to be matched by itself shows only so, if it moved by more than a pixel.
    """
    usual = cv2.blur(correlation * trust, (7, 7)) / (cv2.blur(trust, (7, 7)) + np.float32(1e-3))
    return expit(J.N * usual * (usual / 2 - correlation) - J.prior)


def status_of(
    is_seen: np.ndarray, likeness: np.ndarray, trust: np.ndarray, has_moved: np.ndarray, field: np.ndarray
) -> np.ndarray:
    """A `CellStatus` for each block of a tile."""
    is_matched = inner(grown(trust > 1 / 2, 1), 1) & np.isfinite(field[0])  # a single weak spot is no gap
    is_imprecise = np.sum(field[2:] + _unseen_motion(field[:2], has_moved), 0) > J.lim**2
    reasons = {
        CellStatus.NO_DATA: ~is_seen,
        CellStatus.NO_TEXTURE: ~is_matched & (likeness[1] < likeness[2] / 4),
        # Matched or not, a block with a large error spoils the cells beside it.
        CellStatus.IMPRECISE: is_imprecise & grown(is_matched, 1),
        CellStatus.NO_MATCH: ~is_matched | (has_moved > J.deep),
    }
    return np.select(list(reasons.values()), np.array(list(reasons), np.uint8), np.uint8(CellStatus.MEASURED))


def widened(field: np.ndarray, has_moved: np.ndarray) -> np.ndarray:
    """A field (4, rows, cols) from `fit_field`, as nodes between which it is bilinear, and with all its errors."""
    result = field.copy()
    result[2:] += _unseen_motion(field[:2], has_moved)
    for axis in range(2):
        curvature = np.nan_to_num(cv2.Laplacian(field[axis], cv2.CV_32F, borderType=cv2.BORDER_REPLICATE), copy=False)
        upwards, downwards = (np.maximum(cv2.dilate(sign * curvature, _NEIGHBOURS), 0) for sign in (1, -1))
        # A straight line between two nodes misses a curve by an eighth of its curvature. A step bends one way and at
        # once the other, and is left as it is.
        bend = np.maximum(curvature - downwards, 0) + np.minimum(curvature + upwards, 0)
        result[axis] -= J.a * bend
        result[2 + axis] += J.bend * (curvature / 8) ** 2 + J.step * upwards * downwards
    return result


def _unseen_motion(displacement: np.ndarray, has_moved: np.ndarray) -> np.ndarray:
    """(2, rows, cols): the variance of a block that may have moved by itself, or with the ground on its other side."""
    ranges = [cv2.morphologyEx(np.nan_to_num(each), cv2.MORPH_GRADIENT, _NEIGHBOURS) for each in displacement]
    return has_moved * (J.far + J.seam * np.array(ranges) ** 2)
