"""Steps in a raster's pixels as metres east and north."""

import numpy as np
from pyproj import CRS, Geod

from fbmreg.geometry.grid import Grid, is_on_earth
from fbmreg.geometry.pixels import Box
from fbmreg.geometry.transforms import Polynomial, jacobian

_WGS84 = Geod(ellps="WGS84")
_SCALE_NODES = 3  # a side
_TRUE_SCALE = 0.005  # a projection's scale error up to which its own metres are kept, as with UTM's


def has_metres(grid: Grid) -> bool:
    return grid.is_placed and grid.crs is not None and (not CRS(grid.crs).is_geographic or is_on_earth(grid.crs))


def east_and_north(grid: Grid, region: Box, points: np.ndarray, is_true_north: bool = False) -> np.ndarray:
    """Matrices (..., 2, 2) that take a step in (column, row) at pixels (2, ...) to metres east and north on the ground.

    In a projection, east and north are its own axes, unless `is_true_north`. Without `has_metres`, they are right and
    up, in pixels. The points lie in `region`, over which the projection's distortion is measured.
    """
    if not has_metres(grid):
        return np.broadcast_to(np.diag([1.0, -1.0]), (*points.shape[1:], 2, 2))
    crs, slopes = CRS(grid.crs), jacobian(grid.on_map, points)
    unit = crs.axis_info[0].unit_conversion_factor  # to metres, or to radians
    if crs.is_geographic:
        return slopes * unit * _radii(grid.to_map()(points)[1] * unit)[..., None]
    slopes = slopes * unit
    if is_true_north:
        true = _on_the_ground(grid, points.reshape(2, -1)).reshape(slopes.shape)
        return np.where(np.isfinite(true), true, slopes)
    nodes = region.lattice(_SCALE_NODES).reshape(2, -1)
    distortions = _on_the_ground(grid, nodes) @ np.linalg.inv(jacobian(grid.on_map, nodes) * unit)
    _, scales, axes = np.linalg.svd(np.where(np.isfinite(distortions), distortions, np.eye(2)))
    if np.abs(scales - 1).max() < _TRUE_SCALE:
        return slopes
    stretches = axes.swapaxes(1, 2) * scales[:, None] @ axes  # each distortion without its rotation
    rows = np.array([Polynomial.through(nodes, stretches[:, row].T, 2)(points) for row in (0, 1)])
    return np.moveaxis(rows, (0, 1), (-2, -1)) @ slopes


def in_metres(grid: Grid, region: Box, points: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Steps in (column, row) at pixels, both shaped (2, ...), as metres east and north. See `east_and_north`."""
    return np.einsum("...ab,b...->a...", east_and_north(grid, region, points), steps)


def _on_the_ground(grid: Grid, points: np.ndarray) -> np.ndarray:
    """(n, 2, 2): the metres to true east and north of a step in column and in row. NaN off the Earth."""
    places = grid.to_lon_lat(np.concatenate([points, *(points + np.eye(2)[..., None])], 1))
    if places is None:
        return np.full((points.shape[1], 2, 2), np.nan)
    start, *ends = np.split(places, 3, 1)
    azimuths, _, lengths = np.transpose([_WGS84.inv(*start.tolist(), *end.tolist()) for end in ends], (1, 2, 0))
    return np.stack([lengths * np.sin(np.radians(azimuths)), lengths * np.cos(np.radians(azimuths))], 1)


def _radii(latitude: np.ndarray) -> np.ndarray:
    """Metres to a radian of longitude and of latitude on WGS 84, shaped (..., 2)."""
    root = np.sqrt(1 - _WGS84.es * np.sin(latitude) ** 2)
    return _WGS84.a * np.stack([np.cos(latitude) / root, (1 - _WGS84.es) / root**3], -1)
