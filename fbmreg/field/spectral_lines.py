"""Narrow lines in an image's spectrum, as a sensor's stripes leave. They are no part of the ground's texture.

Stripes that both images share would hold the match where the two pixel grids coincide. In the model they are noise at
their own frequencies, so those get no weight.
"""

import cv2
import numpy as np
from scipy import fft

_SIDE = 64  # of the patches whose spectra are averaged
_MOST_ACROSS = 4  # patches
_TAPER = np.outer(*[np.hanning(_SIDE)] * 2).astype(np.float32)
# A line's power over that beside it. Chance leaves far less than `_LEAST_SHARE` in such frequencies.
_STANDS_OUT = 3.5
_LEAST_SHARE = 0.02  # of all the power, that the lines must hold to be worth the work


def without_lines(detail: np.ndarray, present: np.ndarray) -> np.ndarray:
    """The very same array, if its spectrum has no lines.

    Args:
        detail: (rows, cols), float32: a whitened image, not yet divided by its amplitude, and zero where it is missing.
        present: 1 where it is not missing, and else 0.
    """
    if (kernel := _line_kernel(detail)) is None:
        return detail
    # Bright edges would be smeared along the stripes.
    limit = 5 * np.median(np.abs(detail[::4, ::4][present[::4, ::4] > 0]))
    lines = cv2.filter2D(np.clip(detail, -limit, limit), -1, kernel, borderType=cv2.BORDER_CONSTANT)
    weights = kernel**2 / np.sum(kernel**2)
    covered = cv2.filter2D(present, -1, weights, borderType=cv2.BORDER_CONSTANT)
    left = (detail - lines / np.maximum(covered, 1 / 4)) * present
    # The ground is smeared too. Faint ground beside strong ground would then match where that does, and is left out.
    squares = np.minimum(left * left, limit**2)
    smeared = cv2.filter2D(squares, -1, kernel**2, borderType=cv2.BORDER_CONSTANT)
    return left * (cv2.blur(squares, (_SIDE // 4,) * 2) > 2 * smeared)


def _line_kernel(detail: np.ndarray) -> np.ndarray | None:
    """The kernel that passes the lines alone."""
    if min(detail.shape) < 3 * _SIDE:  # one piece of ground in the middle would reach into every patch
        return None
    tops, lefts = (_corners(side) for side in detail.shape)
    patches = np.array([detail[top : top + _SIDE, left : left + _SIDE] for top in tops for left in lefts])
    is_filled = np.count_nonzero(patches[:, ::4, ::4], (1, 2)) > (_SIDE // 4) ** 2 / 2
    if is_filled.sum() < 9:
        return None
    spectra = fft.rfft2(patches[is_filled] * _TAPER)
    powers = spectra.real**2 + spectra.imag**2
    sample = powers[:, ::2, ::3].reshape(len(powers), -1)
    usual = np.partition(sample, sample.shape[1] // 2)[:, sample.shape[1] // 2] + np.float32(1e-30)
    # Stripes show in every row and column of patches. A field of dunes does not, and is ground.
    places = np.divmod(np.flatnonzero(is_filled), len(lefts))
    runs = np.concatenate([place == np.arange(_MOST_ACROSS)[:, None] for place in places]).astype(np.float32)
    runs = runs[runs.sum(1) > 2]
    half = np.tensordot(runs / runs.sum(1, keepdims=True) / usual, powers, 1).min(0)
    power = np.hstack([half, np.roll(half[::-1], 1, 0)[:, -2:0:-1]])
    # A line is two or three frequencies wide, so the lowest of the medians nearby is the power without it.
    wrapped = np.pad(power, 4, "wrap").astype(np.float32)
    beside = cv2.erode(cv2.blur(cv2.medianBlur(wrapped, 5), (3, 3)), np.ones((3, 3), np.uint8))
    is_line = wrapped > _STANDS_OUT * np.maximum(beside, beside.mean() / 4)
    if not np.sum(power * is_line[4:-4, 4:-4]) > _LEAST_SHARE * power.sum():
        return None
    passed = cv2.dilate(is_line.view(np.uint8), cv2.getStructuringElement(cv2.MORPH_CROSS, (3, 3)))[4:-4, 4:-4]
    window = np.sqrt(np.hanning(_SIDE + 1)[1:-1])
    return (fft.fftshift(fft.ifft2(passed).real)[1:, 1:] * np.outer(window, window)).astype(np.float32)


def _corners(side: int) -> np.ndarray:
    """Of patches along one axis. They overlap by half at most."""
    count = min(2 * side // _SIDE - 1, _MOST_ACROSS)
    return np.linspace(0, side - _SIDE, count).astype(int)
