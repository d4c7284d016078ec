"""Overviews from the resolution levels of JPEG 2000, which decode in a small part of the time of the whole."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import cv2
import numpy as np

from fbmreg.geometry.image import ArrayImage, View, sample
from fbmreg.geometry.pixels import Box, centres
from fbmreg.io.raster.band import Band
from fbmreg.io.raster.masks import Masked

_LEVELS = (16, 8, 4, 2)
_RINGING = 5  # pixels of a level, across which the wavelet mixes fill with data


def has_levels(band: Band) -> bool:
    """Another format's overviews may be stale, or made by any method, so only these are trusted."""
    raster = band.raster
    files = [name.lower() for name in raster.dataset.files if not name.startswith("/vsimem/")]
    is_jpeg_2000 = any(name.endswith(".jp2") for name in files) and not any(name.endswith(".ovr") for name in files)
    return is_jpeg_2000 and not raster.is_masked and band.reading.greys is None


def from_levels(band: Band, masks: Sequence[Masked], view: View) -> np.ndarray | None:
    """A view of a band under its masks, good enough to search on. None if the view is too fine for any level."""
    level = next((each for each in _LEVELS if 2 * each <= view.factor), None)
    part = view.part.within(band.raster.part)
    if level is None or min(part.shape) < _RINGING * view.factor:
        return None
    box = Box(*(-(-side // level) for side in part[:2]), *(side // level for side in part[2:]))
    values = band.thinned(Box(*(side * level for side in box)), box.shape)
    values[cv2.dilate(np.isnan(values).astype(np.uint8), np.ones((_RINGING,) * 2, np.uint8)) > 0] = np.nan
    # A level's pixel is centred on the first of the pixels that it stands for, and not on their middle.
    positions = (view.to_image(centres(view.box)) - 0.5) / level + 0.5 - box.corner[:, None, None]
    result = sample(ArrayImage(cv2.GaussianBlur(values, (0, 0), view.factor / level / 4)), positions)
    for mask in masks:
        result += View(replace(mask, image=_Zeros(band.box)), view.part, view.factor).read(view.box)
    return result


@dataclass(frozen=True)
class _Zeros:
    box: Box

    def read(self, box: Box) -> np.ndarray:
        return np.zeros(box.shape, np.float32)
