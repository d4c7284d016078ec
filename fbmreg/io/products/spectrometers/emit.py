"""EMIT: a netCDF-4 cube of (lines, samples, bands), with a place for every pixel that already allows for relief."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from fbmreg.geometry.pixels import Box
from fbmreg.io.archives import File
from fbmreg.io.products.product import Product, Quality, is_flagged, siblings_of, unmasked
from fbmreg.io.products.spectrometers import hdf5
from fbmreg.io.products.stacks import open_cube
from fbmreg.io.products.times import moment_in
from fbmreg.io.raster.band_info import BandInfo, nanometres, use_at
from fbmreg.io.raster.datasets import Raster

NAME = re.compile(r"EMIT_L\d\w_(?P<layer>[A-Z\d]+)_\d+_(?P<scene>\d{8}T\d{6}(_\d+_\d+)?).*\.NC4?", re.I)

_SPECTRAL = {"reflectance": "EMIT L2A", "radiance": "EMIT L1B"}
_OTHERS = ("reflectance_uncertainty", "mask", "obs")  # these are there to be resampled with the scene's solution
_PARAMETERS = "sensor_band_parameters"
_FILL = -9999
_CLOUD_LAYERS = (0, 1, 3, 4)  # cloud, cirrus, spacecraft, and the surroundings of cloud
_CLOUD_FLAG = re.compile(r"(cloud|cirrus|spacecraft).*flag", re.I)


def is_scene(file: File) -> bool:
    """Whether it is named as a scene's reflectance or radiance."""
    return bool((match := NAME.fullmatch(file.name)) and match["layer"].upper() in ("RFL", "RAD"))


def from_file(file: File, container: Any) -> Product | None:
    """None if the open file is not laid out as EMIT's are."""
    if (name := _cube_in(container)) is None:
        return None
    hdf5.require_limits(file, container[name], 2)
    bands = {band.number: band for band in _bands(container, name)}
    mask = _mask_beside(file) if name in _SPECTRAL else None
    return Product(
        kind=_SPECTRAL.get(name, f"EMIT {name}"),
        bands=bands,
        files=dict.fromkeys(sorted(bands, key=lambda number: bands[number].wavelength_nm or 0), file),
        qualities=(Quality("the MASK file", mask, is_flagged, opener=partial(_open_clouds, mask)),) if mask else (),
        opener=_open,
        is_raw=True,
        acquired=moment_in(hdf5.attribute(container, "time_coverage_start")),
        notices=[] if mask or name not in _SPECTRAL else unmasked("its MASK file", file.name),
    )


def _cube_in(container: Any) -> str | None:
    if "location/lon" not in container or "location/lat" not in container:
        return None
    return next((name for name in (*_SPECTRAL, *_OTHERS) if getattr(container.get(name), "ndim", 0) == 3), None)


def _listed(container: Any, name: str, count: int) -> list[Any]:
    """One value for each band; all None if the file has no such list."""
    if (values := container.get(f"{_PARAMETERS}/{name}")) is None:
        return [None] * count
    if values.shape != (count,):
        raise ValueError(f"its {name} are not those of its {count} bands")
    return [each.decode(errors="replace") if isinstance(each, bytes) else each for each in values[()]]


def _bands(container: Any, name: str) -> Iterator[BandInfo]:
    cube = container[name]
    count = cube.shape[2]
    titles = _listed(container, "mask_bands" if name == "mask" else "observation_bands", count)
    lists = (_listed(container, each, count) for each in ("wavelengths", "fwhm", "good_wavelengths"))
    fill = hdf5.attribute(cube, "_FillValue")
    unit = hdf5.attribute(cube, "units")
    for number, (title, middle, width, is_good) in enumerate(zip(titles, *lists, strict=True), 1):
        nm = nanometres(middle)
        yield BandInfo(
            number,
            str(title or f"B{number:03}"),
            nm,
            "bad" if is_good == 0 else use_at(nm) if nm else "good",
            fwhm_nm=nanometres(width, middle),
            scale=float(hdf5.attribute(cube, "scale_factor") or 1),
            offset=float(hdf5.attribute(cube, "add_offset") or 0),
            unit=None if unit in (None, "unitless") else str(unit),
            fill=_FILL if fill is None else float(fill),
        )


def _mask_beside(file: File) -> File | None:
    """That of the same scene; of several versions, the latest."""
    if (own := NAME.fullmatch(file.name.upper())) is None:
        renamed = re.sub("RFL|RAD", "MASK", file.name.upper())
        return siblings_of(file).get(renamed) if renamed != file.name.upper() else None
    named = ((NAME.fullmatch(name), each) for name, each in sorted(siblings_of(file).items(), reverse=True))
    return next(
        (each for match, each in named if match and match.group("layer", "scene") == ("MASK", own["scene"])), None
    )


@contextmanager
def _open(path: str, product: Product) -> Iterator[Raster]:
    file = product.first_file
    numbers = list(product.files)
    with hdf5.opened(file) as container:
        cube = container[_cube_in(container)]
        grid = hdf5.swath_grid(file, "location/lon", "location/lat", cube.shape[:2])

        def read(bands: Sequence[int], box: Box) -> np.ndarray:
            return hdf5.read_bands(file, cube, 2, [numbers[band - 1] - 1 for band in bands], box)

        with open_cube(path, grid, cube.dtype.name, [product.bands[number] for number in numbers], read) as raster:
            yield raster


@contextmanager
def _open_clouds(file: File) -> Iterator[Raster]:
    """By the layers' names, where the file has them: later versions have more layers."""
    with hdf5.opened(file) as container, hdf5.understanding(file):
        hdf5.require_limits(file, container["mask"], 2)
        titles = _listed(container, "mask_bands", container["mask"].shape[2])
    layers = [layer for layer, title in enumerate(titles) if _CLOUD_FLAG.search(str(title))]
    with hdf5.open_flags(file, "mask", layers or _CLOUD_LAYERS) as raster:
        yield raster
