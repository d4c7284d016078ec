"""The report's pictures, as data URLs."""

import base64
import math

import cv2
import numpy as np

from fbmreg.geometry.image import Image, LoadedView, View, stretch
from fbmreg.geometry.pixels import Box

_OVERVIEW_SIDE = 900
_SQUARE_PX = 32
_MISSING = 235


def overview(image: Image, part: Box) -> LoadedView:
    factor = min(math.ceil(max(part.shape) / _OVERVIEW_SIDE), min(part.shape))
    return View(image, part, factor).for_display()


def grey(values: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(values), stretch(values), np.uint8(_MISSING))


def chequerboard(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Squares of each in turn. Misregistration breaks lines at their edges."""
    rows, cols = np.indices(first.shape) // _SQUARE_PX
    return np.where((rows + cols) % 2, second, first)


def coloured(shares: np.ndarray) -> np.ndarray:
    """0 to 1 on a scale that also reads in grey; white where missing."""
    picture = cv2.applyColorMap((255 * np.nan_to_num(shares).clip(0, 1)).astype(np.uint8), cv2.COLORMAP_VIRIDIS)
    return np.where(np.isfinite(shares)[..., None], picture, np.uint8(255))


def as_url(picture: np.ndarray, *, exact: bool = False) -> str:
    kind, options = ("png", []) if exact else ("jpeg", [cv2.IMWRITE_JPEG_QUALITY, 82])
    encoded = cv2.imencode(f".{kind}", picture, options)[1].tobytes()
    return f"data:image/{kind};base64,{base64.b64encode(encoded).decode()}"
