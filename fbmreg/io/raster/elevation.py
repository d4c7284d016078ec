"""Elevation models: files, tiles or folders in any CRS, brought onto the pixels of the map-projected image."""

import math
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np
from pyproj import CRS
from pyproj.exceptions import ProjError

from fbmreg.errors import InputError
from fbmreg.geometry.grid import Grid, carry
from fbmreg.geometry.pixels import Box, Transform, along, to_index
from fbmreg.geometry.transforms import at_centres, pixel_size
from fbmreg.geometry.voids import under_cliffs
from fbmreg.geometry.warping import resampling
from fbmreg.io.raster.datasets import Raster, equal_to, open_raster
from fbmreg.io.raster.values.kinds import metres_per_unit

_SUFFIXES = {".tif", ".tiff", ".hgt", ".dt1", ".dt2", ".img", ".bil", ".dem", ".vrt", ".jp2"}
_NOT_HEIGHTS = ("_num", "_edm", "_flm", "_hem", "_wbm")  # layers that come with ASTER and Copernicus tiles
_EARTHLY_M = (-500, 9000)  # anything else is a void, tagged or not
_SENTINELS = (-32768, -32767, -9999)  # which in centimetres would be within that
_UNIT_TAGS = ("units", "unit", "z_units", "vertical_units")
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


def unit_of(path: str) -> float:
    """Metres to a unit of a tile's heights: by its band's unit, or else by its vertical CRS. By default 1.

    Raises:
        InputError: The two disagree.
    """
    with open_raster(path, header_only=True) as raster:
        dataset, crs = raster.dataset, raster.grid.crs
        tags = {key.lower(): value for key, value in (dataset.tags() | dataset.tags(1)).items()}
        spellings = (dataset.units[0], *map(tags.get, _UNIT_TAGS))
    stated = next(filter(None, map(metres_per_unit, spellings)), None)
    axes = CRS(crs).axis_info if crs else []
    of_crs = next((axis.unit_conversion_factor for axis in axes if axis.direction == "up"), None)
    if stated and of_crs and not math.isclose(stated, of_crs, rel_tol=1e-3) and math.isclose(stated, 1):
        cause = "its band is in metres, and its vertical CRS is not"
        raise InputError(f"{path}: {cause}; correct the one that is wrong, as with gdal_edit")
    return round(stated or of_crs or 1.0, 9)


def read_heights(units: Mapping[str, float], grid: Grid, region: Box, step: float, dem_px: float) -> np.ndarray:
    """Metres at every `step` pixels of the region; NaN where no file has any. The first file that has one wins.

    Args:
        units: The files, with the metres to a unit of each one's heights.
        grid: Of the map-projected image.
        region: In its pixels.
        step: Between the heights, in those pixels.
        dem_px: The side of the DEM's own pixel, in those pixels.
    """
    heights = np.full([math.ceil(side / step) for side in region.shape], np.nan, np.float32)
    is_zero = np.zeros(heights.shape, bool)
    for path, unit in units.items():
        with open_raster(path) as raster:
            to_tile = _onto(raster, grid)

            def from_cells(cells: np.ndarray, to_tile: Transform = to_tile) -> np.ndarray:
                return to_tile(cells * step + along(region.corner, cells))

            stretch = max(pixel_size(from_cells, Box.of(heights.shape).middle), 1)
            side = max(int(_WINDOW / max(stretch / 4, 1)), 8)
            for box in Box.of(heights.shape).tiles(side, side):
                part = box.slices_in(Box.of(heights.shape))
                land, zeros = _sample(raster, unit, at_centres(from_cells, box, 32), stretch)
                np.copyto(heights[part], land, where=np.isnan(heights[part]))
                is_zero[part] |= zeros
    is_zero &= np.isnan(heights)
    heights[is_zero & ~under_cliffs(heights, is_zero, max(dem_px / step, 1))] = 0
    return heights


def _onto(raster: Raster, grid: Grid) -> Transform:
    if not raster.grid.is_placed or raster.grid.crs is None:
        raise InputError(f"{raster.path}: a DEM needs georeferencing and a CRS; give it both")

    def to_tile(points: np.ndarray) -> np.ndarray:
        try:
            return carry(points, grid, raster.grid)
        except ProjError:
            raise InputError(f"{raster.path}: its CRS cannot be converted to the images'; reproject it") from None

    return to_tile


def _sample(raster: Raster, unit: float, positions: np.ndarray, stretch: float) -> tuple[np.ndarray, np.ndarray | bool]:
    """Metres, with NaN in voids and where the tile holds exactly 0; and where it does, which may be either."""
    stretch = round(stretch, 1) if stretch > 1.5 else 1.0
    window = Box.around(positions, resampling.margin("cubic", stretch) + 1).within(raster.grid.box)
    if not window.area:
        return np.full(positions.shape[1:], np.nan, np.float32), False
    dataset, indices = raster.dataset, to_index(positions, window)
    values, valid = raster.read([1], window, [] if dataset.nodata is None else [dataset.nodata])
    with np.errstate(over="ignore", invalid="ignore"):
        metres = ((values.astype(float) * dataset.scales[0] + dataset.offsets[0]) * unit).astype(np.float32)
    valid &= (metres > _EARTHLY_M[0]) & (metres < _EARTHLY_M[1]) & ~equal_to(values, _SENTINELS)
    zeros = valid & (metres == 0)
    is_zero = zeros.any() and resampling.resample(zeros, zeros, indices, "nearest")[1][0]
    metres, valid = resampling.resample(metres, valid & ~zeros, indices, "cubic", stretch)
    return np.where(valid[0], metres[0], np.nan), is_zero
