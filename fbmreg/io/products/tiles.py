"""A folder or archive of tiles as one raster. Only their headers are read, until pixels are asked for."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from xml.etree.ElementTree import Element, SubElement

import numpy as np

from fbmreg.errors import InputError
from fbmreg.geometry.grid import Grid, same_crs
from fbmreg.geometry.pixels import Box
from fbmreg.io.archives import File, files_in
from fbmreg.io.products.product import BandInfo
from fbmreg.io.products.recognise import DEEPEST
from fbmreg.io.products.stacks import bands_of, describe, open_description
from fbmreg.io.raster.datasets import Raster, open_raster

_RASTER = re.compile(r"\.(tiff?|jp2|img|bil|bsq|bip|ntf|hgt|ecw)$", re.I)
_PICTURE = re.compile(r"\.(png|jpe?g|nc|vrt)$", re.I)  # beside other rasters, these are previews or copies
_ALIGNED_PX = 1e-3


@dataclass(frozen=True)
class _Tile:
    file: File
    grid: Grid
    layout: tuple[str, ...]  # the type of each band
    nodata: float | None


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
        if len(set(boxes)) < len(boxes):
            first, second = [tile.file.name for tile, box in zip(tiles, boxes, strict=True) if boxes.count(box) > 1][:2]
            raise InputError(
                f"{path}: holds bands or dates of one place, such as {first} and {second}; name one raster"
            )
        whole = Box.around(np.reshape(boxes, (-1, 2)).T.astype(float))
        boxes = [Box(*np.subtract(box, 2 * whole[:2]).tolist()) for box in boxes]
        with open_raster(str(files[0])) as raster:
            bands, alpha = list(bands_of(raster).values()), raster.alpha
        return cls(tiles[0].grid.part(whole, 1), bands, alpha, list(zip(tiles, boxes, strict=True)))

    @contextmanager
    def open(self, path: str) -> Iterator[Raster]:
        first = self.placed[0][0]
        root = describe(self.grid, first.layout[0], first.nodata, self.bands)
        for index, band in enumerate(root.findall("VRTRasterBand"), 1):
            if index == self.alpha:
                SubElement(band, "ColorInterp").text = "Alpha"
            band.extend(_source(tile, box, index) for tile, box in self.placed)
        with open_description(root) as dataset:
            yield Raster(path, dataset)


def rasters_in(folder: File) -> list[File]:
    files = files_in(folder, DEEPEST)
    rasters = [each for each in files if _RASTER.search(each.name)]
    return rasters or [each for each in files if _PICTURE.search(each.name)]


def _read_header(file: File) -> _Tile:
    with open_raster(str(file)) as raster:
        return _Tile(file, raster.grid, raster.dataset.dtypes, raster.dataset.nodata)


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


def _source(tile: _Tile, box: Box, band: int) -> Element:
    source, size = Element("ComplexSource"), {"xSize": str(tile.grid.width), "ySize": str(tile.grid.height)}
    SubElement(source, "SourceFilename", relativeToVRT="0").text = str(tile.file.absolute())
    SubElement(source, "SourceBand").text = str(band)
    SubElement(source, "SrcRect", {"xOff": "0", "yOff": "0"} | size)
    SubElement(source, "DstRect", {"xOff": str(box.left), "yOff": str(box.top)} | size)
    SubElement(source, "NODATA").text = str(tile.nodata or 0)  # so that a collar does not cover a neighbour
    return source
