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

    Windows shrink where a bias would stand out from the noise, so there it fades.

    Args:
        displacement: (2, rows, cols), at each block.
        variances: (2, rows, cols), in the squares of the same unit.
        is_measured: (rows, cols): the blocks that count.

    Returns:
        (`BIAS_KINDS`, 2, rows, cols), in that unit.
    """
    weights = is_measured.astype(np.float32)
    field = detail = np.where(is_measured, displacement, np.float32(0))
    for _ in range(2):  # which leaves nothing of a quadratic, as the windows follow that too
        detail = detail - _smoothed(detail, weights, _SHOULDER[1])
    smooth = np.pad(_smoothed(field, weights, _KINK[1]), [(0, 0), (1, 1), (1, 1)], "edge")
    slopes = np.array(np.gradient(smooth, axis=(1, 2)))[..., 1:-1, 1:-1]
    biases = np.array([-_SHOULDER[0] * detail, *_KINK[0] * slopes])
    return np.nan_to_num(biases / (1 + np.square(biases**2 / (_FOLLOWED**2 * variances))))


def _smoothed(field: np.ndarray, weights: np.ndarray, width: float) -> np.ndarray:
    """The weighted means of a field (2, rows, cols) under a Gaussian."""
    size = (2 * round(3 * width) + 1,) * 2
    total, *sums = (
        cv2.GaussianBlur(each, size, width, borderType=cv2.BORDER_REPLICATE) for each in (weights, *field * weights)
    )
    return np.array(sums) / (total + 1e-6)
