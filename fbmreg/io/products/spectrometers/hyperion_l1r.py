"""Hyperion L1R: a raw cube in HDF4, which rasterio's wheel cannot read, located by four corners in its MET."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from fbmreg.errors import InputError
from fbmreg.geometry.grid import Grid, reproject
from fbmreg.geometry.pixels import Box
from fbmreg.io.products.product import Product
from fbmreg.io.products.stacks import open_cube
from fbmreg.io.products.usgs import Metadata
from fbmreg.io.raster.datasets import Raster

_FILL = -32768  # zero is a real radiance here


@contextmanager
def open_l1r(path: str, product: Product) -> Iterator[Raster]:
    file = product.first_file
    if not isinstance(file, Path):
        raise InputError(f"{path}: holds a Hyperion L1R, and HDF4 cannot be read inside an archive; unpack it")
    try:
        from pyhdf.error import HDF4Error
        from pyhdf.SD import SD
    except ImportError:
        raise InputError(
            f"{file}: reading HDF4 needs pyhdf, which has no wheel for this machine; install it from conda-forge"
        ) from None
    with ExitStack() as stack:
        try:
            container = SD(str(file))
            stack.callback(container.end)
            shapes = {name: np.atleast_1d(about[1]) for name, about in container.datasets().items()}
            cubes = [name for name, shape in shapes.items() if len(shape) == 3 and shape[1] == len(product.bands)]
            if not cubes:
                raise InputError(f"{file}: holds no cube of 242 bands; give a Hyperion L1R as downloaded")
            name = min(cubes, key=lambda each: not each.upper().endswith(".L1R"))  # a flag mask has the same shape
            cube = container.select(name)
            stack.callback(cube.endaccess)
        except (HDF4Error, UnicodeError, TypeError):
            raise InputError(f"{file}: is not an HDF4 file that can be read; fetch it again") from None
        grid = _grid(product.metadata, int(shapes[name][0]), int(shapes[name][2]))

        def read(bands: Sequence[int], box: Box) -> np.ndarray:
            first = min(bands) - 1
            try:
                block = cube[box.top : box.bottom, first : max(bands), box.left : box.right]
            except (HDF4Error, ValueError):
                raise InputError(f"{path}: its pixels cannot be read; it may be cut short, so fetch it again") from None
            block = np.reshape(block, (box.shape[0], -1, box.shape[1]))
            return np.ascontiguousarray(block.swapaxes(0, 1)[np.subtract(bands, first + 1)], np.int16)

        described = [replace(band, fill=_FILL) for band in product.bands.values()]
        yield stack.enter_context(open_cube(path, grid, "int16", described, read, is_interleaved=False))


def _grid(metadata: Metadata | None, lines: int, samples: int) -> Grid:
    """The corners go into their UTM zone, where a strip is far nearer to a parallelogram than in degrees."""
    if metadata is None:
        return Grid(width=samples, height=lines)
    corners = {"UL": (0, 0), "UR": (samples, 0), "LL": (0, lines), "LR": (samples, lines)}
    keys = [[f"PRODUCT_{name}_CORNER_{axis}" for name in corners] for axis in ("LON", "LAT")]
    degrees = np.array([list(map(metadata.number, row)) for row in keys], float)
    if not (np.abs(degrees) <= [[360], [90]]).all():
        raise InputError(f"{metadata.path}: lacks a sound PRODUCT_*_CORNER_LAT or _LON for each corner; fetch it again")
    crs = f"EPSG:{(32601 if degrees[1, 0] >= 0 else 32701) + int((degrees[0, 0] + 180) // 6) % 60}"
    positions = reproject(degrees, "EPSG:4326", crs)
    if not np.isfinite(positions).all():
        raise InputError(f"{metadata.path}: its corners are too far apart for one strip; fetch it again")
    gcps = tuple((col, row, x, y) for (col, row), (x, y) in zip(corners.values(), positions.T.tolist(), strict=True))
    return Grid(width=samples, height=lines, crs=crs, gcps=gcps)
