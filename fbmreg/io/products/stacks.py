"""A product's bands as one raster, described by a VRT that lives in memory."""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from xml.etree.ElementTree import Element, SubElement, tostring

import rasterio
from rasterio.dtypes import dtype_rev, typename_fwd

from fbmreg.geometry.grid import Grid
from fbmreg.geometry.pixels import Box
from fbmreg.io.products.product import BandInfo, Product
from fbmreg.io.raster.datasets import Raster, open_raster, quiet_gdal
from fbmreg.io.raster.kinds import polarisation


@contextmanager
def open_stack(path: str, product: Product, like: int | Box) -> Iterator[tuple[Raster, list[int]]]:
    """The bands that share the grid and type of one band, or else of most bands of a size; and their numbers."""
    layouts, fills = {}, {}
    for number, file in product.files.items():
        with open_raster(str(file)) as raster:
            layouts[number], fills[number] = (raster.grid, raster.dataset.dtypes[0]), raster.dataset.nodata
    sized = [layout for layout in layouts.values() if layout[0].box == like] or list(layouts.values())
    grid, dtype = layouts[like] if isinstance(like, int) else Counter(sized).most_common(1)[0][0]
    numbers = [number for number, layout in layouts.items() if layout == (grid, dtype)]
    root = describe(grid, dtype, fills[numbers[0]] or 0, [product.bands[number] for number in numbers])
    for band, number in zip(root.findall("VRTRasterBand"), numbers, strict=True):
        source = SubElement(band, "SimpleSource")
        SubElement(source, "SourceFilename", relativeToVRT="0").text = str(product.files[number].absolute())
        SubElement(source, "SourceBand").text = "1"
    with open_description(root) as dataset:
        yield Raster(path, dataset), numbers


def bands_of(raster: Raster) -> dict[int, BandInfo]:
    """What a plain raster says of its bands."""
    bands = {}
    for index in raster.dataset.indexes:
        name = polarisation(raster, index) or str(index)
        bands[index] = BandInfo(index, name, _wavelength_nm(raster, index), "poor" if index == raster.alpha else "good")
    return bands


def describe(grid: Grid, dtype: str, nodata: float | None, bands: Sequence[BandInfo]) -> Element:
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
        SubElement(band, "Description").text = info.name
        if nodata is not None:
            SubElement(band, "NoDataValue").text = str(nodata)
        if info.wavelength_nm:
            tags, imagery = SubElement(band, "Metadata"), SubElement(band, "Metadata", domain="IMAGERY")
            SubElement(tags, "MDI", key="wavelength").text = str(info.wavelength_nm)
            SubElement(tags, "MDI", key="wavelength_units").text = "Nanometers"
            SubElement(imagery, "MDI", key="CENTRAL_WAVELENGTH_UM").text = f"{info.wavelength_nm / 1000:g}"
    return root


@contextmanager
def open_description(root: Element) -> Iterator[rasterio.DatasetReader]:
    with quiet_gdal(), rasterio.MemoryFile(tostring(root, "utf-8"), ext=".vrt") as file, file.open() as dataset:
        yield dataset


def _wavelength_nm(raster: Raster, index: int) -> float | None:
    """From ENVI's tag or GDAL's. Micrometres are told from nanometres by their size."""
    every = raster.dataset.tags(index) | raster.dataset.tags(index, "IMAGERY")
    tags = {key.lower(): value for key, value in every.items()}
    with suppress(ValueError):
        value = float(tags.get("wavelength") or tags.get("central_wavelength_um") or "nan")
        if 0 < value < 1e5:
            return round(value * 1000 if value < 100 else value, 1)
    return None
