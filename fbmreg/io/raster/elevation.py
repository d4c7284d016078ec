"""Elevation models: files, tiles or folders in any CRS, brought onto the pixels of the map-projected image."""

import math
from collections.abc import Iterable, Sequence
from pathlib import Path

import cv2
import numpy as np
from pyproj.exceptions import ProjError

from fbmreg.errors import InputError
from fbmreg.geometry import resampling
from fbmreg.geometry.grid import Grid, carry
from fbmreg.geometry.pixels import Box, Transform, along, to_index
from fbmreg.geometry.transforms import at_centres, pixel_size
from fbmreg.io.raster.datasets import Raster, open_raster

_SUFFIXES = {".tif", ".tiff", ".hgt", ".dt1", ".dt2", ".img", ".bil", ".dem", ".vrt", ".jp2"}
_NOT_HEIGHTS = ("_num", "_edm", "_flm", "_hem", "_wbm")  # layers that come with ASTER and Copernicus tiles
_EARTHLY_M = (-500, 9000)  # anything else is a void, tagged or not
_WINDOW = 512


def dem_files(paths: Iterable[str]) -> list[str]:
    files = []
    for path in paths:
        if not Path(path).is_dir():
            files.append(path)
            continue
        inside = (each for each in sorted(Path(path).rglob("*")) if each.suffix.lower() in _SUFFIXES)
        tiles = [str(each) for each in inside if not each.stem.lower().endswith(_NOT_HEIGHTS) and each.name[0] != "."]
        if not tiles:
            raise InputError(f"{path}: holds no elevation tiles (.tif, .hgt and the like); unpack them there")
        files += tiles
    return files


def tiles_over(files: Sequence[str], grid: Grid, region: Box) -> dict[str, float]:
    """The files that reach the region, and the size of each one's pixel in pixels of the grid."""
    found = {}
    for path in files:
        with open_raster(path) as raster:
            to_tile = _onto(raster, grid)
            if Box.around(to_tile(region.lattice(17))).within(raster.grid.box).area:
                found[path] = 1 / pixel_size(to_tile, region.middle)
    return found


def read_heights(files: Sequence[str], grid: Grid, region: Box, step: float) -> np.ndarray:
    """Metres at every `step` pixels of the region; NaN where no file has any. The first file that has one wins."""
    heights = np.full([math.ceil(side / step) for side in region.shape], np.nan, np.float32)
    for path in files:
        with open_raster(path) as raster:
            to_tile = _onto(raster, grid)

            def from_cells(cells: np.ndarray, to_tile: Transform = to_tile) -> np.ndarray:
                return to_tile(cells * step + along(region.corner, cells))

            stretch = max(pixel_size(from_cells, Box.of(heights.shape).middle), 1)
            side = max(int(_WINDOW / max(stretch / 4, 1)), 8)
            for box in Box.of(heights.shape).tiles(side, side):
                part = heights[box.slices_in(Box.of(heights.shape))]
                np.copyto(part, _sample(raster, at_centres(from_cells, box, 32), stretch), where=np.isnan(part))
    return heights


def fill_voids(heights: np.ndarray) -> np.ndarray:
    """From ever coarser means of the heights around, so that a void gets a smooth surface."""
    void = np.isnan(heights)
    if not void.any() or void.all():
        return np.nan_to_num(heights)
    size = (-(-heights.shape[1] // 2), -(-heights.shape[0] // 2))
    summed = cv2.resize(np.nan_to_num(heights), size, interpolation=cv2.INTER_AREA)
    share = cv2.resize((~void).astype(np.float32), size, interpolation=cv2.INTER_AREA)
    coarser = fill_voids(summed / np.where(share > 0, share, np.nan))
    return np.where(void, cv2.resize(coarser, heights.shape[::-1], interpolation=cv2.INTER_LINEAR), heights)


def _onto(raster: Raster, grid: Grid) -> Transform:
    if not raster.grid.is_placed or raster.grid.crs is None:
        raise InputError(f"{raster.path}: a DEM needs georeferencing and a CRS; give it both")

    def to_tile(points: np.ndarray) -> np.ndarray:
        try:
            return carry(points, grid, raster.grid)
        except ProjError:
            raise InputError(f"{raster.path}: its CRS cannot be converted to the images'; reproject it") from None

    return to_tile


def _sample(raster: Raster, positions: np.ndarray, stretch: float) -> np.ndarray:
    stretch = round(stretch, 1) if stretch > 1.5 else 1.0
    window = Box.around(positions, resampling.margin("cubic", stretch) + 1).within(raster.grid.box)
    if not window.area:
        return np.full(positions.shape[1:], np.nan, np.float32)
    dataset = raster.dataset
    values, valid = raster.read([1], window, [] if dataset.nodata is None else [dataset.nodata])
    with np.errstate(over="ignore", invalid="ignore"):
        metres = (values.astype(float) * dataset.scales[0] + dataset.offsets[0]).astype(np.float32)
    valid &= (metres > _EARTHLY_M[0]) & (metres < _EARTHLY_M[1])
    metres, valid = resampling.resample(metres, valid, to_index(positions, window), "cubic", stretch)
    return np.where(valid[0], metres[0], np.nan)
