"""Masks that are polygons."""

from __future__ import annotations

import logging
import math
from dataclasses import dataclass

import numpy as np
from pyproj import CRS
from pyproj.exceptions import CRSError, ProjError
from rasterio import Affine
from rasterio.features import rasterize

from fbmreg.errors import InputError
from fbmreg.geometry.grid import Grid, reproject
from fbmreg.geometry.pixels import Box
from fbmreg.geometry.transforms import pixel_size
from fbmreg.io.raster.vectors import Polygon, read_polygons
from fbmreg.records.text import printable

_log = logging.getLogger(__name__)

_THINNED_SIDE = 1024
_SWAY_PX = 64  # that a swath may lie outside its polynomial
_FINER = 3  # pixels of the drawing to one of the image


@dataclass(frozen=True)
class Polygons:
    """A `Mask` that is drawn on demand, in the polygons' own CRS: that is where their edges are straight."""

    path: str
    grid: Grid
    shapes: list[Polygon]  # in pixels of the grid
    bounds: np.ndarray  # of each: left, top, right, bottom

    @classmethod
    def over(cls, path: str, image: Grid) -> Polygons:
        shapes, stated = read_polygons(path)
        try:
            grid = _canvas(image, _crs_of(shapes, stated, image))
        except (CRSError, ProjError, ValueError):
            raise InputError(f"{path}: its CRS cannot be converted to the image's; reproject it") from None
        if grid.crs and CRS(grid.crs).is_geographic:  # the image's longitudes may run past ±180°
            shapes = [[ring + np.array([[wrap], [0]]) for ring in shape] for shape in shapes for wrap in (-360, 0, 360)]
        to_pixels = grid.to_map().inverse
        placed = [[to_pixels(ring) for ring in shape] for shape in shapes]
        placed = [shape for shape in placed if Box.around(shape[0]).within(grid.box).area]
        if shapes and not placed:
            message = "%s: none of its polygons lies on the image, so it marks nothing; check its CRS"
            _log.warning(message, printable(path))
        return cls(path, grid, placed, np.reshape([[*shape[0].min(1), *shape[0].max(1)] for shape in placed], (-1, 4)))

    def marked(self, box: Box) -> np.ndarray:
        return self._drawn(box, box.shape)

    def thinned(self, box: Box) -> np.ndarray:
        return self._drawn(box, (min(box.shape[0], _THINNED_SIDE), min(box.shape[1], _THINNED_SIDE)))

    def _drawn(self, box: Box, shape: tuple[int, int]) -> np.ndarray:
        near = np.flatnonzero((self.bounds[:, :2] < box[2:]).all(1) & (self.bounds[:, 2:] > box[:2]).all(1))
        if not near.size:
            return np.zeros(shape, bool)
        shapes = [{"type": "Polygon", "coordinates": [ring.T.tolist() for ring in self.shapes[each]]} for each in near]
        transform = Affine(box.shape[1] / shape[1], 0, box.left, 0, box.shape[0] / shape[0], box.top)
        return rasterize(shapes, shape, transform=transform, dtype="uint8") > 0


def _crs_of(shapes: list[Polygon], stated: str | None, image: Grid) -> str | None:
    """The standard says longitude and latitude, but programs also write projected coordinates without saying so."""
    if image.crs is None or CRS(image.crs).geodetic_crs is None:
        return image.crs
    in_degrees = all((np.abs(ring).max(1) <= (360, 90)).all() for shape in shapes for ring in shape)
    if stated in (None, "EPSG:4326", "EPSG:4979"):  # which GDAL gives to any GeoJSON that names none
        return "EPSG:4326" if in_degrees else image.crs
    return stated


def _canvas(image: Grid, crs: str | None) -> Grid:
    """A grid in `crs` that covers the image."""
    if not image.is_placed:
        return image
    blank = Grid(width=1, height=1, crs=crs)
    near = reproject(image.to_map()(image.box.middle), image.crs, crs)[0]

    def carried(points: np.ndarray) -> np.ndarray:
        x, y = reproject(image.to_map()(points), image.crs, crs)
        return np.array([blank.unwrapped(x, near), y])

    pixel = pixel_size(carried, image.box.middle) / _FINER
    if not 0 < pixel < math.inf:
        raise ValueError("the image lies outside the CRS")
    box = Box.around(image.box.grown(_SWAY_PX * bool(image.swath)).traced(carried, 17) / pixel, 8)
    transform = (pixel, 0, box.left * pixel, 0, pixel, box.top * pixel)
    return Grid(width=box.shape[1], height=box.shape[0], crs=crs, transform=transform)
