"""Where a netCDF variable lies: by its coordinates, as CF defines it.

A tool that cuts or thins such a file keeps the `GeoTransform` attribute of the whole, and newer GDALs prefer that.
"""

from contextlib import suppress
from pathlib import Path

import numpy as np
import rasterio
from rasterio.errors import RasterioError

from fbmreg.errors import InputError

_AXES = {
    "X": ("projection_x_coordinate", "longitude", "x", "lon"),
    "Y": ("projection_y_coordinate", "latitude", "y", "lat"),
}
_SAME_PX = 1e-3
_EVEN_PX = 0.1


def transform_of(path: str, dataset: rasterio.DatasetReader) -> tuple[float, float, float, float, float, float]:
    """GDAL's (a, b, c, d, e, f), unless the coordinates of a netCDF file contradict it and no sidecar has set it.

    Raises:
        InputError: Those coordinates are unevenly spaced, so that no transform holds.
    """
    a, b, c, d, e, f = dataset.transform[:6]
    if dataset.driver == "netCDF" and not (b or d or _is_set_by_a_sidecar(dataset)):
        x, y = _coordinates(dataset, "X", dataset.width), _coordinates(dataset, "Y", dataset.height)
        if x is not None and y is not None:
            if max(map(_unevenness, (x, y))) > _EVEN_PX:
                raise InputError(f"{path}: its coordinates are unevenly spaced; resample it onto a regular grid")
            turns = round((x[0] - c) / 360) if dataset.crs and dataset.crs.is_geographic else 0
            (a, c), (e, f) = _spacing(x - 360 * turns, a, c), _spacing(np.sort(y)[::-1], e, f)
    return a, b, c, d, e, f


def _is_set_by_a_sidecar(dataset: rasterio.DatasetReader) -> bool:
    sidecars = [Path(name) for name in dataset.files if name.endswith(".aux.xml")]
    return any(each.is_file() and b"<GeoTransform>" in each.read_bytes() for each in sidecars)


def _unevenness(centres: np.ndarray) -> float:
    """In pixels, beyond their rounding."""
    even, step = np.linspace(float(centres[0]), float(centres[-1]), len(centres), retstep=True)
    return float((np.abs(centres - even).max() - _rounding(centres)) / abs(step)) if step else np.inf


def _rounding(centres: np.ndarray) -> float:
    return 2 * float(np.spacing(np.abs(centres).max()))


def _spacing(centres: np.ndarray, step: float, edge: float) -> tuple[float, float]:
    """The step and the outer edge. Those that were stated stay if they fit, as they are not rounded."""
    misses = edge + step * (np.arange(len(centres)) + 0.5) - centres
    if np.abs(misses).max() < _SAME_PX * abs(step) + _rounding(centres):
        return step, edge
    step = (float(centres[-1]) - float(centres[0])) / (len(centres) - 1)
    return step, float(centres[0]) - step / 2


def _coordinates(dataset: rasterio.DatasetReader, axis: str, count: int) -> np.ndarray | None:
    """In the unit of the CRS. None if there are none, or they are in another."""
    tags = dataset.tags()
    marked = (
        key for key, text in tags.items() if key.endswith(("#axis", "#standard_name")) and text in (axis, *_AXES[axis])
    )
    for name in (*(key.partition("#")[0] for key in marked), *_AXES[axis]):
        with suppress(RasterioError), rasterio.open(f'netcdf:"{dataset.files[0]}":{name}') as variable:
            unit = variable.tags(1).get("units", "").lower()
            if variable.shape == (1, count) and count > 1 and not unit.startswith(("rad", "microrad")):
                values: np.ndarray = variable.read(1)[0]
                if (variable.scales[0], variable.offsets[0]) != (1, 0) or values.dtype.kind != "f":
                    values = values * float(variable.scales[0]) + variable.offsets[0]
                if not unit and (np.abs(np.diff(values)) == 1).all():  # they only count the pixels
                    return None
                is_metric = dataset.crs and dataset.crs.linear_units == "metre"
                return values * 1000 if is_metric and unit.startswith(("km", "kilomet")) else values
    return None
