"""Writing a GeoTIFF that describes its pixels as its source does."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import rasterio
import rasterio.shutil
from rasterio._err import CPLE_BaseError
from rasterio.control import GroundControlPoint
from rasterio.enums import MaskFlags
from rasterio.errors import RasterioError

from fbmreg.errors import InputError, OutputError
from fbmreg.geometry.grid import Grid
from fbmreg.io.outputs.atomic import discard, scratch, sidecars, staged
from fbmreg.io.raster.datasets import quiet_gdal

_DEFAULTS = {"tiled": "yes", "compress": "deflate", "zlevel": "1", "interleave": "band", "bigtiff": "if_safer"}

# Overviews take the nearest value, which suits classes too.
_COG_DEFAULTS = {"compress": "deflate", "bigtiff": "if_safer", "overview_resampling": "nearest"}
_PREDICTED = ("deflate", "lzw", "zstd")
_NO_SIDECARS = {"GDAL_PAM_ENABLED": False, "GDAL_TIFF_INTERNAL_MASK": True}


def is_cog(options: Mapping[str, str]) -> bool:
    driver = str(_lower(options).get("driver", "GTiff"))
    if driver.lower() not in ("gtiff", "cog"):
        raise InputError(f"there is no output driver {driver!r}; choose GTiff or COG")
    return driver.lower() == "cog"


def _lower(options: Mapping[str, str]) -> dict[str, Any]:
    return {key.lower(): value for key, value in options.items()}


@contextmanager
def create(
    path: Path, grid: Grid, count: int, dtype: str, nodata: float | None, options: Mapping[str, str], threads: int = 1
) -> Iterator[rasterio.io.DatasetWriter]:
    """GDAL makes a COG only as a copy, so a plain file is written first."""
    cog = is_cog(options)
    profile = _profile(grid, count, dtype, nodata, {} if cog else options, threads)
    with _writing(path) as temporary:
        with rasterio.open(temporary, "w", **profile) as dataset:
            yield dataset
            masked = has_mask(dataset)
        _check_whole(temporary, profile, masked)
        if cog:
            profile = _COG_DEFAULTS | {"num_threads": threads} | _lower(options) | {"driver": "COG"}
            if profile["compress"].lower() in _PREDICTED:
                profile.setdefault("predictor", "yes")
            with scratch(path) as optimised:
                rasterio.shutil.copy(temporary, optimised, **profile)
                _check_whole(optimised, profile, masked)
                optimised.replace(temporary)


def copy(dataset: rasterio.io.DatasetReaderBase, path: Path) -> None:
    with _writing(path) as temporary:
        rasterio.shutil.copy(dataset, temporary, driver="GTiff", **_DEFAULTS)
        _check_whole(temporary, _DEFAULTS, has_mask(dataset))


@contextmanager
def _writing(path: Path) -> Iterator[Path]:
    with staged(path) as temporary, quiet_gdal(**_NO_SIDECARS):
        try:
            yield temporary
        except (RasterioError, CPLE_BaseError) as error:
            cause = " ".join(str(error.__cause__ or error).split())
            raise OutputError(f"{path}: cannot be written ({cause}); check the free space and any --co") from None
    # GDAL would read an earlier file's overviews or georeferencing in place of the new one's.
    discard(sidecars(path))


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


def copy_description(source: rasterio.DatasetReader, target: rasterio.io.DatasetWriter) -> None:
    """Tags, scales, band names, units and colours. Statistics are left out, as they no longer hold."""
    target.update_tags(**_kept(source.tags()))
    target.scales, target.offsets = source.scales, source.offsets
    target.colorinterp = source.colorinterp
    for band, name, unit in zip(source.indexes, source.descriptions, source.units, strict=True):
        target.update_tags(band, **_kept(source.tags(band)))
        if name:
            target.set_band_description(band, name)
        if unit:
            target.set_band_unit(band, unit)
    with suppress(ValueError):  # no colour table
        target.write_colormap(1, source.colormap(1))


def _kept(tags: dict[str, str]) -> dict[str, str]:
    reserved = ("bidx", "ns")  # rasterio's own arguments
    return {key: value for key, value in tags.items() if not key.startswith("STATISTICS_") and key not in reserved}
