"""Digests of all that a raster's values and place come from."""

import hashlib
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import Element

import numpy as np

from fbmreg.errors import InputError
from fbmreg.geometry.grid import Grid
from fbmreg.io.addresses import server_version
from fbmreg.io.archives import Member, file_named, files_in
from fbmreg.io.digests import file_digest
from fbmreg.io.paths import is_remote, on_disk
from fbmreg.io.raster.datasets import Raster, open_raster
from fbmreg.io.raster.georeferencing import geolocation_files, has_derived_grid, is_cut_with_rpcs
from fbmreg.io.raster.lineage import MOST_NESTING, files_read
from fbmreg.io.text import read_xml
from fbmreg.records.inputs import FileRecord

_AUXILIARY = ".aux.xml"
_BY_VIEWERS = (_AUXILIARY, ".ovr")  # a viewer may add these at any time
# What viewers note in an auxiliary file, by an element's tag, key or domain. It changes no value.
_VIEWERS_NOTES = re.compile(
    r"Histograms|STATISTICS_.*|IMAGE_STRUCTURE|(xml:)?Esri|Pyramid.*|SourceBandIndex|RepresentationType|DataType", re.I
)
_MOST_SAMPLED_BANDS = 16
_VALUES_AT_ONCE = 4_000_000


class Fingerprint(NamedTuple):
    """The two digests of a `FileRecord`."""

    contents: str
    supplement: str = ""

    def is_that_of(self, record: FileRecord) -> bool:
        return record.fingerprint == self.contents and record.supplement in (None, self.supplement)


def digest_text(parts: Iterable[bytes]) -> str:
    """Empty if the parts are."""
    joined = b"".join(parts)
    return "sha256:" + hashlib.sha256(joined).hexdigest() if joined else ""


def fingerprints(raster: Raster) -> Iterator[Fingerprint]:
    """That of the files behind the raster's `part`, and then the narrower one that release 0.1.0 stored."""
    every = files_read(raster.dataset, raster.part)
    names = [name for name in every if not name.endswith(_BY_VIEWERS)]
    arrays = geolocation_files(raster.dataset)
    fetched = [raster.path] if is_remote(raster.path) and not names else []  # whole, so GDAL knows only of the copy
    supplement = digest_text(
        [*map(beyond_contents, names + fetched + arrays), *(_digest(name) or b"" for name in arrays)]
    )
    digests = [_digest(name) for name in names]
    if not digests or None in digests or raster.dataset.driver == "GTI":
        bands = np.unique(np.linspace(1, raster.dataset.count, _MOST_SAMPLED_BANDS).round()).astype(int).tolist()
        digests += [raster.samples(band).tobytes() for band in bands]
    yield Fingerprint(_combined(raster, [each for each in digests if each]), supplement)
    paths = [Path(name) for name in raster.dataset.files if not name.endswith(_BY_VIEWERS)]
    are_plain = paths and all(path.is_file() for path in paths)
    digests = [file_digest(path) for path in paths] if are_plain else [raster.samples(1).tobytes()]
    yield Fingerprint(_combined(raster, [each for each in digests if each]), supplement)


def beyond_contents(name: str) -> bytes:
    """What a digest of a file's bytes, or a sample of its pixels on a server, does not show. Mostly nothing."""
    if (container := on_disk(name)) is None:
        version = server_version(name)
        return version.encode() if version else _unversioned(name)
    auxiliary = file_named(name + _AUXILIARY) or Path(container + _AUXILIARY)
    with suppress(InputError, OSError):  # GDAL passes over one that it cannot read, too
        if auxiliary.is_file():
            return "".join(_statements(read_xml(auxiliary))).encode()
    return b""


def _statements(element: Element, place: str = "") -> Iterator[str]:
    """Each thing that an auxiliary file says, with where it says it."""
    if any(_VIEWERS_NOTES.fullmatch(word) for word in (element.tag, *element.attrib.values())):
        return
    place += f"/{element.tag}{sorted(element.attrib.items())}"
    text = (element.text or "").strip()
    if text or element.tag in ("GCP", "Entry"):  # which say all in their attributes
        yield f"{place}={text}\n"
    for child in element:
        yield from _statements(child, place)


def _unversioned(name: str) -> bytes:
    """A digest that follows every pixel of a raster whose server gives no version, at the least cost."""
    digest = hashlib.sha256()
    with suppress(InputError), open_raster(name) as raster:
        dataset = raster.dataset
        if dataset.driver == "GTiff" and dataset.compression:  # a block that changes also changes its size
            for band in dataset.indexes[: 1 if raster.is_interleaved else None]:
                for (row, col), _ in dataset.block_windows(band):
                    digest.update(f"{dataset.get_tag_item(f'BLOCK_SIZE_{col}_{row}', 'TIFF', band)},".encode())
        elif dataset.driver == "JP2OpenJPEG":  # each coarse level is made from all pixels
            digest.update(b"".join(raster.thinned(band).tobytes() for band in dataset.indexes))
        else:
            for box in raster.grid.box.tiles(max(_VALUES_AT_ONCE // (dataset.width * dataset.count), 1), dataset.width):
                digest.update(raster.read_values(dataset.indexes, box).tobytes())
    return digest.digest()


def _combined(raster: Raster, digests: list[bytes]) -> str:
    # The last digits of a grid that is worked out may differ between machines.
    dataset, grid = raster.dataset, raster.grid
    if has_derived_grid(dataset):
        corner = dataset.transform[:6] if is_cut_with_rpcs(dataset) else None
        grid = Grid(width=grid.width, height=grid.height, transform=corner)
    return digest_text([grid.model_dump_json(exclude={"crs", "rpc"}).encode(), *digests])


def _digest(name: str) -> bytes | None:
    if (container := on_disk(name)) is None:
        return None
    file = file_named(name)
    if isinstance(file, Member) and file.is_file():
        return file_digest(file)
    path = Path(container)
    return b"".join(map(file_digest, files_in(path, MOST_NESTING))) if path.is_dir() else file_digest(path)
