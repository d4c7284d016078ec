"""Every band of a raster as an image to match. Of a cube, only some windows are read, all bands together."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fbmreg.geometry.image import Image
from fbmreg.geometry.pixels import Box
from fbmreg.io.raster.band import Band
from fbmreg.scenes.scene import Scene

MOST_WHOLE_BANDS = 24  # up to which each band can be read anywhere


@dataclass(frozen=True)
class Windows:
    """An image that is missing outside some boxes."""

    box: Box
    boxes: np.ndarray  # (n, 4)
    values: Sequence[np.ndarray]

    def read(self, box: Box) -> np.ndarray:
        result = np.full(box.shape, np.nan, np.float32)
        for number in np.flatnonzero(((self.boxes[:, :2] < box[2:]) & (self.boxes[:, 2:] > box[:2])).all(1)).tolist():
            own = Box(*self.boxes[number].tolist())
            shared = own.within(box)
            result[shared.slices_in(box)] = self.values[number][shared.slices_in(own)]
        return result


def band_images(scene: Scene, indices: Sequence[int], boxes: Sequence[Box], nodata: float | None) -> list[Image]:
    """The bands with these indices in the scene's raster. They hold data at least in the boxes."""
    raster = scene.raster
    if len(indices) <= MOST_WHOLE_BANDS:
        return [Band.for_matching(raster, index, nodata) for index in indices]
    boxes = [box.within(raster.grid.box) for box in boxes]
    reading = scene.unmasked.reading
    windows = []
    for box in boxes:
        values, valid = raster.read(indices, box, reading.fill)
        window = np.where(valid, (values - reading.offset) * reading.gain, math.nan).astype(np.float32)
        if scene.is_striped:  # the stripes of neighbouring bands are alike, and would hold them together
            along_track = 2 if scene.source.has_detectors_in_rows else 1
            with warnings.catch_warnings(action="ignore"):
                window += np.nanmean(window, (1, 2), keepdims=True) - np.nanmean(window, along_track, keepdims=True)
        windows.append(window)
    return [Windows(raster.grid.box, np.array(boxes), [each[k] for each in windows]) for k in range(len(indices))]
