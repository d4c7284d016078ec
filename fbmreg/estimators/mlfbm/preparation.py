"""What the fast estimator works out before it climbs: the reference's texture, both amplitudes, and where to start.

It is a kernel of its own, so that the first run can compile it while another process compiles the climb.
"""

import math

import numpy as np

from fbmreg._runtime.compiled import helper, kernel
from fbmreg.estimators.mlfbm import texture
from fbmreg.estimators.mlfbm.screening import screened_starts

UNIT, MOVING_UNIT, HURST, METRIC = range(4)  # the columns of a texture; the metric takes three
MOST_STARTS = 9


@helper
def _increment_variance(fragment: np.ndarray) -> float:
    """Eq. 8: the mean square of the unit increments along both axes."""
    summed, count = 0.0, 0
    for row in range(1, fragment.shape[0]):
        for col in range(1, fragment.shape[1]):
            value = fragment[row, col]
            squares = (value - fragment[row - 1, col]) ** 2 + (value - fragment[row, col - 1]) ** 2
            if not math.isnan(squares):
                summed += squares
                count += 2
    return summed / count


@helper
def _scale(fragment: np.ndarray, unit: float, result: np.ndarray) -> None:
    """Less one of its values, as float32 has no digits to spare."""
    level = math.nan
    for row in range(fragment.shape[0]):
        for col in range(fragment.shape[1]):
            level = fragment[row, col] if math.isnan(level) else level
            result[row, col] = (fragment[row, col] - level) / unit


@kernel
def prepare(
    references: np.ndarray,
    movings: np.ndarray,
    coordinates: np.ndarray,
    geometries: np.ndarray,
    noises: np.ndarray,
    blur_px: tuple[float, float],
    search_px: float,
    nine: bool,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Both stacks at unit amplitude, a texture for each pair, and its rows of `starts`, with NaN after the last."""
    count = len(references)
    theirs, ours = np.empty(references.shape), np.empty(movings.shape)
    textures, found = np.zeros((count, METRIC + 3)), np.full((count, MOST_STARTS, 3), np.nan)
    for k in range(count):
        products, pixels = texture.scatter(references[k])
        variance = _increment_variance(movings[k])
        if not (pixels >= texture.MIN_PIXELS and products[-1, -1] > 0 and variance > 0):
            continue
        fitted, row = texture.fit(products, noises[k, 0], blur_px[0]), textures[k]
        row[UNIT], row[HURST] = math.exp(fitted[texture.LOG_VARIANCE] / 2), fitted[texture.HURST]
        row[MOVING_UNIT] = math.sqrt(variance / ((1 + blur_px[1] ** 2) ** row[HURST] - blur_px[1] ** (2 * row[HURST])))
        _scale(references[k], row[UNIT], theirs[k])
        _scale(movings[k], row[MOVING_UNIT], ours[k])
        is_sensor = blur_px[0] + blur_px[1] > 0
        row[METRIC], row[METRIC + 1], row[METRIC + 2] = texture.anisotropy(theirs[k]) if is_sensor else (1.0, 0.0, 1.0)
        peaks = screened_starts(theirs[k], ours[k], coordinates[k], geometries[k], search_px, nine)
        for number in range(len(peaks)):
            for column in range(3):
                found[k, number, column] = peaks[number, column]
    return theirs, ours, textures, found
