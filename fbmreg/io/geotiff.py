"""Writing a GeoTIFF that describes its pixels as its source does."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import rasterio
from rasterio.control import GroundControlPoint
from rasterio.enums import MaskFlags
from rasterio.errors import RasterioError

from fbmreg.errors import OutputError
from fbmreg.grid import Grid
from fbmreg.io.outputs import discard, sidecars, staged
from fbmreg.io.rasters import quiet_gdal

_DEFAULTS = {"tiled": "yes", "compress": "deflate", "zlevel": "1", "interleave": "band", "bigtiff": "if_safer"}


@contextmanager
def create(
    path: Path, grid: Grid, count: int, dtype: str, nodata: float | None, options: Mapping[str, str], threads: int = 1
) -> Iterator[rasterio.io.DatasetWriter]:
    profile: dict[str, Any] = _DEFAULTS | {key.lower(): value for key, value in options.items()}
    if profile["compress"].lower() in ("deflate", "lzw", "zstd"):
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
    with staged(path) as temporary, quiet_gdal(GDAL_PAM_ENABLED=False, GDAL_TIFF_INTERNAL_MASK=True):
        try:
            with rasterio.open(temporary, "w", **profile) as dataset:
                yield dataset
                masked = dataset.mask_flag_enums[0] == [MaskFlags.per_dataset]
            sparse = str(profile.get("sparse_ok", "no")).lower() not in ("no", "false", "off", "0")
            for directory in range(1, 2 + masked):  # the mask is an image of its own in the file
                _check_whole(temporary, directory, sparse)
        except RasterioError as error:
            cause = " ".join(str(error.__cause__ or error).split())
            raise OutputError(f"{path}: cannot be written ({cause}); check the free space and any --co") from None
    # GDAL would read an earlier file's overviews or georeferencing in place of the new one's.
    discard(sidecars(path))


def _check_whole(path: Path, directory: int, sparse: bool) -> None:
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
