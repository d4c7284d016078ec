"""An image's detail, with a flat spectrum and the same contrast everywhere."""

from typing import NamedTuple

import cv2
import numpy as np

from fbmreg.field.filters import RADIUS
from fbmreg.field.spectral_lines import without_lines

_CONTRAST_PX = 2  # the standard deviation of the window in which the texture's amplitude is taken as constant
_FLAT = 1e-3  # of the usual amplitude; fainter detail is only the rounding of a constant


class Whitened(NamedTuple):
    """Both are float32, shaped (rows, cols).

    Attributes:
        detail: With a variance of 1 wherever there is texture, and zero where the image is flat or missing.
        present: 1 where the pixel can be used, and else 0.
    """

    detail: np.ndarray
    present: np.ndarray


def whiten(values: np.ndarray, kernel: np.ndarray) -> Whitened:
    """Filter an image, and divide it by its local amplitude.

    Args:
        values: (rows, cols), float32, with NaN for missing pixels.
        kernel: One of `Filters`.
    """
    is_valid = np.isfinite(values)
    present = is_valid.astype(np.float32)
    window = (4 * _CONTRAST_PX + 1,) * 2
    if is_valid.all():
        detail = without_lines(cv2.filter2D(values - values[0, 0], -1, kernel), present)
        power = cv2.GaussianBlur(detail * detail, window, _CONTRAST_PX)
    else:
        # The pixels along a gap show its edge, which would match the same gap in the other image. A pinhole does not.
        filled = _filled(values, is_valid, present)
        present *= cv2.blur(present, (3, 3)) > 2 / 3 + 1e-3
        detail = without_lines(cv2.filter2D(filled, -1, kernel) * present, present)
        power = cv2.GaussianBlur(detail * detail, window, _CONTRAST_PX)
        power /= cv2.GaussianBlur(present, window, _CONTRAST_PX) + np.float32(1e-6)
    power += np.float32(_FLAT**2)
    detail /= np.sqrt(power, out=power)
    return Whitened(detail, present)


def _filled(values: np.ndarray, is_valid: np.ndarray, present: np.ndarray) -> np.ndarray:
    """About one of its values, with the gaps filled from their edges as far as a filter reaches."""
    level = values.flat[is_valid.argmax()]
    centred = cv2.patchNaNs(values - level, 0)
    summed, weights = (cv2.GaussianBlur(each, (2 * RADIUS + 1,) * 2, 0.8) for each in (centred, present))
    return np.divide(summed, weights + np.float32(1e-20), out=centred, where=~is_valid)
