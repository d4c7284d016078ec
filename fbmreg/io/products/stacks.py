"""A product's bands as one raster, described by a VRT that lives in memory."""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple
from xml.etree.ElementTree import Element, SubElement, tostring

import rasterio
from rasterio.dtypes import dtype_rev, typename_fwd

from fbmreg.errors import InputError
from fbmreg.geometry.grid import Grid
from fbmreg.geometry.pixels import Box
from fbmreg.io.archives import Member, gdal_name
from fbmreg.io.products.plain_bands import bands_of
from fbmreg.io.products.product import Product
from fbmreg.io.raster.band_info import BandInfo
from fbmreg.io.raster.cubes import Cube, Read
from fbmreg.io.raster.datasets import Raster, open_raster, quiet_gdal


class _Layout(NamedTuple):
    grid: Grid
    dtype: str


@contextmanager
def open_stack(path: str, product: Product, like: int | Box) -> Iterator[tuple[Raster, list[int]]]:
    """The bands that share the grid and type of one band, or else of most bands of a size; and their numbers."""
    layouts, bands = _headers(product, product.bands[like].pixel_m if isinstance(like, int) else None)
    sized = [layout for layout in layouts.values() if layout.grid.box == like] or list(layouts.values())
    chosen = layouts[like] if isinstance(like, int) else Counter(sized).most_common(1)[0][0]
    numbers = [number for number, layout in layouts.items() if layout == chosen]
    stacked = [bands[number] for number in numbers]
    root = describe(chosen.grid, chosen.dtype, stacked)
    for band, number in zip(root.findall("VRTRasterBand"), numbers, strict=True):
        if isinstance(file := product.files[number], Member):
            file.require_sound()
        source = SubElement(band, "SimpleSource")
        SubElement(source, "SourceFilename", relativeToVRT="0").text = gdal_name(str(file.absolute()))
        SubElement(source, "SourceBand").text = str(bands[number].index)
    with open_description(root) as dataset:
        raster = Raster(path, dataset)
        raster.grid = chosen.grid
        raster.described = dict(enumerate(stacked, 1))
        yield raster, numbers


def as_stored(product: Product, band: BandInfo, raster: Raster, own: BandInfo | None = None) -> BandInfo:
    """A product's band, with what its file adds. `own` is what the file says of it, if that has been read."""
    dataset, at = raster.dataset, band.index - 1
    if at >= dataset.count:
        raise InputError(f"{raster.path}: has {dataset.count} band(s), fewer than its metadata lists; fetch both again")
    own = own or bands_of(raster)[band.index]
    # A mission's scale is for its counts, and not for values that someone has converted under the same name.
    is_converted = dataset.dtypes[at].startswith("float") and product.item is None
    if band.scale is None or is_converted:
        band = replace(band, scale=dataset.scales[at], offset=dataset.offsets[at], unit=dataset.units[at])
    if own.wavelength_nm and not own.is_nominal and (band.is_nominal or not band.wavelength_nm):
        band = replace(band, wavelength_nm=own.wavelength_nm, fwhm_nm=own.fwhm_nm, is_nominal=False)
    tag = dataset.nodatavals[at]
    return band if tag is None else replace(band, fill=tag)


def _headers(product: Product, pixel_m: float | None) -> tuple[dict[int, _Layout], dict[int, BandInfo]]:
    """Of each band, in the product's order. One that is known to have pixels of another size is not opened."""
    wanted = [number for number in product.files if not pixel_m or product.bands[number].pixel_m in (None, pixel_m)]
    layouts, bands = {}, {}
    for file in dict.fromkeys(product.files[number] for number in wanted):
        with open_raster(str(file), header_only=True) as raster:
            own = bands_of(raster)
            for number in (number for number in wanted if product.files[number] == file):
                band = product.bands[number]
                bands[number] = as_stored(product, band, raster, own.get(band.index))
                layouts[number] = _Layout(raster.grid, raster.dataset.dtypes[band.index - 1])
    return {number: layouts[number] for number in wanted}, bands


@contextmanager
def open_cube(
    path: str, grid: Grid, dtype: str, bands: Sequence[BandInfo], read: Read, is_interleaved: bool = True
) -> Iterator[Raster]:
    """These bands as a raster, whose pixels `read` gives."""
    with open_description(describe(grid, dtype, bands)) as description:
        cube = Cube(path, description, read, is_interleaved)
        cube.grid = grid
        cube.described = dict(enumerate(bands, 1))
        yield cube


def describe(grid: Grid, dtype: str, bands: Sequence[BandInfo]) -> Element:
    root = Element("VRTDataset", rasterXSize=str(grid.width), rasterYSize=str(grid.height))
    if grid.transform is not None:
        SubElement(root, "SRS").text = grid.crs
        SubElement(root, "GeoTransform").text = ",".join(map(repr, rasterio.Affine(*grid.transform).to_gdal()))
    elif grid.gcps is not None:
        points = SubElement(root, "GCPList", Projection=grid.crs or "")
        for gcp in grid.gcps:
            SubElement(points, "GCP", dict(zip(("Pixel", "Line", "X", "Y"), map(repr, gcp), strict=True)))
    for index, info in enumerate(bands, 1):
        band = SubElement(root, "VRTRasterBand", dataType=typename_fwd[dtype_rev[dtype]], band=str(index))
        SubElement(band, "Description").text = "".join(filter(str.isprintable, info.name))
        if info.fill is not None:
            SubElement(band, "NoDataValue").text = str(info.fill)
    return root


@contextmanager
def open_description(root: Element) -> Iterator[rasterio.DatasetReader]:
    with quiet_gdal(), rasterio.MemoryFile(tostring(root, "utf-8"), ext=".vrt") as file, file.open() as dataset:
        yield dataset
