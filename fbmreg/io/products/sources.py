"""What the user names as an image: a plain raster, or a product by its folder, metadata or band file."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path

from fbmreg.geometry.pixels import Box
from fbmreg.io.limits import require_size
from fbmreg.io.products.hyperion import HYPERION
from fbmreg.io.products.hyperion_l1r import open_l1r
from fbmreg.io.products.product import BandInfo, Product
from fbmreg.io.products.recognise import find_product
from fbmreg.io.products.stacks import open_stack
from fbmreg.io.raster.datasets import Raster, file_digest, open_raster


@dataclass(frozen=True)
class Source:
    path: str
    product: Product | None
    bands: dict[int, BandInfo]  # by the number that --bidx takes

    @classmethod
    def of(cls, path: str) -> Source:
        product = find_product(Path(path))
        if product is None:
            with open_raster(path) as raster:
                _require_size(raster)
                return cls(path, None, _bands_of(raster))
        if product.named_band is not None:
            return cls(path, product, {1: replace(product.bands[product.named_band], number=1)})
        return cls(path, product, {number: product.bands[number] for number in product.files})

    @property
    def whole_product(self) -> Product | None:
        return self.product if self.product and self.product.named_band is None else None

    @contextmanager
    def open(self, like: int | Box) -> Iterator[tuple[Raster, list[int]]]:
        """A raster with the given band, or bands of the given size, and the number of each band in it."""
        product = self.whole_product
        with ExitStack() as stack:
            if product and not product.cube:
                raster, numbers = stack.enter_context(open_stack(self.path, product, like))
            else:
                opened = (
                    open_l1r(self.path, product, product.cube) if product and product.cube else open_raster(self.path)
                )
                raster = stack.enter_context(opened)
                numbers = list(raster.dataset.indexes)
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

    def fingerprint(self, raster: Raster, number: int) -> str:
        """For a whole product, of the files that matching reads."""
        product = self.whole_product
        if product is None:
            return raster.fingerprint()
        digests = (file_digest(path) for path in (product.files[number], *product.companions))
        return "sha256:" + hashlib.sha256(b"".join(digests)).hexdigest()


def _require_size(raster: Raster) -> None:
    require_size(f"{raster.path}: is", raster.grid.width, raster.grid.height, raster.dataset.count, "crop it")


def _bands_of(raster: Raster) -> dict[int, BandInfo]:
    bands = {
        index: BandInfo(index, str(index), _wavelength_nm(raster, index), "poor" if index == raster.alpha else "good")
        for index in raster.dataset.indexes
    }
    if len(bands) == len(HYPERION) and bands[25].wavelength_nm in (None, HYPERION[25].wavelength_nm):
        # A stacked Hyperion cube, most likely. That is only a guess, so no band is ruled out.
        return {
            n: replace(info, name=str(n), use="good" if info.use == "good" else "poor") for n, info in HYPERION.items()
        }
    return bands


def _wavelength_nm(raster: Raster, index: int) -> float | None:
    """From ENVI's tag or GDAL's. Micrometres are told from nanometres by their size."""
    tags = {
        key.lower(): value for space in (None, "IMAGERY") for key, value in raster.dataset.tags(index, space).items()
    }
    with suppress(ValueError):
        value = float(tags.get("wavelength") or tags.get("central_wavelength_um") or "nan")
        if 0 < value < 1e5:
            return round(value * 1000 if value < 100 else value, 1)
    return None
