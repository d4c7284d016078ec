"""A raster's size and georeferencing, and where that puts one raster's pixels in another's."""

from __future__ import annotations

import math
from functools import lru_cache
from typing import Annotated

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, FiniteFloat
from pydantic.json_schema import SkipJsonSchema
from pyproj import CRS, Transformer
from pyproj.crs import CompoundCRS
from pyproj.exceptions import CRSError

from fbmreg.geometry.pixels import Box
from fbmreg.geometry.rpc import Rpc
from fbmreg.geometry.swath import Swath
from fbmreg.geometry.transforms import IDENTITY, Polynomial, jacobian, monomials

_EXACT_PX = 1e-4
_GOOD_ENOUGH_PX = 0.01
_HIGHEST_DEGREE = 9
_DEGREE_COST = 1.25  # the factor by which each further degree must lower the misses

_Side = Annotated[int, Field(ge=1, lt=2**31)]


class Grid(BaseModel):
    """A raster's size and georeferencing.

    Attributes:
        width: In pixels.
        height: In pixels.
        crs: An EPSG code or WKT, if it has a CRS.
        transform: (a, b, c, d, e, f), where x = a·col + b·row + c and y = d·col + e·row + f.
        gcps: (col, row, x, y) of each control point, where there is no transform. If the file has only RPCs, these
            say what those do of level ground at their middle height.
        rpc: The camera's rational polynomial coefficients, if it has any.
        swath: Where each pixel has its own coordinates, what the control points' polynomial leaves of them. A stage
            file holds this once, in its mapping.
    """

    model_config = ConfigDict(frozen=True)

    width: _Side
    height: _Side
    crs: str | None = None
    transform: tuple[FiniteFloat, FiniteFloat, FiniteFloat, FiniteFloat, FiniteFloat, FiniteFloat] | None = None
    gcps: tuple[tuple[FiniteFloat, FiniteFloat, FiniteFloat, FiniteFloat], ...] | None = None
    rpc: Rpc | None = None
    swath: SkipJsonSchema[Swath | None] = Field(default=None, exclude=True)

    @property
    def box(self) -> Box:
        return Box(0, 0, self.width, self.height)

    @property
    def is_placed(self) -> bool:
        return self.transform is not None or self.gcps is not None

    @property
    def smooth(self) -> Grid:
        """The grid of a swath's straightened pixels. Any other is its own."""
        return self.model_copy(update={"swath": None}) if self.swath else self

    def fault(self) -> str | None:
        """Why a stored grid cannot be used, if it cannot."""
        try:
            if self.crs is not None:
                CRS(self.crs)
        except (CRSError, UnicodeError):
            return "a grid has an unknown CRS"
        if self.gcps is not None and len(self.gcps) < 3:
            return "a grid has under three control points"
        is_vast = np.abs(self.gcps or self.transform or 0).max() > 1e15
        if is_vast or not np.linalg.cond(self.to_map().coefficients[:, 1:3]) < 1e9:
            return "a grid has no area, or lies out of range"
        return None

    def to_map(self) -> Polynomial:
        """Straightened pixels to coordinates in `crs`. Control points get a polynomial of a degree they support."""
        if self.gcps is None:
            return IDENTITY if self.transform is None else Polynomial.affine(np.reshape(self.transform, (2, 3)))
        pixels, positions = np.array(self.gcps).T.reshape(2, 2, -1)
        positions[0] = self.unwrapped(positions[0], positions[0, 0])
        return Polynomial.through(pixels, positions, _supported_degree(pixels, positions))

    def on_map(self, pixels: np.ndarray) -> np.ndarray:
        """The coordinates in `crs` of pixels shaped (2, ...)."""
        return self.to_map()(self.swath.straightened(pixels) if self.swath else pixels)

    def from_map(self, positions: np.ndarray) -> np.ndarray:
        to_map = self.to_map()
        found = to_map.inverse(np.array([self.unwrapped(positions[0], to_map(self.box.middle)[0]), positions[1]]))
        return self.swath.pixels(found) if self.swath else found

    def unwrapped(self, x: np.ndarray, near: float) -> np.ndarray:
        """Longitudes run on past ±180°, to stay near one of them. Other coordinates are unchanged."""
        if not (self.crs and CRS(self.crs).is_geographic):
            return x
        # Each edge of a grid round the whole Earth stays on its own side.
        return np.where(np.abs(x - near) < 180 + 1e-6, x, (x - near + 180) % 360 - 180 + near)

    def to_lon_lat(self, points: np.ndarray) -> np.ndarray | None:
        """None if the grid is not on the Earth."""
        if self.crs is None or not self.is_placed or not is_on_earth(self.crs):
            return None
        lon, lat = reproject(self.on_map(points), self.crs, "EPSG:4326")
        return np.array([(lon + 180) % 360 - 180, lat])

    def pixel_m(self, point: np.ndarray) -> float | None:
        """The side of a pixel on the ground; None if the grid is not on the Earth."""
        corners = self.smooth.to_lon_lat(point[:, None] + np.array([[0, 1, 1, 0], [0, 0, 1, 1]]))
        if corners is None or not np.isfinite(corners).all():
            return None
        geod = CRS("EPSG:4326").get_geod()
        return math.sqrt(abs(geod.polygon_area_perimeter(*corners)[0])) if geod else None

    def part(self, box: Box, pixel: float) -> Grid:
        """The grid of `box`, which counts pixels that are `pixel` times as large as ours from our corner."""
        height, width = box.shape
        if self.gcps is not None:
            gcps = tuple((col / pixel - box.left, row / pixel - box.top, x, y) for col, row, x, y in self.gcps)
            return Grid(
                width=width, height=height, crs=self.crs, gcps=gcps, rpc=self.rpc and self.rpc.part(box.corner, pixel)
            )
        if self.transform is None:
            return Grid(width=width, height=height)
        (a, b, _, d, e, _), (x, y) = self.transform, self.to_map()(box.corner * pixel)
        transform = a * pixel, b * pixel, x, d * pixel, e * pixel, y
        return Grid(width=width, height=height, crs=self.crs, transform=transform)

    def overlay(self, box: Box, pixel: float) -> Grid:
        """As `part`. Without georeferencing, it gets a transform to our pixels, by which GDAL lays it on us."""
        part = self.part(box, pixel)
        if part.is_placed:
            return part
        transform = pixel, 0, box.left * pixel, 0, pixel, box.top * pixel
        return Grid(width=part.width, height=part.height, transform=transform)


def is_on_earth(crs: str) -> bool:
    datum = CRS(crs).ellipsoid
    return datum is not None and 6.3e6 < datum.semi_major_metre < 6.4e6


def with_vertical(crs: str | None, of_values: str | None) -> str | None:
    """The horizontal part of one CRS, with the vertical datum of another or none. Resampling changes no height."""
    if crs is None or crs == of_values:
        return crs
    parts = CRS(crs).sub_crs_list or [CRS(crs)]
    vertical = [part for part in CRS(of_values).sub_crs_list if part.is_vertical] if of_values else []
    if len(parts) == 1 and not vertical:
        return crs
    horizontal = parts[0].to_2d()
    name = " + ".join(part.name for part in (horizontal, *vertical))
    return (CompoundCRS(name, [horizontal, *vertical]) if vertical else horizontal).to_wkt()


def same_crs(first: str | None, second: str | None) -> bool:
    """A missing CRS is taken to be the other one."""
    return first is None or second is None or first == second or CRS(first).equals(second, ignore_axis_order=True)


def reproject(points: np.ndarray, source: str | None, target: str | None) -> np.ndarray:
    if same_crs(source, target):
        return points
    moved = np.array(_transformer(source, target).transform(*points))
    return np.where(np.isfinite(moved), moved, np.nan)


@lru_cache(8)
def _transformer(source: str, target: str) -> Transformer:
    return Transformer.from_crs(source, target, always_xy=True)


def carry(points: np.ndarray, source: Grid, target: Grid) -> np.ndarray:
    """Pixels of one grid as pixels of another, by their headers. NaN where a projection is not defined."""
    return target.from_map(reproject(source.on_map(points), source.crs, target.crs))


def header_placement(source: Grid, target: Grid) -> Polynomial | None:
    """`carry` as the simplest polynomial that follows it over the source; None if none does.

    Of a swath, it is the straightened pixels that count. A solution stores this, so it does not change with the
    version of PROJ or of its datum grids.
    """
    nodes = source.box.lattice(21)
    carried = carry(nodes, source.smooth, target.smooth)
    if not np.isfinite(carried).all():
        return None
    for degree in range(1, _HIGHEST_DEGREE + 1):
        fitted = Polynomial.through(nodes, carried, degree)
        miss = np.abs(fitted(nodes) - carried).max()
        if miss < _EXACT_PX:
            break
    sound = miss < _GOOD_ENOUGH_PX and np.linalg.cond(jacobian(fitted, source.box.middle)) < 1e3
    return fitted if sound else None


def _supported_degree(pixels: np.ndarray, positions: np.ndarray) -> int:
    """The degree that best predicts each point from the others, so that their own errors do not distort it."""
    unit = (pixels - pixels.mean(1, keepdims=True)) / (np.ptp(pixels, axis=1, keepdims=True) + 1)
    centred, misses = (positions - positions.mean(1, keepdims=True)).T, {}
    for degree in (1, 2, 3):
        terms = monomials(unit, degree).T
        if len(terms) >= 1.5 * terms.shape[1] and np.linalg.cond(terms) < 1e3:
            basis = np.linalg.qr(terms)[0]
            left = (centred - basis @ (basis.T @ centred)) / np.maximum(1 - (basis**2).sum(1, keepdims=True), 1e-6)
            misses[degree] = _DEGREE_COST**degree * np.linalg.norm(left)
    return min(misses, key=misses.__getitem__, default=1)
