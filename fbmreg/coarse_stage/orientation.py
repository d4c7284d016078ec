"""The direction of the gradient, which two images of one place share when their brightness does not.

The direction itself agrees, or is opposite everywhere, between like images. Its double angle agrees even where
some edges change sign and others do not, as between red and near infrared.
"""

from __future__ import annotations

import cv2
import numpy as np


def orientation(values: np.ndarray) -> np.ndarray:
    """(cos θ, sin θ, cos 2θ, sin 2θ), shaped (4, rows, cols). Zero where the image is flat or missing."""
    across, down = (cv2.Sobel(values, cv2.CV_32F, *order, ksize=3) for order in ((1, 0), (0, 1)))
    length = np.hypot(across, down)
    valid = length > 0
    if not valid.any():
        return np.zeros((4, *values.shape), np.float32)
    length += 0.2 * np.median(length[::2, ::2][valid[::2, ::2]]) if valid[::2, ::2].any() else 0
    cos, sin = (np.divide(part, length, where=valid, out=np.zeros_like(part)) for part in (across, down))
    channels = np.array([cos, sin, cos * cos - sin * sin, 2 * cos * sin])
    # A grain that runs through the whole window agrees at every shift, and says nothing of which is right.
    return channels - channels.sum((1, 2), keepdims=True) / np.float32(valid.sum()) * valid


def agreement(single: np.ndarray, double: np.ndarray) -> np.ndarray:
    """One score from the correlations of the direction, of either sign, and of its double angle."""
    return np.hypot(single, np.maximum(double, 0))
