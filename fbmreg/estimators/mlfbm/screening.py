"""Starts for the likelihood: the peaks of the correlation of Laplacians, on a half-pixel grid of shifts."""

import math

import numpy as np

from fbmreg._runtime.compiled import helper, kernel
from fbmreg.estimators.mlfbm.kriging import to_reference

MOST_STARTS = 3
_AMBIGUOUS = 0.75  # a peak is worth refining if it reaches this share of the highest


@helper
def _laplacian(image: np.ndarray, margin: int) -> np.ndarray:
    """Zero where a pixel is missing, and in a margin that spares the caller its bounds checks."""
    rows, cols = image.shape
    result = np.zeros((rows + 2 * margin, cols + 2 * margin), np.float32)
    for row in range(1, rows - 1):
        for col in range(1, cols - 1):
            around = image[row - 1, col] + image[row + 1, col] + image[row, col - 1] + image[row, col + 1]
            value = around - 4 * image[row, col]
            result[row + margin, col + margin] = value if not math.isnan(value) else 0.0
    return result


@helper
def _doubled(image: np.ndarray) -> np.ndarray:
    """The image at every half pixel, by cubic interpolation."""
    rows, cols = image.shape
    result = np.zeros((2 * rows, 2 * cols), np.float32)
    for row in range(rows):
        for col in range(1, cols - 2):
            result[2 * row, 2 * col] = image[row, col]
            near, far = image[row, col] + image[row, col + 1], image[row, col - 1] + image[row, col + 2]
            result[2 * row, 2 * col + 1] = 0.625 * near - 0.125 * far
    for row in range(2, 2 * rows - 4, 2):
        for col in range(2 * cols):
            near, far = result[row, col] + result[row + 2, col], result[row - 2, col] + result[row + 4, col]
            result[row + 1, col] = 0.625 * near - 0.125 * far
    return result


@helper
def _surface(
    reference: np.ndarray, moving: np.ndarray, coordinates: np.ndarray, rst: np.ndarray, reach: int
) -> tuple[np.ndarray, np.ndarray]:
    """Correlation, and the slope of moving on reference, at each shift of up to `reach` half pixels."""
    margin, size = reach // 2 + 2, 2 * reach + 1
    fine, detail = _doubled(_laplacian(reference, margin)), _laplacian(moving, 0)
    products, energies = np.zeros((size, size), np.float32), np.zeros((size, size), np.float32)
    own_energy = 0.0
    for row in range(1, moving.shape[0] - 1):
        for col in range(1, moving.shape[1] - 1):
            down, right = to_reference(coordinates[0, row, col], coordinates[1, row, col], rst)
            top = round(2 * down + reference.shape[0] - 1) + 2 * margin - reach
            left = round(2 * right + reference.shape[1] - 1) + 2 * margin - reach
            value = detail[row, col]
            if value == 0 or not (0 <= top <= fine.shape[0] - size and 0 <= left <= fine.shape[1] - size):
                continue
            own_energy += value * value
            for r in range(size):
                for c in range(size):
                    other = fine[np.uint64(top + r), np.uint64(left + c)]
                    products[r, c] += value * other
                    energies[r, c] += other * other
    for r in range(size):
        for c in range(size):
            product, energy = products[r, c], energies[r, c] + 1e-20
            products[r, c], energies[r, c] = abs(product) / math.sqrt(energy * own_energy + 1e-20), product / energy
    return products, energies


@helper
def screened_starts(
    reference: np.ndarray, moving: np.ndarray, coordinates: np.ndarray, rst: np.ndarray, search_px: float, nine: bool
) -> np.ndarray:
    """Rows of (Δt, Δs, gain): the peaks within `search_px` reference pixels of `rst`, best first, or §4.4's nine."""
    reach = 2 if nine else math.ceil(2 * search_px)
    correlation, gains = _surface(reference, moving, coordinates, rst, reach)
    if nine:
        found, gain = np.empty((9, 3)), gains.ravel()[correlation.argmax()]
        for k in range(9):
            found[k, 0], found[k, 1], found[k, 2] = rst[0] + k // 3 - 1, rst[1] + k % 3 - 1, gain
        return found
    size, cos, sin = len(correlation), rst[3] * math.cos(rst[2]), rst[3] * math.sin(rst[2])
    found, count, highest = np.empty((MOST_STARTS, 3)), 0, 0.0
    while count < MOST_STARTS:
        row = col = reach
        for r in range(size):
            for c in range(size):
                if correlation[r, c] > correlation[row, col]:
                    row, col = r, c
        highest = max(highest, correlation[row, col])
        if correlation[row, col] < _AMBIGUOUS * highest or correlation[row, col] < 0:
            break
        down, right = (row - reach) / 2, (col - reach) / 2
        found[count, 0], found[count, 1] = rst[0] - cos * down - sin * right, rst[1] + sin * down - cos * right
        found[count, 2] = gains[row, col]
        count += 1
        # The peak's own slopes lead back to it.
        for r in range(max(row - 1, 0), min(row + 2, size)):
            for c in range(max(col - 1, 0), min(col + 2, size)):
                correlation[r, c] = -1.0
    return found[:count]


@kernel
def starts(
    reference: np.ndarray, moving: np.ndarray, coordinates: np.ndarray, rst: np.ndarray, search_px: float, nine: bool
) -> np.ndarray:
    """`screened_starts`, for callers that are not compiled."""
    return screened_starts(reference, moving, coordinates, rst, search_px, nine)
