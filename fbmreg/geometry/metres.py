"""Steps in a raster's pixels as metres east and north."""

import numpy as np
from pyproj import CRS

from fbmreg.geometry.grid import Grid, is_on_earth
from fbmreg.geometry.pixels import Box
from fbmreg.geometry.transforms import Polynomial, jacobian

_SCALE_NODES = 3  # a side
_TRUE_SCALE = 0.005  # a projection's scale error up to which its own metres are kept, as with UTM's


def has_metres(grid: Grid) -> bool:
    return grid.is_placed and grid.crs is not None and (not CRS(grid.crs).is_geographic or is_on_earth(grid.crs))


def east_and_north(grid: Grid, region: Box, points: np.ndarray) -> np.ndarray:
    """Matrices (..., 2, 2) that take a step in (column, row) at pixels (2, ...) to metres east and north.

    In a projection, east and north are its own axes. Without `has_metres`, they are right and up, in pixels.
    The points lie in `region`, over which the projection's scale is measured.
    """
    if not has_metres(grid):
        return np.broadcast_to(np.diag([1.0, -1.0]), (*points.shape[1:], 2, 2))
    crs, slopes = CRS(grid.crs), jacobian(grid.to_map(), points)
    unit = crs.axis_info[0].unit_conversion_factor  # to metres, or to radians
    if crs.is_geographic:
        return slopes * unit * _radii(grid.to_map()(points)[1] * unit)[..., None]
    slopes = slopes * unit
    nodes = region.lattice(_SCALE_NODES).reshape(2, -1)
    nominal = np.sqrt(np.abs(np.linalg.det(jacobian(grid.to_map(), nodes)))) * unit
    scales = np.array([grid.pixel_m(node) or size for node, size in zip(nodes.T, nominal, strict=True)]) / nominal
    if np.abs(scales - 1).max() < _TRUE_SCALE:
        return slopes
    return slopes * Polynomial.through(nodes, np.array([scales, scales]), 2)(points)[0][..., None, None]


def _radii(latitude: np.ndarray) -> np.ndarray:
    """Metres to a radian of longitude and of latitude on WGS 84, shaped (..., 2)."""
    geod = CRS("EPSG:4326").get_geod()
    assert geod is not None
    root = np.sqrt(1 - geod.es * np.sin(latitude) ** 2)
    return geod.a * np.stack([np.cos(latitude) / root, (1 - geod.es) / root**3], -1)
