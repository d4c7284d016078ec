"""Open rasterio datasets and arrays as files, which are what every stage reads and what a stage file can name."""

import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from datetime import datetime
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, TypeAlias

import numpy as np
from rasterio.io import DatasetReader, DatasetReaderBase
from rasterio.vrt import WarpedVRT

from fbmreg.errors import InputError
from fbmreg.geometry.grid import Grid
from fbmreg.io.limits import require_size
from fbmreg.io.outputs import geotiff
from fbmreg.io.outputs.atomic import check_outputs, restored_on_failure
from fbmreg.io.paths import PathLike
from fbmreg.io.products.dates import DATE_TAG
from fbmreg.io.raster.datasets import fits, open_raster
from fbmreg.scenes.labelled_arrays import DataArray, date_of, unlabelled

RasterLike: TypeAlias = PathLike | DatasetReaderBase | DataArray
ImageLike: TypeAlias = RasterLike | np.ndarray

_NARROWEST, _MOST_LIKELY_BANDS = 16, 500
_WIDER = {"bool": "uint8", "float16": "float32"}  # types that GDAL lacks


def own_file(raster: ImageLike, role: str) -> str | None:
    """The file that holds just this raster. None for an array, or a dataset that is warped, changed or in memory."""
    if isinstance(raster, str | os.PathLike):
        return os.fspath(raster)
    if isinstance(raster, np.ndarray | DataArray):
        return None
    if not isinstance(raster, DatasetReaderBase):
        raise InputError(
            f"{role}: is a {type(raster).__name__}; give a path, an open rasterio dataset, a NumPy array or a DataArray"
        )
    if raster.closed:
        raise InputError(f"{raster.name}: has been closed; give its path, or keep it open")
    if type(raster) is DatasetReader and not raster.options and not raster.name.startswith("/vsimem/"):
        with suppress(InputError), open_raster(raster.name) as on_file:
            return raster.name if _header(on_file.dataset) == _header(raster) else None
    return None


def require_file(raster: RasterLike, role: str) -> str:
    if (name := own_file(raster, role)) is None:
        raise InputError(f"{role}: has no file of its own for other programs to read; write it to one")
    return name


def _header(dataset: DatasetReader) -> tuple[object, ...]:
    return dataset.shape, dataset.dtypes, dataset.transform, dataset.crs


def names_behind(*inputs: Any) -> list[PathLike]:
    """What those that are paths or datasets are read from."""
    datasets = [each.src_dataset if isinstance(each, WarpedVRT) else each for each in inputs]
    names = [each.name if isinstance(each, DatasetReaderBase) else each for each in datasets]
    return [name for name in names if isinstance(name, str | os.PathLike)]


@contextmanager
def as_file(raster: ImageLike, role: str) -> Iterator[str]:
    """Its own file, or a copy that lasts as long as the block."""
    if (name := own_file(raster, role)) is not None:
        yield name
        return
    with TemporaryDirectory(prefix="fbmreg-") as folder:
        write_as_file(path := Path(folder, f"{role}.tif"), raster, role)
        yield str(path)


def write_as_file(path: Path, raster: Any, role: str) -> None:
    if isinstance(raster, np.ndarray):
        _write_array(path, _bands_first(raster, role), role)
    elif isinstance(raster, DataArray):
        values, grid, nodata = unlabelled(raster, role)
        _write_array(path, values, role, grid, nodata, date_of(raster))
    else:
        require_size(f"{raster.name}: is", raster.width, raster.height, raster.count, "crop it")
        geotiff.copy(raster, path)


def _bands_first(array: np.ndarray, role: str) -> np.ndarray:
    """Pictures come as (rows, columns, bands). No image that can be registered is as narrow as their last axis."""
    if array.ndim != 3 or array.shape[0] <= array.shape[2]:
        return array
    if array.shape[2] <= _NARROWEST < array.shape[0]:
        return np.moveaxis(array, -1, 0)
    if array.shape[0] > _MOST_LIKELY_BANDS:
        raise InputError(
            f"{role}: is shaped {array.shape}, which would be {array.shape[0]} bands; if its bands come last, "
            "give numpy.moveaxis(array, -1, 0)"
        )
    return array


def _write_array(
    path: Path,
    array: np.ndarray,
    role: str,
    grid: Grid | None = None,
    nodata: float | None = None,
    date: datetime | None = None,
) -> None:
    if array.ndim not in (2, 3) or not array.size or array.dtype.kind not in "buif" or array.dtype.itemsize > 8:
        raise InputError(
            f"{role}: is an array of {array.dtype} shaped {array.shape}; give real numbers as (rows, columns) or "
            "(bands, rows, columns)"
        )
    bands = array.reshape(-1, *array.shape[-2:])
    count, height, width = bands.shape
    require_size(f"{role}: is", width, height, count, "crop it")
    dtype = _WIDER.get(array.dtype.name, array.dtype.name)
    plain = {"photometric": "minisblack"}  # or a fourth band of bytes would be taken for alpha
    nodata = nodata if nodata is not None and fits(nodata, np.dtype(dtype)) else None
    with geotiff.create(path, grid or Grid(width=width, height=height), count, dtype, nodata, plain) as target:
        target.update_tags(**{DATE_TAG: date.isoformat()} if date else {})
        target.write(np.asarray(bands, dtype))
        if np.ma.is_masked(bands):
            target.write_mask(~np.ma.getmaskarray(bands).any(0))


class InMemoryInputs(ExitStack):
    """Gives each input raster a file. One that has none is saved beside the stage file, which has to name it.

    If the block fails, no stage file names the new copies. They are removed, and an earlier run's are put back.
    """

    def __init__(self, stage_path: Path, overwrite: bool, *inputs: Any) -> None:
        super().__init__()
        self._stage_path, self._overwrite, self._inputs = stage_path, overwrite, names_behind(*inputs)

    def __call__(self, raster: ImageLike, role: str) -> str:
        if (name := own_file(raster, role)) is not None:
            return name
        copy = self._stage_path.with_name(f"{self._stage_path.stem}.{role}.tif")
        check_outputs([self._stage_path, copy], [*self._inputs, *names_behind(raster)], self._overwrite)
        self.enter_context(restored_on_failure([copy]))
        write_as_file(copy, raster, role)
        return str(copy)


def with_files(settings: dict[str, Any], file_of: Callable[[Any, str], str]) -> dict[str, Any]:
    """With a path for each mask and DEM tile."""
    given = [key for key in ("mask", "ref_mask", "stable") if settings.get(key) is not None]
    masks = {key: file_of(settings[key], key) for key in given}
    if (dem := settings.get("dem")) is None:
        return settings | masks
    tiles = dem if isinstance(dem, list | tuple) else [dem]
    return settings | masks | {"dem": [file_of(tile, f"dem-{number}") for number, tile in enumerate(tiles, 1)]}
