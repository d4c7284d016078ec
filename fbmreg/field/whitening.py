"""An image's detail, with a flat spectrum and the same contrast everywhere."""

from typing import NamedTuple

import cv2
import numpy as np

from fbmreg.field.filters import RADIUS
from fbmreg.field.spectral_lines import without_lines

_CONTRAST = cv2.getGaussianKernel(7, 2.5, cv2.CV_32F)  # the window in which the amplitude is taken as constant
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
    detail, present = np.zeros((2, *values.shape), np.float32)
    # Most parts lack nothing, or only what lies beyond the image's edge, and so need no filling.
    left, top, cols, rows = cv2.boundingRect(is_valid.view(np.uint8))
    if min(rows, cols) > 2:
        inside = np.s_[top : top + rows, left : left + cols]
        _whiten(values[inside], is_valid[inside], kernel, Whitened(detail[inside], present[inside]))
    return Whitened(detail, present)


def _whiten(values: np.ndarray, is_valid: np.ndarray, kernel: np.ndarray, result: Whitened) -> None:
    detail, present = result
    has_gaps = not is_valid.all()
    if has_gaps:
        present[:] = is_valid
        filtered = cv2.filter2D(_filled(values, is_valid, present), -1, kernel, borderType=cv2.BORDER_REPLICATE)
        filtered *= present
    else:
        present[:] = 1
        filtered = cv2.filter2D(values - values[0, 0], -1, kernel, borderType=cv2.BORDER_REPLICATE)
    filtered = without_lines(filtered, present)
    power = cv2.sepFilter2D(filtered * filtered, -1, _CONTRAST, _CONTRAST, delta=_FLAT**2)
    if has_gaps:
        power = cv2.divide(power, cv2.sepFilter2D(present, -1, _CONTRAST, _CONTRAST, delta=1e-6))
    np.divide(filtered, cv2.sqrt(power, power), out=detail)


def _filled(values: np.ndarray, is_valid: np.ndarray, present: np.ndarray) -> np.ndarray:
    """About one of its values, with the gaps filled from their edges as far as a filter reaches."""
    level = values.flat[is_valid.argmax()]
    centred = cv2.patchNaNs(values - level, 0)
    summed, weights = (cv2.GaussianBlur(each, (2 * RADIUS + 1,) * 2, 0.8) for each in (centred, present))
    return np.divide(summed, weights + np.float32(1e-20), out=centred, where=~is_valid)
