"""What the user names as an image: a plain raster, tiles, or a product by its archive, folder, metadata or band."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace

from fbmreg.errors import InputError
from fbmreg.geometry.grid import Grid
from fbmreg.geometry.pixels import Box
from fbmreg.io.addresses import Address
from fbmreg.io.archives import ARCHIVE, File, Member, file_named, files_in
from fbmreg.io.digests import file_digest
from fbmreg.io.limits import require_size
from fbmreg.io.products.plain_bands import bands_of
from fbmreg.io.products.product import Product
from fbmreg.io.products.recognise import DEEPEST, find_product, name_within
from fbmreg.io.products.spectrometers.hyperion import HYPERION, RAW_HYPERION, RAW_WIDTH
from fbmreg.io.products.stacks import as_stored, open_stack
from fbmreg.io.products.tiles import Tiles, listing_of_raw_tiles, rasters_in
from fbmreg.io.raster import lineage
from fbmreg.io.raster.band_info import BandInfo
from fbmreg.io.raster.datasets import Raster, open_raster
from fbmreg.io.raster.fingerprints import Fingerprint, beyond_contents, digest_text, fingerprints


@dataclass(frozen=True)
class Source:
    """An input that has been recognised, and can be opened."""

    path: str
    product: Product | None
    bands: dict[int, BandInfo]  # by the number that --bidx takes
    content: Tiles | File | None = None  # of a folder or archive that holds no product
    is_mosaic: bool = False
    part: Box | None = None  # of a mosaic, all that may be read

    @classmethod
    def of(cls, path: str, as_plain: bool = False) -> Source:
        """`as_plain` takes it for no product, as the release that made a stage file of it may have."""
        product = None if as_plain else find_product(path)
        if product is None:
            source = cls(path, None, {}, _content(path))
            with source._open_plain() as raster:
                if not (is_mosaic := lineage.is_mosaic(raster.dataset)):
                    _require_size(raster)
                return replace(source, bands=_plain_bands(raster), is_mosaic=is_mosaic)
        if product.named_band is not None:
            return cls(path, product, {1: replace(product.bands[product.named_band], number=1)})
        return cls(path, product, {number: product.bands[number] for number in product.files})

    @property
    def whole_product(self) -> Product | None:
        return self.product if self.product and self.product.named_band is None else None

    @property
    def has_one_file(self) -> bool:
        """Whether all its bands are read together."""
        return not (product := self.whole_product) or len(set(product.files.values())) == 1

    @property
    def has_detectors_in_rows(self) -> bool:
        """Of a raw image. Mostly they are its columns."""
        return self.product is not None and self.product.detectors == "rows"

    def with_only(self, number: int) -> Source:
        """Without the other bands that would have to be fetched from a server."""
        if (product := self.whole_product) is None:
            return self
        own = product.files[number]
        files = {each: file for each, file in product.files.items() if file == own or not isinstance(file, Address)}
        return replace(self, product=replace(product, files=files))

    def read_grid(self) -> Grid:
        """That of one of its bands, which all cover the same ground."""
        with self.open_band(next(iter(self.bands))) if self.whole_product else self._open_plain() as opened:
            return (opened if isinstance(opened, Raster) else opened[0]).grid

    @contextmanager
    def open(self, like: int | Box) -> Iterator[tuple[Raster, list[int]]]:
        """A raster with the given band, or bands of the given size, and the number of each band in it."""
        product = self.whole_product
        with ExitStack() as stack:
            if product and product.opener:
                raster, numbers = stack.enter_context(product.opener(self.path, product)), list(product.files)
            elif product:
                raster, numbers = stack.enter_context(open_stack(self.path, product, like))
            else:
                raster = stack.enter_context(self._open_plain())
                numbers = list(raster.dataset.indexes)
                own = raster.described or bands_of(raster)
                raster.described = own | ({1: as_stored(self.product, self.bands[1], raster)} if self.product else {})
            raster.part = (self.part or raster.part).within(raster.grid.box)
            _require_size(raster)
            yield raster, numbers

    @contextmanager
    def open_band(self, number: int) -> Iterator[tuple[Raster, int]]:
        """A raster that holds one band, and the band's index in it. A product's other files are not opened."""
        product = self.whole_product
        if product and not product.opener:
            with open_raster(str(product.files[number])) as raster:
                as_stored(product, product.bands[number], raster)  # which fails if the file lacks it
                yield raster, product.bands[number].index
        else:
            with self.open(number) as (raster, numbers):
                yield raster, numbers.index(number) + 1

    def fingerprints(self, raster: Raster, number: int) -> Iterator[Fingerprint]:
        """That of what matching reads, and then the one that release 0.1.0 stored."""
        product = self.whole_product
        if product is None:
            yield from fingerprints(raster)
            return
        digests = [digest_of(product.files[number], product.bands[number].index), *map(digest_of, product.companions)]
        supplement = digest_text(beyond_contents(str(file)) for file in (product.files[number], *product.companions))
        for taken in (digests, digests[:1]) if product.metadata is None else (digests,):
            yield Fingerprint(digest_text(taken), supplement)

    def _open_plain(self) -> AbstractContextManager[Raster]:
        if isinstance(self.content, Tiles):
            return self.content.open(self.path)
        return open_raster(str(self.content or self.path))


def digest_of(file: File | Address, index: int = 1) -> bytes:
    """Of a product's file. One on a server would take too long to fetch whole, so one of its bands is sampled."""
    if not isinstance(file, Address):
        return file_digest(file)
    with open_raster(str(file)) as raster:
        return hashlib.sha256(raster.samples(index).tobytes()).digest()


def _content(path: str) -> Tiles | File | None:
    folder = file_named(path)
    if folder is None or not folder.is_dir():
        return None
    with suppress(InputError), open_raster(path):  # some formats are folders
        return None
    files = rasters_in(folder)
    if listing := listing_of_raw_tiles(path, folder, files):
        return listing
    if not files and (packed := [each for each in files_in(folder, DEEPEST) if ARCHIVE.search(each.name)]):
        remedy = "unpack it, and name that" if isinstance(folder, Member) else "name that"
        raise InputError(f"{path}: holds no raster, but the archive {name_within(path, str(packed[0]))}; {remedy}")
    return Tiles.of(path, files) if len(files) > 1 else next(iter(files), None)


def _require_size(raster: Raster) -> None:
    require_size(f"{raster.path}: is", *raster.part.shape[::-1], raster.dataset.count, "crop it")


def _plain_bands(raster: Raster) -> dict[int, BandInfo]:
    bands = raster.described or bands_of(raster)
    if len(bands) == len(HYPERION) and round(bands[25].wavelength_nm or 0, 1) in (0, HYPERION[25].wavelength_nm):
        # A stacked Hyperion cube, most likely. That is only a guess, so no band is ruled out.
        return {
            n: replace(
                info, name=str(n), use="bad" if bands[n].use == "bad" else "good" if info.use == "good" else "poor"
            )
            for n, info in (RAW_HYPERION if raster.grid.width == RAW_WIDTH else HYPERION).items()
        }
    return bands
