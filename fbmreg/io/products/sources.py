"""What the user names as an image: a plain raster, tiles, or a product by its archive, folder, metadata or band."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace

from fbmreg.errors import InputError
from fbmreg.geometry.grid import Grid
from fbmreg.geometry.pixels import Box
from fbmreg.io.archives import File, file_digest, file_named
from fbmreg.io.limits import require_size
from fbmreg.io.products.hyperion import HYPERION
from fbmreg.io.products.hyperion_l1r import open_l1r
from fbmreg.io.products.product import BandInfo, Product
from fbmreg.io.products.recognise import find_product
from fbmreg.io.products.stacks import bands_of, open_stack
from fbmreg.io.products.tiles import Tiles, rasters_in
from fbmreg.io.raster import lineage
from fbmreg.io.raster.datasets import Raster, open_raster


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
    def of(cls, path: str) -> Source:
        product = find_product(path)
        if product is None:
            source = cls(path, None, {}, _content(path))
            with source._open_plain() as raster:
                source = replace(source, bands=_plain_bands(raster), is_mosaic=lineage.is_mosaic(raster.dataset))
                if not source.is_mosaic:
                    _require_size(raster)
            return source
        if product.named_band is not None:
            return cls(path, product, {1: replace(product.bands[product.named_band], number=1)})
        return cls(path, product, {number: product.bands[number] for number in product.files})

    @property
    def whole_product(self) -> Product | None:
        return self.product if self.product and self.product.named_band is None else None

    def read_grid(self) -> Grid:
        """That of one of its bands, which all cover the same ground."""
        with self.open_band(next(iter(self.bands))) if self.whole_product else self._open_plain() as opened:
            return (opened if isinstance(opened, Raster) else opened[0]).grid

    @contextmanager
    def open(self, like: int | Box) -> Iterator[tuple[Raster, list[int]]]:
        """A raster with the given band, or bands of the given size, and the number of each band in it."""
        product = self.whole_product
        with ExitStack() as stack:
            if product and not product.cube:
                raster, numbers = stack.enter_context(open_stack(self.path, product, like))
            else:
                opened = open_l1r(self.path, product, product.cube) if product and product.cube else self._open_plain()
                raster = stack.enter_context(opened)
                numbers = list(raster.dataset.indexes)
            raster.part = (self.part or raster.part).within(raster.grid.box)
            _require_size(raster)
            yield raster, numbers

    @contextmanager
    def open_band(self, number: int) -> Iterator[tuple[Raster, int]]:
        """A raster that holds one band, and the band's index in it. A product's other files are not opened."""
        product = self.whole_product
        if product and not product.cube:
            with open_raster(str(product.files[number])) as raster:
                yield raster, 1
        else:
            with self.open(number) as (raster, _):
                yield raster, number

    def fingerprints(self, raster: Raster, number: int) -> Iterator[str]:
        """A digest of what matching reads, and then the one that release 0.1.0 stored."""
        product = self.whole_product
        if product is None:
            yield from lineage.fingerprints(raster)
            return
        digests = [file_digest(path) for path in (product.files[number], *product.companions)]
        for taken in (digests, digests[:1]) if product.metadata is None else (digests,):
            yield "sha256:" + hashlib.sha256(b"".join(taken)).hexdigest()

    def _open_plain(self) -> AbstractContextManager[Raster]:
        if isinstance(self.content, Tiles):
            return self.content.open(self.path)
        return open_raster(str(self.content or self.path))


def _content(path: str) -> Tiles | File | None:
    folder = file_named(path)
    if folder is None or not folder.is_dir():
        return None
    with suppress(InputError), open_raster(path):  # some formats are folders
        return None
    files = rasters_in(folder)
    return Tiles.of(path, files) if len(files) > 1 else next(iter(files), None)


def _require_size(raster: Raster) -> None:
    require_size(f"{raster.path}: is", *raster.part.shape[::-1], raster.dataset.count, "crop it")


def _plain_bands(raster: Raster) -> dict[int, BandInfo]:
    bands = bands_of(raster)
    if len(bands) == len(HYPERION) and bands[25].wavelength_nm in (None, HYPERION[25].wavelength_nm):
        # A stacked Hyperion cube, most likely. That is only a guess, so no band is ruled out.
        return {
            n: replace(info, name=str(n), use="good" if info.use == "good" else "poor") for n, info in HYPERION.items()
        }
    return bands
