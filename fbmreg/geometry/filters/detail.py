"""Fine detail at one contrast everywhere, in which the ground between bright clouds counts as much as they do."""

import cv2
import numpy as np

_FINEST_PX = 0.6  # `scripts/benchmark pairs-related` measures it
_AMPLITUDE_PX = 3


def above(values: np.ndarray, size_px: float) -> np.ndarray:
    """What varies within so many pixels, over its own local amplitude. Missing pixels stay NaN."""
    if not (valid := np.isfinite(values)).any():
        return values
    centred = values - np.mean(values, where=valid)
    detail = centred - _local_mean(centred, valid, size_px)
    return detail / (_local_mean(np.abs(detail), valid, _AMPLITUDE_PX) + 1e-30)


def between(values: np.ndarray, least_px: float, most_px: float) -> np.ndarray:
    """The detail between two sizes, and zero where the image is missing."""
    if not (valid := np.isfinite(values)).any():
        return np.zeros(values.shape, np.float32)
    centred = (values - np.mean(values, where=valid)).astype(np.float32)
    return (_local_mean(centred, valid, least_px) - _local_mean(centred, valid, most_px)) * valid


def finest(values: np.ndarray) -> np.ndarray:
    """The finest detail, and zero where the image is flat or missing. The strongest, as of cloud, counts for less."""
    valid = np.hypot(*(cv2.Sobel(values, cv2.CV_32F, *order, ksize=1) for order in ((1, 0), (0, 1)))) > 0
    if not (valid := valid & np.isfinite(values)).any():
        return np.zeros(values.shape, np.float32)
    detail = between(np.where(valid, values, np.nan), _FINEST_PX, 2 * _FINEST_PX)
    amplitude = _local_mean(np.abs(detail), valid, 5 / 2 * _FINEST_PX) + 1e-30
    weights = np.sqrt(np.minimum(np.quantile(amplitude[valid], 1 / 3) / amplitude, 1))
    return np.where(valid, detail / amplitude * weights, 0).astype(np.float32)


def _local_mean(values: np.ndarray, valid: np.ndarray, size_px: float) -> np.ndarray:
    """Of the valid pixels, under a Gaussian window of this standard deviation."""
    weights = cv2.GaussianBlur(valid.astype(np.float32), (0, 0), size_px) + 1e-6
    return cv2.GaussianBlur(np.where(valid, values, 0), (0, 0), size_px) / weights
