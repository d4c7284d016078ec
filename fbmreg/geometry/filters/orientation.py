"""The direction of the gradient, which two images of one place share when their brightness does not.

The direction itself agrees, or is opposite everywhere, between like images. Its double angle agrees even where
some edges change sign and others do not, as between red and near infrared.
"""

from collections.abc import Iterator

import cv2
import numpy as np
from scipy import fft

from fbmreg.geometry.image import shrunk

SINGLE_WEIGHT = 0.7  # between unlike sensors, of the direction itself against its double angle
_LEAST_EDGES = 0.3
# Standard deviations of Gaussians: how far apart two sensors put one edge, and what an edge is compared with.
_EDGE_PX, _CONTRAST_PX, _SURROUND_PX = 0.7, 3.0, 4.0


def orientation(values: np.ndarray, detail_px: int | None = None, pooled: int = 1) -> np.ndarray:
    """(cos θ, sin θ, cos 2θ, sin 2θ), shaped (4, rows, cols). Zero where the image is flat or missing.

    With `detail_px`, only what varies within that many pixels is kept. The broad slopes of cloud drop out.
    With `pooled`, so many pixels a side are averaged into each cell of the result.
    """
    across, down = (cv2.Sobel(values, cv2.CV_32F, *order, ksize=3) for order in ((1, 0), (0, 1)))
    length = np.sqrt(across * across + down * down)
    valid = length > 0
    if not valid.any():
        return np.zeros((4, *(side // pooled for side in values.shape)), np.float32)
    if (some := length[::2, ::2][valid[::2, ::2]]).size:
        length += 0.2 * np.partition(some, some.size // 2)[some.size // 2]  # the median, sooner
    cos, sin = (np.divide(part, length, where=valid, out=np.zeros_like(part)) for part in (across, down))
    parts = [cos, sin, cos * cos - sin * sin, 2 * cos * sin, valid.astype(np.float32)]
    if pooled > 1:
        rows, cols = (side // pooled * pooled for side in values.shape)
        parts = [shrunk(each[:rows, :cols], pooled) for each in parts]
    channels, weights = np.array(parts[:4]), parts[4]
    if detail_px:
        means = np.array([cv2.blur(each, (detail_px // pooled,) * 2) for each in parts])
        return channels - means[:4] / np.maximum(means[4], 1e-3) * weights
    # Anisotropy that runs through the whole window agrees at every shift, and says nothing of which is right.
    return channels - channels.sum((1, 2), keepdims=True) / max(weights.sum(), 1e-3) * weights


def edge_orientation(values: np.ndarray) -> np.ndarray:
    """As `orientation`, for unlike sensors: an edge counts by how far it stands out from the pixels around it."""
    across, down = (cv2.Sobel(values, cv2.CV_32F, *order, ksize=3) for order in ((1, 0), (0, 1)))
    valid = np.hypot(across, down) > 0
    across, down = np.where(valid, across, 0), np.where(valid, down, 0)
    length = np.hypot(across, down) + np.float32(1e-20)
    cos, sin = across / length, down / length
    weights = length / (cv2.GaussianBlur(length, (0, 0), _CONTRAST_PX) + 0.3 * length.mean())
    channels = np.dstack([SINGLE_WEIGHT * cos, SINGLE_WEIGHT * sin, cos * cos - sin * sin, 2 * cos * sin])
    channels = cv2.GaussianBlur(channels * weights[..., None], (0, 0), _EDGE_PX)
    channels = (channels - cv2.GaussianBlur(channels, (0, 0), _SURROUND_PX)) * valid[..., None]
    return np.ascontiguousarray(np.moveaxis(channels, 2, 0))


def has_edges(channels: np.ndarray) -> bool:
    """Whether enough of an orientation is neither flat nor missing for it to be searched for."""
    return bool(np.count_nonzero(channels[0]) >= _LEAST_EDGES * channels[0].size)


def agreement(single: np.ndarray, double: np.ndarray) -> np.ndarray:
    """One score from the correlations of the direction, of either sign, and of its double angle."""
    scores = np.maximum(double, 0)
    scores *= scores
    scores += np.square(single)
    return np.sqrt(scores, out=scores)


def correlations(around: np.ndarray, patch: np.ndarray) -> np.ndarray:
    """Those of the direction and of its double angle, at every shift of a patch within a larger orientation."""
    parts = [cv2.matchTemplate(theirs, ours, cv2.TM_CCORR) for theirs, ours in zip(around, patch, strict=True)]
    return _by_angle(np.array(parts))


def spectra(channels: np.ndarray, size: tuple[int, ...]) -> np.ndarray:
    """Padded with zeros to `size`. Axis by axis, so that the empty rows cost nothing."""
    return fft.fft(fft.rfft(channels, size[1]), size[0], axis=-2, overwrite_x=True)


def agreements(window: np.ndarray, tile: np.ndarray, size: tuple[int, ...]) -> Iterator[np.ndarray]:
    """From the spectra of two orientations, the tile's score at every shift: as it is, and rotated by 180°.

    The index is where the tile's first pixel lies, which the rotation makes its last. It wraps round at `size`.
    """
    for each in (tile.conj(), tile):
        # Axis by axis, or SciPy would copy the spectrum first.
        yield agreement(*fft.irfft(fft.ifft(_by_angle(window * each), axis=-2, overwrite_x=True), size[1]))


def _by_angle(channels: np.ndarray) -> np.ndarray:
    """The sums for the direction and for its double angle. One channel alone counts as a direction."""
    return channels[::2] + channels[1::2] if len(channels) > 1 else np.array([channels[0], 0 * channels[0]])
