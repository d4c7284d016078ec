"""A raster with its own pixels and other georeferencing: a GeoTIFF copy, or a VRT that points to it."""

import os
from collections.abc import Mapping
from pathlib import Path
from xml.etree import ElementTree

import rasterio.shutil
from rasterio.crs import CRS

from fbmreg.errors import InputError
from fbmreg.geometry.grid import Grid
from fbmreg.geometry.resampling import mark_missing
from fbmreg.io.outputs import geotiff
from fbmreg.io.outputs.atomic import staged
from fbmreg.io.paths import rewritten
from fbmreg.io.raster.datasets import Raster, equal_to, open_raster, window_of
from fbmreg.io.raster.fill import has_unlike_tags, shared_nodata
from fbmreg.redaction import redacted

_ROWS, _VALUES = 512, 8_000_000  # at a time


def write_copy(path: Path, source: Raster, grid: Grid, options: Mapping[str, str]) -> None:
    dataset = source.dataset
    masked = geotiff.has_mask(dataset)
    cols = max(_VALUES // (_ROWS * dataset.count) // 256, 1) * 256
    is_unlike = has_unlike_tags(source)
    nodata = shared_nodata(source) if is_unlike else dataset.nodata
    with geotiff.create(path, grid, dataset.count, dataset.dtypes[0], nodata, options) as target:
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
    with staged(path.absolute()) as temporary, open_raster(name) as raster:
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
