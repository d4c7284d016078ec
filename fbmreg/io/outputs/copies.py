"""A raster with its own pixels and other georeferencing: a GeoTIFF copy, or a VRT that points to it."""

import os
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import rasterio.shutil
from pyproj.exceptions import ProjError
from rasterio.crs import CRS

from fbmreg.errors import InputError, OutputError
from fbmreg.geometry.grid import Grid, carry
from fbmreg.geometry.warping.resampling import mark_missing
from fbmreg.io.outputs import geotiff
from fbmreg.io.outputs.atomic import staged
from fbmreg.io.paths import rewritten
from fbmreg.io.raster.datasets import Raster, equal_to, open_raster, window_of
from fbmreg.io.raster.values.fill import has_unlike_tags, shared_nodata
from fbmreg.redaction import redacted

_ROWS, _VALUES = 512, 8_000_000  # at a time
_READ_BACK_PX = 1e-3


def write_copy(path: Path, source: Raster, grid: Grid, options: Mapping[str, str]) -> None:
    dataset = source.dataset
    masked = geotiff.has_mask(dataset)
    cols = max(_VALUES // (_ROWS * dataset.count) // 256, 1) * 256
    is_unlike = has_unlike_tags(source)
    nodata = shared_nodata(source) if is_unlike else dataset.nodata
    check = partial(_require_placed, path, grid)
    with geotiff.create(path, grid, dataset.count, dataset.dtypes[0], nodata, options, check=check) as target:
        geotiff.copy_description(source, target)
        for box in grid.box.tiles(_ROWS, cols):
            values = source.read(dataset.indexes, box)[0]
            for band, tag in zip(values, source.tags, strict=True) if is_unlike else ():
                mark_missing(band, ~equal_to(band, tag), nodata)
            target.write(values, window=window_of(box))
            if masked:
                target.write_mask(dataset.read_masks(1, window=window_of(box)), window=window_of(box))


def write_vrt(path: Path, source: str, grid: Grid) -> None:
    if redacted(source) != source:
        raise InputError(f"{source}: a VRT would have to hold this address's secrets; write a .tif")
    # GDAL keeps a relative name as it is, which would hold only in the present folder.
    name = rewritten(source, os.path.abspath)
    with staged(path.absolute(), check=partial(_require_placed, path, grid)) as temporary, open_raster(name) as raster:
        rasterio.shutil.copy(raster.dataset, temporary, driver="VRT")
        root = ElementTree.parse(temporary).getroot()
        for old in [*root]:
            if old.tag in ("SRS", "GeoTransform", "GCPList") or old.get("domain") in ("RPC", "GEOLOCATION"):
                root.remove(old)
        for tags in root.iter("Metadata"):
            kept = geotiff.lasting_tags({each.get("key", ""): "" for each in tags}, grid.gcps is not None)
            tags[:] = [each for each in tags if each.get("key", "") in kept]
        root[:0] = _georeferencing(grid)
        ElementTree.indent(root)
        ElementTree.ElementTree(root).write(temporary, encoding="utf-8")


def _require_placed(path: Path, grid: Grid) -> None:
    """Read an export back under its own name, as GDAL prefers some files beside a raster to what is inside it."""
    beside: list[str] = []
    with suppress(InputError, ProjError), open_raster(str(path), header_only=True) as written:
        beside = [name for name in written.dataset.files[1:] if path.suffix.lower() != ".vrt"]
        if _misses(written.grid, grid) < _READ_BACK_PX:
            return
    cause = f"GDAL would place it by {Path(beside[-1]).name} beside it" if beside else "GDAL does not place it"
    raise OutputError(f"{path}: {cause}, and not as it was written; give the output another name")


def _misses(found: Grid, wanted: Grid) -> float:
    """The farthest that a pixel lies from where it should."""
    pixels = wanted.box.lattice(5)
    if rpc := wanted.rpc:
        heights = rpc.height_off + rpc.height_scale * np.linspace(-1, 1, 5)
        back = found.rpc.project(rpc.locate(pixels, heights), heights) if found.rpc else np.inf
        return float(np.nanmax(np.abs(back - pixels)))
    return float(np.abs(carry(pixels, found, wanted) - carry(pixels, wanted, wanted)).max())


def _georeferencing(grid: Grid) -> list[ElementTree.Element]:
    if grid.rpc is not None:
        tags = ElementTree.Element("Metadata", domain="RPC")
        for key, text in grid.rpc.tags().items():
            ElementTree.SubElement(tags, "MDI", key=key).text = text
        return [tags]
    wkt = CRS.from_user_input(grid.crs).to_wkt() if grid.crs else ""
    if grid.transform is not None:
        crs, transform = ElementTree.Element("SRS"), ElementTree.Element("GeoTransform")
        crs.text, transform.text = wkt, ", ".join(repr(grid.transform[index]) for index in (2, 0, 1, 5, 3, 4))
        return [crs, transform] if wkt else [transform]
    points = ElementTree.Element("GCPList", Projection=wkt)
    for number, gcp in enumerate(grid.gcps or (), 1):
        values = dict(zip(("Pixel", "Line", "X", "Y"), map(repr, gcp), strict=True))
        ElementTree.SubElement(points, "GCP", {"Id": str(number)} | values)
    return [points]
