"""An `xarray.DataArray` as bands on a grid. Its coordinates place it: slicing outdates its stored transform."""

from contextlib import suppress
from datetime import datetime
from typing import Any, Protocol, runtime_checkable

import numpy as np
from pyproj import CRS
from pyproj.exceptions import CRSError

from fbmreg.errors import InputError
from fbmreg.geometry.grid import Grid
from fbmreg.geometry.pixels import Box
from fbmreg.io.products.dates import date_in_tags
from fbmreg.io.products.times import moment_in
from fbmreg.io.raster.swaths import grid_of_coordinates, grid_through, spread_indices

_NAMES = (("x", "y"), ("xc", "yc"), ("lon", "lat"), ("longitude", "latitude"), ("easting", "northing"))


@runtime_checkable
class DataArray(Protocol):
    """What is used of xarray's, so that xarray need not be installed."""

    @property
    def dims(self) -> Any: ...

    @property
    def coords(self) -> Any: ...

    @property
    def dtype(self) -> Any: ...


def unlabelled(array: Any, role: str) -> tuple[np.ndarray, Grid, float | None]:
    """The values as (bands, rows, columns), their grid, and their nodata value."""
    names = {str(name).lower(): name for name in (*array.coords, *array.dims)}
    pairs = [(names[x], names[y]) for x, y in _NAMES if x in names and y in names]
    across, down = next((pair for pair in pairs if {*pair} <= {*array.dims}), (*array.dims[::-1], None, None)[:2])
    if down is None or sum(size > 1 for name, size in array.sizes.items() if name not in (across, down)) > 1:
        raise InputError(f"{role}: has the dimensions {array.dims}; select one image, with y, x and at most its bands")
    array = array.transpose(..., down, across)
    values, crs = np.asarray(array).reshape(-1, *array.shape[-2:]), _crs(array, role)
    grid = Grid(width=values.shape[2], height=values.shape[1])
    if placing := next((pair for pair in pairs if {*pair} <= {*array.coords}), None):
        cols, rows = spread_indices(grid.width), spread_indices(grid.height)
        x, y = (each.transpose(down, across) for each in _on_lattice(array, placing, {across: cols, down: rows}))
        crs = "EPSG:4326" if str(placing[0]).lower().startswith("lon") and not (crs and CRS(crs).is_geographic) else crs
        points = np.reshape([*np.meshgrid(cols + 0.5, rows + 0.5), x, y], (4, -1)).T.astype(float)
        grid = grid_through(Box.of(values.shape), points, crs) or grid
        if all({*array.coords[name].dims} == {across, down} for name in placing):
            every = np.array([array.coords[name].transpose(down, across) for name in placing])
            grid = grid_of_coordinates(grid.box, every, crs) or grid
    elif stored := _grid_mapping(array).get("GeoTransform"):
        c, a, b, f, d, e = map(float, stored.split())
        grid = Grid(width=grid.width, height=grid.height, crs=crs, transform=(a, b, c, d, e, f))
    with suppress(TypeError, ValueError):
        return values, grid, float(array.attrs.get("_FillValue", array.attrs.get("nodata")))
    return values, grid, None


def date_of(array: Any) -> datetime | None:
    """When it was taken, by its one time coordinate, or else by the attributes that were its file's tags."""
    time = array.coords.get("time")
    if time is not None and time.size == 1 and time.dtype.kind == "M":
        return moment_in(str(np.datetime_as_string(np.ravel(time)[0], "s")))
    return date_in_tags({str(key): value for key, value in array.attrs.items()})


def _on_lattice(array: Any, names: tuple[Any, Any], indices: dict[Any, np.ndarray]) -> list[Any]:
    lattice = array.isel(indices)
    sizes = {name: lattice.sizes[name] for name in indices}
    return [lattice.coords[name].variable.set_dims(sizes) for name in names]


def _grid_mapping(array: Any) -> dict[str, Any]:
    """The attributes of the variable that describes the CRS, by the CF conventions."""
    names = (array.encoding.get("grid_mapping"), array.attrs.get("grid_mapping"), "spatial_ref", "crs")
    return next((dict(array.coords[name].attrs) for name in names if name in array.coords), {})


def _crs(array: Any, role: str) -> str | None:
    mapping, stated = _grid_mapping(array), array.attrs.get("crs") or array.coords.get("epsg")
    try:
        if mapping.keys() & {"crs_wkt", "spatial_ref", "grid_mapping_name"}:
            return CRS.from_cf(mapping).to_wkt()
        return None if stated is None else CRS(int(stated) if hasattr(stated, "dims") else stated).to_wkt()
    except (CRSError, TypeError, ValueError):
        raise InputError(f"{role}: its CRS cannot be understood; set it with .rio.write_crs") from None
