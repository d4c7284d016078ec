"""The voids of a lattice of heights: which zeros are voids, which voids are mere pinholes, and how they are filled.

Lattices are shaped (rows, cols), with NaN in voids. `pixel` is the side of the DEM's own pixel in cells, or 1 if that
is more.
"""

import math

import cv2
import numpy as np

_PINHOLE = 3  # DEM pixels. A void that has no room for a square of this side is a pinhole
_CLIFF = 3  # times the step between two pixels of the land beside it
_LEAST_CLIFF_M = 5  # more than a quay
_SHORE = 64  # DEM pixels of a shore that are judged together
_MOSTLY = 0.75
_RELAXATIONS = 8
_MEAN_AROUND = np.array([[0, 1, 0], [1, 0, 1], [0, 1, 0]], np.float32) / 4


def under_cliffs(land: np.ndarray, is_zero: np.ndarray, pixel: float) -> np.ndarray:
    """Which cells of height 0 are voids, as where a mosaic lacks a tile. `land` has NaN in those cells.

    Land runs down to the sea along most of a coast. Beside a void it stands high all along.
    """
    shore = _grown(is_zero, 3) & np.isfinite(land) if is_zero.any() else is_zero
    if not shore.any():
        return np.zeros(land.shape, bool)
    rows, cols = np.nonzero(shore)
    reach = math.ceil(2 * pixel)
    inland = [
        land[np.clip(rows + down, 0, land.shape[0] - 1), np.clip(cols + right, 0, land.shape[1] - 1)]
        for down, right in ((reach, 0), (-reach, 0), (0, reach), (0, -reach))
    ]
    steps = np.nan_to_num(np.fmax.reduce(np.abs(inland - land[shore]))) * pixel / reach
    is_cliff = np.zeros(land.shape, np.float32)
    is_cliff[shore] = np.abs(land[shore]) > np.maximum(_CLIFF * steps, _LEAST_CLIFF_M)
    window = (round(_SHORE * pixel),) * 2
    is_mostly_cliff = cv2.blur(is_cliff, window)[shore] > _MOSTLY * cv2.blur(shore.astype(np.float32), window)[shore]
    if not is_mostly_cliff.any():
        return np.zeros(land.shape, bool)
    # Each cell goes by the nearest shore, as a missing tile may border on the sea.
    cliffs = np.zeros(land.shape, bool)
    cliffs[shore] = is_mostly_cliff
    return is_zero & (distance_to(cliffs) <= distance_to(shore & ~cliffs))


def without_pinholes(voids: np.ndarray, pixel: float) -> np.ndarray:
    """The voids that are too wide for the heights around them to say what lies within."""
    side = 2 * round((_PINHOLE * pixel - 1) / 2) + 1
    return cv2.morphologyEx(voids.astype(np.uint8), cv2.MORPH_OPEN, np.ones((side, side), np.uint8)) > 0


def distance_to(cells: np.ndarray) -> np.ndarray:
    """From each cell to the nearest of these, in cells. It is vast if there is none."""
    return cv2.distanceTransform((~cells).astype(np.uint8), cv2.DIST_L2, 3)


def filled(heights: np.ndarray) -> np.ndarray:
    """With a membrane stretched over each void, which follows a slope exactly. It is relaxed from coarse to fine."""
    void = np.isnan(heights)
    if not void.any() or void.all():
        return np.nan_to_num(heights)
    size = (-(-heights.shape[1] // 2), -(-heights.shape[0] // 2))
    summed = cv2.resize(np.nan_to_num(heights), size, interpolation=cv2.INTER_AREA)
    share = cv2.resize((~void).astype(np.float32), size, interpolation=cv2.INTER_AREA)
    coarser = filled(summed / np.where(share > 0, share, np.nan))
    result = np.where(void, cv2.resize(coarser, heights.shape[::-1], interpolation=cv2.INTER_LINEAR), heights)
    for _ in range(_RELAXATIONS):
        np.copyto(result, cv2.filter2D(result, -1, _MEAN_AROUND), where=void)
    return result


def _grown(cells: np.ndarray, side: int) -> np.ndarray:
    return cv2.dilate(cells.astype(np.uint8), np.ones((side, side), np.uint8)) > 0
