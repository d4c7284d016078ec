"""The report's pictures, as data URLs."""

import base64
import math

import cv2
import numpy as np

from fbmreg.geometry.image import Image, LoadedView, View, stretch
from fbmreg.reporting.frames import MapFrame

_OVERVIEW_SIDE = 900
_SQUARE_PX = 32
_MISSING, _NO_VALUE = 235, 190
_DIVERGING = (172, 255, 43), (102, 255, 24), (33, 255, 178)  # blue, green and red, each at −1, 0 and 1


def overview(image: Image, frame: MapFrame) -> LoadedView:
    factor = min(math.ceil(frame.side / _OVERVIEW_SIDE), *frame.box.shape)
    return View(image, frame.box, factor).for_display()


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


def diverging(shares: np.ndarray) -> np.ndarray:
    """−1 to 1, from blue through white to red; grey where missing."""
    ramp = np.array([np.interp(np.arange(256), [0, 127.5, 255], each) for each in _DIVERGING], np.uint8).T
    picture = ramp.take((127.5 + 127.5 * np.nan_to_num(shares).clip(-1, 1)).astype(np.uint8), 0)
    return np.where(np.isfinite(shares)[..., None], picture, np.uint8(_NO_VALUE))


def as_url(picture: np.ndarray, *, exact: bool = False) -> str:
    kind, options = ("png", []) if exact else ("jpeg", [cv2.IMWRITE_JPEG_QUALITY, 82])
    encoded = cv2.imencode(f".{kind}", picture, options)[1].tobytes()
    return f"data:image/{kind};base64,{base64.b64encode(encoded).decode()}"
