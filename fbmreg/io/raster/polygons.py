"""Masks that are polygons in a GeoJSON file."""

from __future__ import annotations

import logging
import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from pyproj import CRS
from pyproj.exceptions import CRSError, ProjError
from rasterio import Affine
from rasterio.features import rasterize

from fbmreg.errors import InputError
from fbmreg.geometry.grid import Grid, reproject
from fbmreg.geometry.pixels import Box
from fbmreg.geometry.transforms import pixel_size
from fbmreg.io.limits import MOST_LIST_BYTES
from fbmreg.io.text import read_json

_log = logging.getLogger(__name__)

_FINER = 3  # pixels of the drawing to one of the image
_REMEDY = "give GeoJSON of polygons"

Polygon = list[np.ndarray]  # rings shaped (2, points), the outer one first


def is_geojson(path: str) -> bool:
    return path.lower().endswith((".geojson", ".json"))


@dataclass(frozen=True)
class Polygons:
    """A `Mask` that is drawn on demand, in the polygons' own CRS: that is where their edges are straight."""

    path: str
    grid: Grid
    shapes: list[Polygon]  # in pixels of the grid
    bounds: np.ndarray  # of each: left, top, right, bottom

    @classmethod
    def over(cls, path: str, image: Grid) -> Polygons:
        shapes, stated = _read(Path(path))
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
            _log.warning("%s: none of its polygons lies on the image, so it masks nothing; check its CRS", path)
        return cls(path, grid, placed, np.reshape([[*shape[0].min(1), *shape[0].max(1)] for shape in placed], (-1, 4)))

    def flagged(self, box: Box) -> np.ndarray:
        near = np.flatnonzero((self.bounds[:, :2] < box[2:]).all(1) & (self.bounds[:, 2:] > box[:2]).all(1))
        if not near.size:
            return np.zeros(box.shape, bool)
        shapes = [{"type": "Polygon", "coordinates": [ring.T.tolist() for ring in self.shapes[each]]} for each in near]
        return rasterize(shapes, box.shape, transform=Affine.translation(box.left, box.top), dtype="uint8") > 0


def _crs_of(shapes: list[Polygon], stated: str | None, image: Grid) -> str | None:
    """The standard says longitude and latitude, but programs also write projected coordinates without saying so."""
    if image.crs is None or CRS(image.crs).geodetic_crs is None:
        return image.crs
    in_degrees = all((np.abs(ring).max(1) <= (360, 90)).all() for shape in shapes for ring in shape)
    return stated or ("EPSG:4326" if in_degrees else image.crs)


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
    box = Box.around(carried(image.box.lattice(17)) / pixel, 8)
    transform = (pixel, 0, box.left * pixel, 0, pixel, box.top * pixel)
    return Grid(width=box.shape[1], height=box.shape[0], crs=crs, transform=transform)


def _read(path: Path) -> tuple[list[Polygon], str | None]:
    """The polygons, and the CRS if the file names one, as before RFC 7946."""
    content = read_json(path, MOST_LIST_BYTES, _REMEDY, fallback="latin-1")
    try:
        shapes = [[_ring(ring) for ring in rings] for rings in _polygons(path, content) if rings]
        return shapes, str(content["crs"]["properties"]["name"]) if content.get("crs") else None
    except InputError:
        raise
    except (AttributeError, KeyError, TypeError, ValueError, OverflowError, RecursionError):
        raise InputError(f"{path}: is not sound GeoJSON; {_REMEDY}, each of three [x, y] positions or more") from None


def _polygons(path: Path, part: Any) -> Iterator[Any]:
    kind = part["type"].strip().lower()
    if kind in ("featurecollection", "geometrycollection"):
        for each in part["features" if kind == "featurecollection" else "geometries"]:
            yield from _polygons(path, each)
    elif kind == "feature":
        yield from () if part["geometry"] is None else _polygons(path, part["geometry"])
    elif kind in ("polygon", "multipolygon"):
        yield from [part["coordinates"]] if kind == "polygon" else part["coordinates"]
    elif kind.removeprefix("multi") in ("point", "linestring"):
        raise InputError(f"{path}: holds a {part['type']}, which has no area; {_REMEDY}")
    else:
        raise InputError(f"{path}: holds the unknown type {part['type'][:40]!r}; {_REMEDY}")


def _ring(positions: Any) -> np.ndarray:
    ring = np.array([position[:2] for position in positions], float)
    if ring.ndim != 2 or ring.shape[1] != 2 or len(ring) < 3 or not (np.abs(ring) < 1e9).all():
        raise ValueError("not a ring")
    return np.concatenate([ring, ring[:1]]).T
