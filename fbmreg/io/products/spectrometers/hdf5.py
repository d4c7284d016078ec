"""Reading the HDF5 and netCDF-4 files of spectrometers, whose rows and bands GDAL's drivers mistake."""

import math
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import lru_cache
from pathlib import Path
from typing import IO, Any

import numpy as np

from fbmreg.errors import InputError
from fbmreg.geometry.grid import Grid
from fbmreg.geometry.pixels import Box
from fbmreg.io.archives import File, Member
from fbmreg.io.digests import version_of
from fbmreg.io.limits import require_block_size, require_size
from fbmreg.io.products.stacks import open_cube
from fbmreg.io.raster.band_info import BandInfo
from fbmreg.io.raster.datasets import Raster
from fbmreg.io.raster.swaths import grid_of_coordinates, on_earth, thinned

_SIGNATURE = b"\x89HDF"
_CACHE_BYTES = 64_000_000  # of decoded chunks
_FAULTS = (OSError, KeyError, ValueError, TypeError, IndexError, RuntimeError, AttributeError)


def is_hdf5(file: File) -> bool:
    with suppress(OSError), file.open("rb") as opened:
        return opened.read(4) == _SIGNATURE
    return False


@contextmanager
def opened(file: File) -> Iterator[Any]:
    """An `h5py.File`, for as long as the block lasts."""
    import h5py

    with ExitStack() as stack:
        with understanding(file):
            # Given a name, HDF5 would refuse a file that the caller has open with other locks than ours.
            source = (
                stack.enter_context(file.open("rb")) if isinstance(file, Path) else _unpacked(file, version_of(file))
            )
            container = stack.enter_context(h5py.File(source, "r", rdcc_nbytes=_CACHE_BYTES, rdcc_nslots=100_003))
        yield container


def require_limits(file: File, stored: Any, band_axis: int | None = None) -> None:
    """Hold a data set to the limits on any image. A small file can declare a vast one."""
    shape = list(stored.shape)
    bands = 1 if band_axis is None else shape.pop(band_axis)
    height, width = shape
    require_size(f"{file}: is", width, height, bands, "crop it")
    require_block_size(file, math.prod(stored.chunks or ()))


@contextmanager
def understanding(file: File) -> Iterator[None]:
    """Turns whatever a damaged or incomplete file raises into one line."""
    try:
        yield
    except InputError:
        raise
    except _FAULTS as error:
        cause = " ".join(str(error).split()).strip("'\"")
        raise InputError(f"{file}: is not a whole product ({cause}); it may be cut short, so fetch it again") from None


def attribute(holder: Any, name: str) -> Any:
    """Text or a number, however it is wrapped. None if it is missing."""
    values = np.ravel(holder.attrs.get(name, ())).tolist()
    value = values[0] if values else None
    return value.decode(errors="replace").strip("\0 ") if isinstance(value, bytes) else value


def read_bands(file: File, cube: Any, band_axis: int, indices: Sequence[int], box: Box) -> np.ndarray:
    """(bands, rows, cols) of a data set whose bands lie along an axis. The indices count from 0."""
    first, last = min(indices), max(indices)
    bands = slice(first, last + 1)
    with understanding(file):
        if band_axis == 2 and cube.chunks is None:
            block = _by_lines(cube, bands, box)
        else:
            part = [slice(box.top, box.bottom), slice(box.left, box.right)]
            part.insert(band_axis, bands)
            block = cube.astype(cube.dtype.newbyteorder("="))[tuple(part)]
    block = np.moveaxis(block, band_axis, 0)
    return block if list(indices) == list(range(first, last + 1)) else block[np.subtract(indices, first)]


def _by_lines(cube: Any, bands: slice, box: Box) -> np.ndarray:
    """(rows, cols, bands) of an unchunked cube. Asked for only some bands, HDF5 would read the file once a pixel."""
    block = np.empty((*box.shape, bands.stop - bands.start), cube.dtype.newbyteorder("="))
    for row, line in enumerate(block, box.top):
        line[:] = cube[row, box.left : box.right][:, bands]
    return block


def swath_grid(file: File, lon: str, lat: str, shape: tuple[int, ...]) -> Grid:
    """From the data sets of these names, which give the middle of each pixel of a cube of (lines, samples)."""
    return _swath_grid(file, version_of(file), lon, lat, tuple(shape))


@contextmanager
def open_flags(file: File, name: str, layers: Sequence[int] | None = None) -> Iterator[Raster]:
    """A mask that is 1 where a data set is; or where any of these layers of its last axis is. It has no grid."""
    with opened(file) as container:
        with understanding(file):
            stored = container[name]
            require_limits(file, stored, None if layers is None else 2)
            grid = Grid(width=stored.shape[1], height=stored.shape[0])

        def read(bands: Sequence[int], box: Box) -> np.ndarray:
            with understanding(file):
                values = stored[box.slices_in(grid.box)]
                flags = values == 1 if layers is None else (values[..., list(layers)] == 1).any(-1)
            return flags[None].astype(np.uint8)

        with open_cube(str(file), grid, "uint8", [BandInfo(1, name)], read) as raster:
            yield raster


@lru_cache(2)
def _swath_grid(file: File, version: object, lon: str, lat: str, shape: tuple[int, ...]) -> Grid:
    with opened(file) as container, understanding(file):
        if {container[lon].shape, container[lat].shape} != {shape}:
            raise ValueError("its longitudes and latitudes are not those of its pixels")
        require_limits(file, container[lon])
        require_limits(file, container[lat])
        arrays = container[lon], container[lat]
        lon_lat, strides = thinned(lambda m, n: on_earth(np.array([each[::m, ::n] for each in arrays])), shape)
    lon_lat[:, (lon_lat == 0).all(0)] = np.nan
    if (grid := grid_of_coordinates(Box.of(shape), lon_lat, "EPSG:4326", step=strides)) is None:
        raise InputError(f"{file}: its longitudes and latitudes do not place it on the ground; fetch it again")
    return grid


@lru_cache(3)
def _unpacked(member: Member, version: object) -> IO[bytes]:
    """HDF5 is read back and forth, which a compressed file cannot be. The copy has no name, so it cannot be left."""
    try:
        copy = tempfile.TemporaryFile()  # noqa: SIM115  (it is closed as it leaves the cache)
        if shutil.disk_usage(tempfile.gettempdir()).free < member.size:
            raise OSError("no space")
    except OSError:
        remedy = "unpack it yourself, or set TMPDIR to a folder with room"
        raise InputError(f"{member.archive}: {member.name} cannot be unpacked to be read; {remedy}") from None
    with member.open() as packed:
        shutil.copyfileobj(packed, copy, 1 << 22)
    return copy
