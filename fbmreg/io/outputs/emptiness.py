"""How a resampled GeoTIFF marks its empty pixels: by a nodata value, or else by a mask band."""

import zlib

import numpy as np
from rasterio.io import DatasetWriter

from fbmreg.geometry.pixels import Box
from fbmreg.io.raster.datasets import window_of


class Emptiness:
    """Takes note of each window of an output, as it is written.

    A nodata value that was only guessed may turn out to be a valid pixel's too. The output then gives it up for a mask
    band, so each window's mask is kept until that is known.
    """

    def __init__(self, target: DatasetWriter, is_guessed: bool) -> None:
        self._target = target
        self._is_guessed = is_guessed
        self._kept: list[tuple[Box, bytes]] = []

    def add(self, box: Box, is_filled: np.ndarray) -> None:
        """`is_filled` (rows, cols) says which pixels of the window have data."""
        if self._is_guessed:
            self._kept.append((box, zlib.compress(np.packbits(is_filled).tobytes(), 1)))
        elif self._target.nodata is None:
            self._target.write_mask(is_filled, window=window_of(box))

    def give_up_nodata(self) -> None:
        if self._is_guessed:
            self._is_guessed = False
            self._target.nodata = None
            for box, packed in self._kept:
                bits = np.unpackbits(np.frombuffer(zlib.decompress(packed), np.uint8), count=box.area)
                self.add(box, bits.reshape(box.shape) > 0)
