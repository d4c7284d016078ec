"""How far the windows have rounded a slow flow off. Its bias is about as large as the noise, so no window sees it."""

import cv2
import numpy as np

# The bias over a shoulder is this multiple of the field's detail, and that at the kink where it meets still ground this
# multiple of its slope. Both are taken under Gaussians of so many blocks. `scripts/benchmark series` shows how true
# that is.
_SHOULDER, _KINK = (0.45, 5), (1.75, 2)
_FOLLOWED = 3  # standard errors, from which the windows follow that detail
BIAS_KINDS = 3  # the shoulder's, and the kink's along rows and along columns
SMOOTHED_NODES = 30  # around a block, that its detail depends on


def smoothing_bias(displacement: np.ndarray, variances: np.ndarray, is_measured: np.ndarray) -> np.ndarray:
    """The likely biases of a field. They have signs, so that along a chain of pairs they add up as the motion does.

    Args:
        displacement: (2, rows, cols), at each block.
        variances: (2, rows, cols), in the squares of the same unit.
        is_measured: (rows, cols): the blocks that count.

    Returns:
        (`BIAS_KINDS`, 2, rows, cols), in that unit.
    """
    weights = is_measured.astype(np.float32)
    detail = np.where(is_measured, displacement, np.float32(0))
    for _ in range(2):  # which leaves nothing of a quadratic, as the windows follow that too
        detail = detail - _smoothed(detail, weights, _SHOULDER[1])
    shoulder = _faded(-_SHOULDER[0] * detail, variances)
    return np.array([shoulder, *kink_bias(displacement, variances, is_measured)])


def kink_bias(displacement: np.ndarray, variances: np.ndarray, is_measured: np.ndarray) -> np.ndarray:
    """(2, 2, rows, cols): the last two kinds of `smoothing_bias`. The other matters only once pairs are averaged."""
    field = np.where(is_measured, displacement, np.float32(0))
    smooth = np.pad(_smoothed(field, is_measured.astype(np.float32), _KINK[1]), [(0, 0), (1, 1), (1, 1)], "edge")
    slopes = np.array(np.gradient(smooth, axis=(1, 2)))[..., 1:-1, 1:-1]
    return _faded(_KINK[0] * slopes, variances)


def _faded(biases: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Windows shrink where a bias would stand out from the noise."""
    return np.nan_to_num(biases / (1 + np.square(biases**2 / (_FOLLOWED**2 * variances))), copy=False)


def _smoothed(field: np.ndarray, weights: np.ndarray, width: float) -> np.ndarray:
    """The weighted means of a field (2, rows, cols) under a Gaussian."""
    size = (2 * round(3 * width) + 1,) * 2
    total, *sums = (
        cv2.GaussianBlur(each, size, width, borderType=cv2.BORDER_REPLICATE) for each in (weights, *field * weights)
    )
    return np.array(sums) / (total + 1e-6)
