"""Which files a raster's pixels come from, as GDAL tells it."""

import os
from contextlib import suppress
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import rasterio

from fbmreg.errors import InputError
from fbmreg.geometry.pixels import Box
from fbmreg.io.paths import is_remote, on_disk, starting_from
from fbmreg.io.raster.datasets import open_raster

MOST_NESTING = 16

_MARGIN = 4  # pixels of a source that a VRT's resampling may reach


def is_mosaic(dataset: rasterio.DatasetReader) -> bool:
    """Whether it joins files that lie side by side."""
    return dataset.driver == "GTI" or len({placed for _, _, placed in _sources(dataset) if placed}) > 1


def files_read(dataset: rasterio.DatasetReader, part: Box, nesting: int = 0) -> list[str]:
    """GDAL's names of the files behind a part of a dataset. A VRT lists its own sources, but not theirs."""
    sources, wanted = _sources(dataset), {}
    for name, taken, placed in sources:
        if not placed or placed.within(part).area:
            wanted[name] = _in_source(part, taken, placed) if taken and placed and name not in wanted else None
    theirs = {os.path.normpath(on_disk(name) or name) for name, _, _ in sources}
    own = dataset.files if len(wanted) == len({name for name, _, _ in sources}) else dataset.files[:1]
    names = [name for name in own if not name.startswith("/vsimem/") and os.path.normpath(name) not in theirs]
    for name, box in wanted.items():
        found = [name]
        if nesting < MOST_NESTING and not is_remote(name):
            with suppress(InputError), open_raster(name) as source:
                found = files_read(source.dataset, box or source.grid.box, nesting + 1)
        names += found
    return list(dict.fromkeys(names))


def _sources(dataset: rasterio.DatasetReader) -> list[tuple[str, Box | None, Box | None]]:
    """Of a VRT: each source's name, the box that is taken from it, and where that is placed."""
    if dataset.driver != "VRT":
        return []
    root, found = ElementTree.fromstring(dataset.tags(ns="xml:VRT").get("xml:VRT", "<none/>")), []
    folder = Path(on_disk(dataset.name) or ".").parent if not dataset.name.startswith("/vsi") else None
    for source in root.iter():
        for named in (each for each in source if each.tag in ("SourceFilename", "SourceDataset") and each.text):
            name = named.text or ""
            if named.get("relativeToVRT") == "1":
                name = starting_from(folder, name) if folder else f"{dataset.name.rpartition('/')[0]}/{name}"
            found.append((name, _box(source.find("SrcRect")), _box(source.find("DstRect"))))
    return found


def _box(rectangle: ElementTree.Element | None) -> Box | None:
    if rectangle is None:
        return None
    left, top, width, height = (float(rectangle.get(key, 0)) for key in ("xOff", "yOff", "xSize", "ySize"))
    return Box.around(np.array([[left, left + width], [top, top + height]]))


def _in_source(part: Box, taken: Box, placed: Box) -> Box:
    scale = np.divide(taken.shape, placed.shape)[::-1, None]
    corners = np.reshape(part.within(placed), (2, 2)).T
    return Box.around((corners - placed.corner[:, None]) * scale + taken.corner[:, None], _MARGIN)
