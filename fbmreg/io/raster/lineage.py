"""Which files a raster's pixels come from, as GDAL tells it, and a digest of them."""

import hashlib
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import rasterio

from fbmreg.errors import InputError
from fbmreg.geometry.grid import Grid
from fbmreg.geometry.pixels import Box
from fbmreg.io.archives import Member, file_digest, file_named, files_in
from fbmreg.io.paths import is_remote, on_disk, starting_from
from fbmreg.io.raster.datasets import Raster, open_raster
from fbmreg.io.raster.georeferencing import has_derived_grid

_SIDECARS = (".aux.xml", ".ovr")  # a viewer may add these at any time
_MOST_NESTING = 16
_MARGIN = 4  # pixels of a source that a VRT's resampling may reach
_MOST_SAMPLED_BANDS = 16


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
        if nesting < _MOST_NESTING and not is_remote(name):
            with suppress(InputError), open_raster(name) as source:
                found = files_read(source.dataset, box or source.grid.box, nesting + 1)
        names += found
    return list(dict.fromkeys(names))


def fingerprints(raster: Raster) -> Iterator[str]:
    """A digest of the files behind the raster's `part`, and then the narrower one that release 0.1.0 stored.

    Files that are not on this machine would take too long to fetch whole, so their pixels are sampled.
    """
    names = [name for name in files_read(raster.dataset, raster.part) if not name.endswith(_SIDECARS)]
    digests = [_digest(name) for name in names]
    if not digests or None in digests or raster.dataset.driver == "GTI":
        bands = np.unique(np.linspace(1, raster.dataset.count, _MOST_SAMPLED_BANDS).round()).astype(int).tolist()
        digests += [raster.samples(band).tobytes() for band in bands]
    yield _combined(raster, [each for each in digests if each])
    paths = [Path(name) for name in raster.dataset.files if not name.endswith(_SIDECARS)]
    are_plain = paths and all(path.is_file() for path in paths)
    yield _combined(raster, [file_digest(path) for path in paths] if are_plain else [raster.samples(1).tobytes()])


def _combined(raster: Raster, digests: list[bytes]) -> str:
    # The last digits of a grid that is worked out may differ between machines.
    grid = Grid(width=raster.grid.width, height=raster.grid.height) if has_derived_grid(raster.dataset) else raster.grid
    described = grid.model_dump_json(exclude={"crs", "rpc"}).encode()
    return "sha256:" + hashlib.sha256(b"".join([described, *digests])).hexdigest()


def _digest(name: str) -> bytes | None:
    if (container := on_disk(name)) is None:
        return None
    file = file_named(name)
    if isinstance(file, Member) and file.is_file():
        return file_digest(file)
    path = Path(container)
    return b"".join(map(file_digest, files_in(path, _MOST_NESTING))) if path.is_dir() else file_digest(path)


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
