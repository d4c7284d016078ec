"""PRISMA: HDF-EOS5 with a cube of (rows, bands, columns) for each spectrometer, whose waves run from long to short.

Until it is mapped, its rows lie across the track, so each row of the file is one detector's.
"""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from pyproj import CRS

from fbmreg.geometry.grid import Grid
from fbmreg.geometry.pixels import Box
from fbmreg.io.archives import File
from fbmreg.io.products.product import RADIANCE, Product, Quality, is_flagged
from fbmreg.io.products.spectrometers import hdf5
from fbmreg.io.products.stacks import open_cube
from fbmreg.io.products.times import moment_in
from fbmreg.io.raster.band_info import BandInfo, nanometres, use_at
from fbmreg.io.raster.datasets import Raster

NAME = re.compile(r"PRS_L\w+\.HE5", re.I)

_LEVELS = ("L1", "L2B", "L2C", "L2D")
_MAPPED = "L2D"
_SPECTROMETERS = ("Vnir", "Swir")
_HIGHEST_COUNT = 65535


def is_scene(file: File) -> bool:
    return bool(NAME.fullmatch(file.name))


def from_file(file: File, container: Any) -> Product | None:
    """None if the open file is not laid out as PRISMA's are."""
    if (level := _level_of(container)) is None:
        return None
    for cube in _cubes(container, level).values():
        hdf5.require_limits(file, cube, 1)
    used = sorted(_used_bands(container, level), key=lambda band: band.wavelength_nm or 0)
    if not used:
        raise ValueError("it lists no band as used")
    clouds = f"{_swath(level)}/Data Fields/Cloud_Mask"
    quality = Quality("Cloud_Mask", file, is_flagged, opener=partial(hdf5.open_flags, file, clouds))
    return Product(
        kind=f"PRISMA {level}",
        bands={number: replace(band, number=number) for number, band in enumerate(used, 1)},
        files=dict.fromkeys(range(1, len(used) + 1), file),
        # Whether Level 1's coordinates allow for relief is left to the tie points, which can find that nothing leans.
        terrain_corrected=level != "L1",
        qualities=(quality,) if clouds in container else (),
        opener=_open,
        is_raw=level != _MAPPED,
        detectors="rows",
        acquired=moment_in(hdf5.attribute(container, "Product_StartTime")),
    )


def _swath(level: str) -> str:
    """The group in which the two spectrometers' pixels coincide."""
    return f"HDFEOS/SWATHS/PRS_{level}_HCO"


def _level_of(container: Any) -> str | None:
    return next((level for level in _LEVELS if _swath(level) in container), None)


def _cubes(container: Any, level: str) -> dict[str, Any]:
    fields = container[f"{_swath(level)}/Data Fields"]
    return {part.upper(): fields[name] for part in _SPECTROMETERS if (name := f"{part.upper()}_Cube") in fields}


def _used_bands(container: Any, level: str) -> Iterator[BandInfo]:
    """Each is named by its spectrometer, and its place in that one's cube."""
    for spectrometer, cube in _cubes(container, level).items():
        part = spectrometer.title()
        middles = container.attrs[f"List_Cw_{part}"]
        if cube.ndim != 3 or len(middles) != cube.shape[1]:
            raise ValueError(f"its List_Cw_{part} is not that of its cube")
        widths = container.attrs.get(f"List_Fwhm_{part}", np.zeros(len(middles)))
        flags = container.attrs.get(f"List_Cw_{part}_Flags", np.ones(len(middles)))
        scale, offset = _scaling(container, level, part)
        unit = RADIANCE if level in ("L1", "L2B") else None
        for index, (middle, width, is_used) in enumerate(zip(middles, widths, flags, strict=True), 1):
            if is_used and (nm := nanometres(middle)):
                name = f"{spectrometer} {index}"
                yield BandInfo(0, name, nm, use_at(nm), nanometres(width, middle), scale, offset, unit, 0, index)


def _scaling(container: Any, level: str, part: str) -> tuple[float, float]:
    def number(name: str) -> float:
        return float(np.ravel(container.attrs[name])[0])

    if level == "L1":
        return float(np.divide(1, number(f"ScaleFactor_{part}") or np.nan)), 0 - number(f"Offset_{part}")
    least = number(f"L2Scale{part}Min")
    return (number(f"L2Scale{part}Max") - least) / _HIGHEST_COUNT, least


@contextmanager
def _open(path: str, product: Product) -> Iterator[Raster]:
    file = product.first_file
    level = product.kind.split()[1]
    described = list(product.bands.values())
    with hdf5.opened(file) as container:
        with hdf5.understanding(file):
            cubes = _cubes(container, level)
            [(shape, dtype)] = {(cube.shape[::2], cube.dtype.name) for cube in cubes.values()}
            grid = _map_grid(container, shape) if level == _MAPPED else _swath_grid(file, container, level, shape)

        def read(bands: Sequence[int], box: Box) -> np.ndarray:
            values = np.empty((len(bands), *box.shape), dtype)
            wanted = [described[band - 1] for band in bands]
            for part, cube in cubes.items():
                if own := [at for at, band in enumerate(wanted) if band.name.startswith(part)]:
                    values[own] = hdf5.read_bands(file, cube, 1, [wanted[at].index - 1 for at in own], box)
            return values

        with open_cube(path, grid, dtype, described, read) as raster:
            yield raster


def _swath_grid(file: File, container: Any, level: str, shape: tuple[int, ...]) -> Grid:
    fields = f"{_swath(level)}/Geolocation Fields"
    ending = next((each for each in ("_VNIR", "_SWIR") if f"{fields}/Longitude{each}" in container), "")
    return hdf5.swath_grid(file, f"{fields}/Longitude{ending}", f"{fields}/Latitude{ending}", shape)


def _map_grid(container: Any, shape: tuple[int, ...]) -> Grid:
    """The corners are the middles of pixels."""
    corners = ("UL", "UR", "LL", "LR")
    east, north = (
        [float(value) for corner in corners if (value := hdf5.attribute(container, f"Product_{corner}corner_{axis}"))]
        for axis in ("easting", "northing")
    )
    if min(len(set(east)), len(set(north)), *shape) < 2:
        raise ValueError("its corners are missing")
    width = (max(east) - min(east)) / (shape[1] - 1)
    height = (max(north) - min(north)) / (shape[0] - 1)
    transform = width, 0, min(east) - width / 2, 0, -height, max(north) + height / 2
    crs = CRS.from_epsg(int(hdf5.attribute(container, "Epsg_Code"))).to_string()
    return Grid(width=shape[1], height=shape[0], crs=crs, transform=transform)
