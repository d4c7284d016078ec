"""Writing a GeoTIFF that describes its pixels as its source does."""

import ctypes
import errno
import os
import re
import shutil
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import cache
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
import rasterio.shutil
from rasterio._err import CPLE_BaseError
from rasterio.control import GroundControlPoint
from rasterio.enums import MaskFlags
from rasterio.errors import RasterioError

from fbmreg.errors import InputError, OutputError
from fbmreg.geometry.grid import Grid
from fbmreg.io.outputs.atomic import scratch, sidecars, staged
from fbmreg.io.raster.band_info import nanometres
from fbmreg.io.raster.datasets import Raster, quiet_gdal
from fbmreg.io.raster.georeferencing import SWATH_TAGS

_DEFAULTS = {"tiled": "yes", "compress": "deflate", "zlevel": "1", "interleave": "band", "bigtiff": "if_safer"}

# Overviews take the nearest value, which suits classes too.
_COG_DEFAULTS = {"compress": "deflate", "bigtiff": "if_safer", "overview_resampling": "nearest"}
_PREDICTED = ("deflate", "lzw", "zstd")
# Tags of GDAL, TIFF, ENVI, netCDF and HLS that give a raster's statistics, size, place or projection.
_OUTDATED = re.compile(
    r"STATISTICS_.*|TIFFTAG_(.RESOLUTION|RESOLUTIONUNIT)|NETCDF_DIM_EXTRA|(.*#)?(grid_mapping|coordinates)"
    r"|(.*#)?(geospatial_|geotransform|spatial_ref|crs_wkt|map_info|coordinate_system|horizontal_cs|corner_).*"
    r"|(x|y|lon|lat|longitude|latitude|crs)#.*|[UL][LR]_?[XY]|NCOLS|NROWS|SPATIAL_RESOLUTION|transform|crs|res"
    r"|REGISTRATION",
    re.IGNORECASE,
)
NOT_MEASURED = {"REGISTRATION": "not measured"}  # the tag of such a band
_TRIAL_SIDE = 32
_NO_SIDECARS = {"GDAL_PAM_ENABLED": False, "GDAL_TIFF_INTERNAL_MASK": True}


def is_cog(options: Mapping[str, str]) -> bool:
    driver = str(_lower(options).get("driver", "GTiff"))
    if driver.lower() not in ("gtiff", "cog"):
        raise InputError(f"there is no output driver {driver!r}; choose GTiff or COG")
    return driver.lower() == "cog"


def try_options(
    count: int,
    dtype: str,
    nodata: float | None,
    options: Mapping[str, str],
    source: Raster | None = None,
) -> None:
    """Write a few such pixels in memory, so that unusable creation options fail before any long work."""
    grid, cog = Grid(width=_TRIAL_SIDE, height=_TRIAL_SIDE), is_cog(options)
    try:
        with quiet_gdal(**_NO_SIDECARS), rasterio.MemoryFile() as plain, rasterio.MemoryFile() as optimised:
            with plain.open(**_profile(grid, count, dtype, nodata, {} if cog else options, 1)) as target:
                if source:
                    copy_description(source, target)
                target.write(np.arange(count * grid.box.area).astype(dtype).reshape(-1, *grid.box.shape))
            if cog:
                rasterio.shutil.copy(plain.name, optimised.name, **_cog_profile(options, 1))
            with rasterio.open((optimised if cog else plain).name) as written:
                written.read()
    except (RasterioError, CPLE_BaseError, ValueError, TypeError) as error:
        cause = " ".join(re.sub(r"\S+\.tif:? ?", "", str(error.__cause__ or error)).split()).rstrip(".")
        given = " ".join(f"{key}={value}" for key, value in options.items())
        raise OutputError(
            f"--co {given}: cannot be written for {count} band(s) of {dtype} ({cause}); change it"
        ) from None


def _cog_profile(options: Mapping[str, str], threads: int) -> dict[str, Any]:
    profile: dict[str, Any] = _COG_DEFAULTS | {"num_threads": threads} | _lower(options) | {"driver": "COG"}
    if profile["compress"].lower() in _PREDICTED:
        profile.setdefault("predictor", "yes")
    return profile


def _lower(options: Mapping[str, str]) -> dict[str, Any]:
    return {key.lower(): value for key, value in options.items()}


@contextmanager
def create(
    path: Path,
    grid: Grid,
    count: int,
    dtype: str,
    nodata: float | None,
    options: Mapping[str, str],
    threads: int = 1,
    check: Callable[[], None] | None = None,
) -> Iterator[rasterio.io.DatasetWriter]:
    """GDAL makes a COG only as a copy, so a plain file is written first. `check` is that of `atomic.staged`."""
    cog = is_cog(options)
    profile = _profile(grid, count, dtype, nodata, {} if cog else options, threads)
    with _writing(path, check) as temporary:
        with rasterio.open(temporary, "w", **profile) as dataset:
            if grid.swath:
                dataset.update_tags(ns=SWATH_TAGS, **{"swath": grid.swath.model_dump_json()})
            yield dataset
            masked = has_mask(dataset)
        _check_whole(temporary, profile, masked)
        if cog:
            profile = _cog_profile(options, threads)
            with scratch(path) as optimised:
                rasterio.shutil.copy(temporary, optimised, **profile)
                _check_whole(optimised, profile, masked)
                optimised.replace(temporary)


def copy(dataset: rasterio.io.DatasetReaderBase, path: Path) -> None:
    with _writing(path) as temporary:
        rasterio.shutil.copy(dataset, temporary, driver="GTiff", **_DEFAULTS)
        _check_whole(temporary, _DEFAULTS, has_mask(dataset))


@contextmanager
def _writing(path: Path, check: Callable[[], None] | None = None) -> Iterator[Path]:
    _silence_libtiff()
    # GDAL would read an earlier file's overviews or georeferencing in place of the new one's.
    with staged(path, sidecars(path), check) as temporary, quiet_gdal(**_NO_SIDECARS):
        try:
            yield temporary
        except (RasterioError, CPLE_BaseError) as error:
            is_full = not shutil.disk_usage(temporary.parent).free
            cause = os.strerror(errno.ENOSPC) if is_full else " ".join(str(error.__cause__ or error).split())
            raise OutputError(f"{path}: cannot be written ({cause}); check the free space and any --co") from None


@cache
def _silence_libtiff() -> None:
    """It prints a line of its own for each block that a full disk turns away. GDAL reports the failure too."""
    with suppress(OSError, AttributeError):  # where its functions cannot be reached through rasterio's library
        ctypes.CDLL(rasterio.shutil.__file__).TIFFSetErrorHandler(None)


def _profile(
    grid: Grid, count: int, dtype: str, nodata: float | None, options: Mapping[str, str], threads: int
) -> dict[str, Any]:
    profile = _DEFAULTS | _lower(options)
    if profile["compress"].lower() in _PREDICTED:
        profile.setdefault("predictor", 3 if dtype.startswith("float") else 2)
    # With several bands apart, GDAL's threads now and then print errors about a tag, though the file is sound.
    if count == 1 or profile["interleave"].lower() == "pixel":
        profile.setdefault("num_threads", threads)
    profile |= {"driver": "GTiff", "width": grid.width, "height": grid.height, "count": count, "dtype": dtype}
    profile |= {"nodata": nodata, "crs": grid.crs}
    if grid.gcps is not None:
        profile["gcps"] = [GroundControlPoint(row, col, x, y) for col, row, x, y in grid.gcps]
        profile["crs"] = grid.crs or rasterio.crs.CRS()
    elif grid.transform is not None:
        profile["transform"] = rasterio.Affine(*grid.transform)
    if grid.rpc is not None and grid.transform is None:
        profile["rpcs"] = grid.rpc.tags()
    return profile


def has_mask(dataset: rasterio.io.DatasetReaderBase) -> bool:
    return bool(dataset.mask_flag_enums[0] == [MaskFlags.per_dataset])


def _check_whole(path: Path, profile: Mapping[str, Any], masked: bool) -> None:
    sparse = str(profile.get("sparse_ok", "no")).lower() not in ("no", "false", "off", "0")
    for directory in range(1, 2 + masked):  # the mask is an image of its own in the file
        _check_blocks(path, directory, sparse)


def _check_blocks(path: Path, directory: int, sparse: bool) -> None:
    """GDAL only logs a failure to flush at closing, so see that every block was written, and lies inside the file."""
    size = path.stat().st_size
    with rasterio.open(f"GTIFF_DIR:{directory}:{path}") as dataset:
        for band in dataset.indexes:
            for (row, col), _ in dataset.block_windows(band):
                place = [dataset.get_tag_item(f"BLOCK_{what}_{col}_{row}", "TIFF", band) for what in ("OFFSET", "SIZE")]
                offset, length = (int(each or 0) for each in place)
                if offset + length > size or not (length or sparse):
                    raise RasterioError("the file was cut short")


def copy_description(raster: Raster, target: rasterio.io.DatasetWriter) -> None:
    """Tags, wavelengths, scales, band names, units and colours; but no statistics, nor tags of the old geometry."""
    source = raster.dataset
    for band, domain in product((0, *source.indexes), (None, "IMAGERY")):
        if tags := lasting_tags(source.tags(band, domain), bool(target.gcps[0])):
            target.update_tags(band, domain, **tags)
    target.scales, target.offsets = source.scales, source.offsets
    target.colorinterp = source.colorinterp
    for band, name, unit in zip(source.indexes, source.descriptions, source.units, strict=True):
        if name:
            target.set_band_description(band, name)
        if unit:
            target.set_band_unit(band, unit)
    with suppress(ValueError):  # no colour table
        target.write_colormap(1, source.colormap(1))
    _add_described(raster, target)


def _add_described(raster: Raster, target: rasterio.io.DatasetWriter) -> None:
    """What a product or a header says of the bands, where the file's own tags do not."""
    scales, offsets = list(target.scales), list(target.offsets)
    has_bad_bands = any(band.use in ("bad", "empty") for band in raster.described.values())
    for index, band in raster.described.items():
        plain, imagery = band.tags()
        own = {key.lower(): value for key, value in raster.dataset.tags(index).items()}
        if "wavelength" in own or "CENTRAL_WAVELENGTH_UM" in raster.dataset.tags(index, "IMAGERY"):
            widths = {"fwhm": plain["fwhm"]} if "fwhm" in plain and "wavelength" in own else {}
            if widths and nanometres(1, own["wavelength"]) == 1000:  # a width has the unit of its wavelength
                widths = {"fwhm": imagery["FWHM_UM"]}
            plain = {key: plain[key] for key in plain.keys() & {"bbl"}} | widths
        plain = ({"bbl": "1"} if has_bad_bands else {}) | plain
        target.update_tags(index, **{key: value for key, value in plain.items() if key not in own})
        target.update_tags(index, "IMAGERY", **imagery)
        if band.scale is not None and (scales[index - 1], offsets[index - 1]) == (1, 0):
            scales[index - 1], offsets[index - 1] = band.scale, band.offset
        if band.unit and not raster.dataset.units[index - 1]:
            target.set_band_unit(index, band.unit)
    target.scales, target.offsets = scales, offsets


def lasting_tags(tags: Mapping[str, str], has_gcps: bool) -> dict[str, str]:
    """Those of a raster's tags that still hold once it is resampled or placed anew."""
    projections = tuple(key.removesuffix("grid_mapping_name") for key in tags if key.endswith("#grid_mapping_name"))
    # The first two are rasterio's own arguments. With the third, GDAL would move the control points by a pixel.
    reserved = ("bidx", "ns", "AREA_OR_POINT") if has_gcps else ("bidx", "ns")
    lasting = (key for key in tags if not _OUTDATED.fullmatch(key) and not key.startswith(projections))
    return {key: tags[key] for key in lasting if key not in reserved}
