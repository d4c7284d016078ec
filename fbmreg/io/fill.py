"""What a raster's values mean for resampling: whether they are classes, and which is an untagged fill."""

from __future__ import annotations

import numpy as np
from rasterio.enums import ColorInterp

from fbmreg.geometry import Box
from fbmreg.io.rasters import USUAL_FILL, Raster

_MOST_CLASSES = 24
_FILL_RUN = 16  # pixels in a row along the border


def holds_classes(raster: Raster) -> bool:
    """A colour table, or one band of whole numbers with few distinct values that come in patches."""
    dataset = raster.dataset
    if dataset.colorinterp[0] == ColorInterp.palette:
        return True
    if dataset.count > 1 or np.dtype(dataset.dtypes[0]).kind == "f":
        return False
    values = raster.samples(1)
    distinct = np.unique(values).size
    if distinct < 2:
        # Windows that all fell on fill say nothing, so look at the whole, thinned.
        values = dataset.read(1, out_shape=(min(dataset.height, 1024), min(dataset.width, 1024))).ravel()
        distinct = np.unique(values).size
    return distinct <= 3 or (distinct <= _MOST_CLASSES and bool(np.mean(values[1:] == values[:-1]) > 0.6))


def untagged_fill(raster: Raster) -> float | None:
    """A usual fill value that runs along the border of the first band that is not empty."""
    band = next((band for band in raster.dataset.indexes if not raster.is_blank(band)), 1)
    _, _, width, height = raster.grid.box
    edges = (
        Box(0, 0, width, 1),
        Box(0, height - 1, width, height),
        Box(0, 0, 1, height),
        Box(width - 1, 0, width, height),
    )
    for edge in edges:
        values = raster.read([band], edge)[0].ravel()
        for fill in USUAL_FILL[::-1]:
            if np.convolve(values == np.int64(fill), np.ones(_FILL_RUN), "same").max() >= _FILL_RUN:
                return fill
    return None
