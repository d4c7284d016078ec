"""How alike the two images are around each block, and whether chance could explain that."""

import cv2
import numpy as np

# Standard errors of a correlation. A block is tried some tens of times, and its neighbours' windows overlap its own.
SIGNIFICANT = 5

_SIDES = (3, 5, 9)  # of the windows that may show a match, in blocks; weak ground needs the large ones
_OWN = np.array([0.05, 0.3, 1, 0.3, 0.05], np.float32)  # the weights of a block's own correlation, along each axis


def correlation(likeness: np.ndarray, sign: int) -> np.ndarray:
    """(rows, cols): of each block, with a little of its neighbours. It is positive if it has the pair's `sign`."""
    mixed, same = (cv2.sepFilter2D(each, -1, _OWN, _OWN, borderType=cv2.BORDER_CONSTANT) for each in likeness[:2])
    return signed(mixed, sign) / (same + np.float32(1))


def significance(likeness: np.ndarray, sign: int, independence: np.ndarray) -> np.ndarray:
    """(rows, cols): the largest correlation of any window around each block, in its standard errors.

    Args:
        likeness: (3, rows, cols), as `Evidence` has it. All of it must come from one smooth field, or from pieces
            that were not picked for their likeness.
        sign: Of the pair's correlation, or 0 if it has both.
        independence: (rows, cols): what a pixel is worth as a sample.
    """
    found = np.zeros(likeness.shape[1:], np.float32)
    sums = likeness[0], likeness[1] / independence
    for side in _SIDES:
        mixed, variance = (
            cv2.boxFilter(each, -1, (side, side), normalize=False, borderType=cv2.BORDER_CONSTANT) for each in sums
        )
        np.maximum(found, signed(mixed, sign) / np.sqrt(np.abs(variance) + np.float32(1)), out=found)
    return found


def by_chance(independence: np.ndarray) -> np.ndarray:
    """(rows, cols): the correlation that unrelated ground reaches once a field has been fitted to it."""
    return np.minimum(np.float32(0.085) / independence, np.float32(0.75))


def signed(values: np.ndarray, sign: int) -> np.ndarray:
    """Correlations as they speak for a match, in a pair with this sign, or with both if it is 0."""
    return sign * values if sign else np.abs(values)
