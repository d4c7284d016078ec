"""`series.nc`: the displacement at every date, as a netCDF cube that follows the CF conventions."""

import datetime as dt
import io
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from pyproj import CRS

from fbmreg.geometry.grid import Grid
from fbmreg.geometry.pixels import Box
from fbmreg.io.outputs.atomic import sidecars, staged
from fbmreg.version import __version__

TILE = 64  # cells a side of a chunk

_VARIABLES = {
    "east": "eastward displacement since the reference's date",
    "north": "northward displacement since the reference's date",
    "std_east": "standard error of the eastward displacement",
    "std_north": "standard error of the northward displacement",
}
_EPOCH = dt.datetime(1970, 1, 1)


@contextmanager
def create_cube(
    path: Path, grid: Grid, dates: Sequence[dt.datetime], reference_date: dt.datetime, unit: str
) -> Iterator[Callable[[Box, np.ndarray], None]]:
    """Yields a function that takes a box of the grid, and its four variables shaped (4, dates, rows, cols)."""
    import h5netcdf  # only a series needs it

    with staged(path, sidecars(path)) as temporary, _Unfailing(temporary, "w+") as raw, h5netcdf.File(raw, "w") as file:
        file.dimensions = {"time": len(dates), "y": grid.height, "x": grid.width}
        about = "Each cell follows the ground that lay in it at the reference's date."
        _describe(file, Conventions="CF-1.8", source=f"fbmreg {__version__}", comment=about)
        _describe(file, title="Displacement of the ground at each date", history="Written by fbmreg track.")
        _describe(file, reference_date=reference_date.isoformat())
        seconds = np.array([(date - _EPOCH).total_seconds() for date in dates])
        time = file.create_variable("time", ("time",), data=seconds)
        _describe(time, standard_name="time", axis="T", units="seconds since 1970-01-01 00:00:00", calendar="standard")
        placed = _place(file, grid)
        chunks = 1, min(TILE, grid.height), min(TILE, grid.width)
        packing = {"chunks": chunks, "compression": "gzip", "compression_opts": 1, "shuffle": True}
        for name, meaning in _VARIABLES.items():
            variable = file.create_variable(name, ("time", "y", "x"), "f4", fillvalue=np.float32(np.nan), **packing)
            _describe(variable, long_name=meaning, units="m" if unit == "m" else "1", **placed)

        def write(box: Box, values: np.ndarray) -> None:
            for name, each in zip(_VARIABLES, values, strict=True):
                file[name][:, *box.slices_in(grid.box)] = each

        yield write


class _Unfailing(io.FileIO):
    """HDF5 can crash after a write has failed. So this file keeps the failure to itself until it is closed."""

    _failure: OSError | None = None

    def write(self, data: Any) -> int:
        rest = memoryview(data).cast("B")
        size = len(rest)
        with self._noting():
            while rest:
                rest = rest[super().write(rest) :]
        return size

    def truncate(self, size: int | None = None) -> int:
        with self._noting():
            super().truncate(size)
        return size or 0

    def __exit__(self, *exception: Any) -> None:
        self.close()
        if self._failure:
            raise self._failure

    @contextmanager
    def _noting(self) -> Iterator[None]:
        try:
            yield
        except OSError as failure:
            self._failure = failure


def _place(file: Any, grid: Grid) -> dict[str, str]:
    """Write the coordinates and the CRS. Returns the attributes that tie a variable to them."""
    is_upright = grid.transform is not None and grid.transform[1] == grid.transform[3] == 0
    # Readers take the rows to run upwards, unless a coordinate says that they run down.
    a, _, c, _, e, f = grid.transform if grid.transform and is_upright else (1, 0, 0, 0, -1, 0)
    crs = CRS(grid.crs) if grid.crs and grid.transform else None
    axes = {each.get("axis"): each for each in crs.cs_to_cf()} if crs and is_upright else {}
    for name, first, step, count in (("x", c, a, grid.width), ("y", f, e, grid.height)):
        variable = file.create_variable(name, (name,), data=first + step * (np.arange(count) + 0.5))
        # GDAL prefers a named axis to the `GeoTransform`, which alone can hold a rotation.
        plain = {"long_name": f"{name} in cells"} | ({} if crs else {"axis": name.upper()})
        _describe(variable, **axes.get(name.upper(), plain))
    if crs is None or grid.transform is None:
        return {}
    transform = " ".join(repr(grid.transform[index]) for index in (2, 0, 1, 5, 3, 4))
    mapping = file.create_variable("crs", (), data=np.int32(0))
    _describe(mapping, **_grid_mapping(crs), spatial_ref=crs.to_wkt(), GeoTransform=transform)
    return {"grid_mapping": "crs"}


def _grid_mapping(crs: CRS) -> dict[str, Any]:
    """CF wants the latitude of origin even where the standard parallel implies it, and pyproj then leaves it out."""
    described = crs.to_cf()
    name, parallel = described.get("grid_mapping_name"), described.get("standard_parallel")
    if parallel is not None and name == "polar_stereographic":
        described.setdefault("latitude_of_projection_origin", math.copysign(90, parallel))
    elif parallel is not None and name == "lambert_conformal_conic":
        described.setdefault("latitude_of_projection_origin", parallel)
    return described


def _describe(target: Any, **attributes: Any) -> None:
    """Text goes in as characters, which every reader takes, and not as netCDF-4's strings."""
    for name, value in attributes.items():
        target.attrs[name] = np.bytes_(value.encode()) if isinstance(value, str) else value
