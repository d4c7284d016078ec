"""A raster whose pixels come from a function, as GDAL cannot read them, or not in the order that we want."""

from collections.abc import Callable, Sequence

import cv2
import numpy as np
import rasterio

from fbmreg.geometry.pixels import Box
from fbmreg.io.raster.datasets import Raster

Read = Callable[[Sequence[int], Box], np.ndarray]  # from indices and a box to (bands, rows, cols), in any layout


class Cube(Raster):
    """`description` is a dataset with its grid and its bands, and with no pixels."""

    def __init__(self, path: str, description: rasterio.DatasetReader, read: Read, is_interleaved: bool = True) -> None:
        super().__init__(path, description)
        self._read = read
        self._is_interleaved = is_interleaved

    @property
    def is_interleaved(self) -> bool:
        return self._is_interleaved

    def thinned(self, band: int, box: Box | None = None, shape: tuple[int, ...] | None = None) -> np.ndarray:
        box = box or self.part
        rows, cols = (
            ((np.arange(count) + 0.5) * side / count).astype(int)
            for side, count in zip(box.shape, shape or self.thinned_shape(box), strict=True)
        )
        return np.asarray(self.read([band], box)[0][0][np.ix_(rows, cols)])

    def _pixels(self, bands: Sequence[int], box: Box) -> np.ndarray:
        return self._read(bands, box)

    def _in_order(self, values: np.ndarray) -> np.ndarray:
        by_pixel = np.moveaxis(values, 0, -1)
        if len(values) > 1 and by_pixel.flags.c_contiguous and values.dtype in (np.float32, np.uint16, np.int16):
            return cv2.transpose(by_pixel.reshape(-1, len(values))).reshape(values.shape)  # much sooner than NumPy
        return np.ascontiguousarray(values)
