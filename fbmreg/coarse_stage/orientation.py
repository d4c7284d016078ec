"""The direction of the gradient, which two images of one place share when their brightness does not.

The direction itself agrees, or is opposite everywhere, between like images. Its double angle agrees even where
some edges change sign and others do not, as between red and near infrared.
"""

from __future__ import annotations

from collections.abc import Iterator

import cv2
import numpy as np
from scipy import fft


def orientation(values: np.ndarray, detail_px: int | None = None) -> np.ndarray:
    """(cos θ, sin θ, cos 2θ, sin 2θ), shaped (4, rows, cols). Zero where the image is flat or missing.

    With `detail_px`, only what varies within that many pixels is kept. The broad slopes of cloud drop out.
    """
    across, down = (cv2.Sobel(values, cv2.CV_32F, *order, ksize=3) for order in ((1, 0), (0, 1)))
    length = np.sqrt(across * across + down * down)
    valid = length > 0
    if not valid.any():
        return np.zeros((4, *values.shape), np.float32)
    if (some := length[::2, ::2][valid[::2, ::2]]).size:
        length += 0.2 * np.partition(some, some.size // 2)[some.size // 2]  # the median, sooner
    cos, sin = (np.divide(part, length, where=valid, out=np.zeros_like(part)) for part in (across, down))
    channels = np.array([cos, sin, cos * cos - sin * sin, 2 * cos * sin])
    if detail_px:
        means = np.array([cv2.blur(each, (detail_px, detail_px)) for each in (*channels, valid.astype(np.float32))])
        return (channels - means[:4] / np.maximum(means[4], 1e-3)) * valid
    # Anisotropy that runs through the whole window agrees at every shift, and says nothing of which is right.
    return channels - channels.sum((1, 2), keepdims=True) / np.float32(valid.sum()) * valid


def agreement(single: np.ndarray, double: np.ndarray) -> np.ndarray:
    """One score from the correlations of the direction, of either sign, and of its double angle."""
    return np.sqrt(np.square(single) + np.square(np.maximum(double, 0)))


def spectra(channels: np.ndarray, size: tuple[int, ...]) -> np.ndarray:
    """Padded with zeros to `size`. Axis by axis, so that the empty rows cost nothing."""
    return fft.fft(fft.rfft(channels, size[1]), size[0], axis=-2, overwrite_x=True)


def agreements(window: np.ndarray, tile: np.ndarray, size: tuple[int, ...]) -> Iterator[np.ndarray]:
    """From the spectra of two orientations, the tile's score at every shift: as it is, and rotated by 180°.

    The index is where the tile's first pixel lies, which the rotation makes its last. It wraps round at `size`.
    """
    for products in (window * tile.conj(), window * tile):
        yield agreement(*fft.irfft2(products[::2] + products[1::2], size, overwrite_x=True))
