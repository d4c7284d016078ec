"""The report's pictures, as data URLs."""

from __future__ import annotations

import base64
import math

import cv2
import numpy as np

from fbmreg.geometry import Box, Transform, centres
from fbmreg.image import Image, View, sample, stretch

_OVERVIEW_SIDE = 1000
_SQUARES = 6  # a side


def overview(image: Image, part: Box) -> str:
    values = View(image, part, math.ceil(max(part.shape) / _OVERVIEW_SIDE)).loaded().values
    return _encode(_grey(values))


def chequerboard(reference: Image, moving: Image, to_moving: Transform, crop: Box) -> str:
    """Squares of the reference and of the moving image in turn. Misregistration breaks lines at their edges."""
    theirs, ours = _grey(reference.read(crop)), _grey(sample(moving, to_moving(centres(crop))))
    rows, cols = np.indices(crop.shape) // math.ceil(max(crop.shape) / _SQUARES)
    return _encode(np.where((rows + cols) % 2, ours, theirs))


def _grey(values: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(values), stretch(values), np.uint8(255))


def _encode(picture: np.ndarray) -> str:
    encoded = cv2.imencode(".jpg", picture, [cv2.IMWRITE_JPEG_QUALITY, 88])[1]
    return "data:image/jpeg;base64," + base64.b64encode(encoded.tobytes()).decode()
