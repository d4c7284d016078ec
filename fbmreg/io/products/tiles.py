"""A folder or archive of tiles as one raster. Only their headers are read, until pixels are asked for."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from xml.etree.ElementTree import Element, SubElement

import numpy as np

from fbmreg.errors import InputError
from fbmreg.geometry.grid import Grid, same_crs
from fbmreg.geometry.pixels import Box
from fbmreg.io.archives import File, files_in, gdal_name
from fbmreg.io.products.plain_bands import bands_of
from fbmreg.io.products.recognise import DEEPEST, name_within
from fbmreg.io.products.stacks import describe, open_description
from fbmreg.io.raster.band_info import BandInfo
from fbmreg.io.raster.datasets import Raster, open_raster

_RASTER = re.compile(r"\.((geo)?tiff?|jp2|img|bil|bsq|bip|ntf|hgt|ecw)$", re.I)
_PICTURE = re.compile(r"\.(png|jpe?g|nc|vrt)$", re.I)  # beside other rasters, these are previews or copies
_ALIGNED_PX = 1e-3
_SAME_PLACE = 0.75  # the share of two footprints that is common to both


@dataclass(frozen=True)
class _Tile:
    file: File
    grid: Grid
    layout: tuple[str, ...]  # the type of each band
    nodata: tuple[float | None, ...]


@dataclass(frozen=True)
class Tiles:
    """Rasters that lie side by side on one grid."""

    grid: Grid
    bands: list[BandInfo]
    alpha: int | None
    placed: list[tuple[_Tile, Box]]

    @classmethod
    def of(cls, path: str, files: Sequence[File]) -> Tiles:
        tiles = [_read_header(file) for file in files]
        boxes = [_placed(path, tile, tiles[0]) for tile in tiles]
        if twins := _of_one_place(np.array(boxes)):
            first, second = (name_within(path, str(tiles[each].file)) for each in twins)
            raise InputError(
                f"{path}: holds bands or dates of one place, such as {first} and {second}; name one raster"
            )
        whole = Box.around(np.reshape(boxes, (-1, 2)).T.astype(float))
        boxes = [Box(*np.subtract(box, 2 * whole[:2]).tolist()) for box in boxes]
        with open_raster(str(files[0])) as raster:
            dataset, alpha = raster.dataset, raster.alpha
            bands = [
                replace(band, fill=fill, unit=unit, scale=band.scale or scale, offset=band.offset or offset)
                for band, fill, unit, scale, offset in zip(
                    bands_of(raster).values(),
                    dataset.nodatavals,
                    dataset.units,
                    dataset.scales,
                    dataset.offsets,
                    strict=True,
                )
            ]
        # Where no tile lies, a VRT holds zeros, which would pass for heights at sea level.
        dtype = np.dtype(tiles[0].layout[0])
        if dtype.kind != "u" and sum(box.area for box in boxes) < whole.area:
            gap = np.nan if dtype.kind == "f" else float(np.iinfo(dtype).min)
            bands = [replace(band, fill=gap) if band.fill is None else band for band in bands]
        return cls(tiles[0].grid.part(whole, 1), bands, alpha, list(zip(tiles, boxes, strict=True)))

    @contextmanager
    def open(self, path: str) -> Iterator[Raster]:
        first = self.placed[0][0]
        root = describe(self.grid, first.layout[0], self.bands)
        for index, band in enumerate(root.findall("VRTRasterBand"), 1):
            if index == self.alpha:
                SubElement(band, "ColorInterp").text = "Alpha"
            # An untagged collar of zeros must not cover a neighbour. Beneath all tiles, those zeros stay values.
            if self.bands[index - 1].fill not in (None, 0):
                untagged = [(tile, box) for tile, box in self.placed if tile.nodata[index - 1] is None]
                band.extend(_source(tile, box, index, None) for tile, box in untagged)
            band.extend(_source(tile, box, index, tile.nodata[index - 1] or 0) for tile, box in self.placed)
        with open_description(root) as dataset:
            raster = Raster(path, dataset)
            raster.described = dict(enumerate(self.bands, 1))
            yield raster


def rasters_in(folder: File) -> list[File]:
    files = files_in(folder, DEEPEST)
    rasters = [each for each in files if _RASTER.search(each.name)]
    return rasters or [each for each in files if _PICTURE.search(each.name)]


def listing_of_raw_tiles(path: str, folder: File, tiles: Sequence[File]) -> File | None:
    """Maxar's .TIL file, which says where tiles that have no transform lie in their scene."""
    listings = [each for each in files_in(folder, DEEPEST) if each.suffix.upper() == ".TIL"]
    if not listings or len(tiles) < 2 or _read_header(tiles[0]).grid.transform is not None:
        return None
    if len(listings) > 1:
        first, second = (name_within(path, str(each)) for each in listings[:2])
        raise InputError(f"{path}: holds several images, such as {first} and {second}; name one of them")
    return listings[0]


def _of_one_place(boxes: np.ndarray) -> tuple[int, int] | None:
    """Two of (n, 4) boxes that nearly coincide, as a scene's footprints do from date to date."""
    areas = (boxes[:, 2:] - boxes[:, :2]).prod(1, float)
    for first, box in enumerate(boxes):
        later = boxes[first + 1 :]
        shared = (np.minimum(later[:, 2:], box[2:]) - np.maximum(later[:, :2], box[:2])).clip(0).prod(1, float)
        if (is_same := shared > _SAME_PLACE * (areas[first] + areas[first + 1 :] - shared)).any():
            return first, first + 1 + int(is_same.argmax())
    return None


def _read_header(file: File) -> _Tile:
    with open_raster(str(file)) as raster:
        return _Tile(file, raster.grid, raster.dataset.dtypes, raster.dataset.nodatavals)


def _placed(path: str, tile: _Tile, first: _Tile) -> Box:
    """Its box on the first tile's grid. To resample it there would move it by a fraction of a pixel."""
    if tile.grid.transform is None:
        raise InputError(
            f"{path}: holds {tile.file.name}, which has no transform to place it as a tile; name one raster"
        )
    corners = tile.grid.box.lattice(2)
    moves = first.grid.to_map().inverse(tile.grid.to_map()(corners)) - corners
    offset = moves[:, :1, :1].round()
    is_alike = tile.layout == first.layout and same_crs(tile.grid.crs, first.grid.crs)
    if not is_alike or np.abs(moves - offset).max() > _ALIGNED_PX:
        raise InputError(
            f"{path}: {first.file.name} and {tile.file.name} differ in CRS, pixel grid or bands, so they are not tiles "
            "of one image; name one raster, or warp them onto one grid"
        )
    return Box.around(corners + offset)


def _source(tile: _Tile, box: Box, band: int, transparent: float | None) -> Element:
    source, size = Element("ComplexSource"), {"xSize": str(tile.grid.width), "ySize": str(tile.grid.height)}
    SubElement(source, "SourceFilename", relativeToVRT="0").text = gdal_name(str(tile.file.absolute()))
    SubElement(source, "SourceBand").text = str(band)
    SubElement(source, "SrcRect", {"xOff": "0", "yOff": "0"} | size)
    SubElement(source, "DstRect", {"xOff": str(box.left), "yOff": str(box.top)} | size)
    if transparent is not None:
        SubElement(source, "NODATA").text = str(transparent)
    return source
