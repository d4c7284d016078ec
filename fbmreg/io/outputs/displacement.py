"""`displacement.tif`."""

import math
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from fbmreg._runtime.workers import Workers
from fbmreg.geometry.pixels import Box
from fbmreg.io.outputs import geotiff
from fbmreg.io.raster.datasets import window_of
from fbmreg.tracking.cells import Cells
from fbmreg.tracking.errors import CellStatus


def write_displacement(
    path: Path, cells: Cells, tags: Mapping[str, str], options: Mapping[str, str], workers: Workers
) -> float:
    """Returns the length of the largest displacement in it, or 0 if it has none."""
    largest = 0.0
    whole, units = cells.box, cells.units
    boxes, grid = list(whole.tiles(256, 256)), cells.reference.overlay(whole, cells.step)
    with geotiff.create(path, grid, len(units), "float32", math.nan, options, workers.count) as target:
        target.descriptions, target.units = list(units), list(units.values())
        target.update_tags(**tags)
        meanings = {f"VALUE_{each.value}": each.name.lower() for each in CellStatus}
        target.update_tags(1 + list(units).index("status"), **meanings)
        for box, values in zip(boxes, workers.map("Writing", cells.bands, boxes), strict=True):
            rows, cols = box.slices_in(whole)
            target.write(values, window=window_of(Box(cols.start, rows.start, cols.stop, rows.stop)))
            largest = np.fmax.reduce(np.hypot(*values[:2]), None, initial=largest)
    return float(largest)
