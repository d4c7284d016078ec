"""What DLR's two spectrometers, EnMAP and DESIS, share: a cube that GDAL reads, beside its masks and an XML file."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime
from xml.etree.ElementTree import Element

import numpy as np

from fbmreg.errors import InputError
from fbmreg.geometry.grid import Grid
from fbmreg.geometry.pixels import Box
from fbmreg.io.archives import File
from fbmreg.io.products.product import Product, siblings_of
from fbmreg.io.products.stacks import as_stored, open_cube
from fbmreg.io.products.times import moment_in
from fbmreg.io.raster.band_info import BandInfo, nanometres, number_in, use_at
from fbmreg.io.raster.datasets import Raster, open_raster
from fbmreg.io.text import read_xml

_RASTERS = (".TIF", ".TIFF", ".GEOTIFF", "_COG.TIF", "_COG.TIFF", ".BSQ", ".BIL", ".BIP", ".JP2")


@dataclass(frozen=True)
class Delivery:
    """The files of one scene, by what follows the scene's name in theirs, in capitals."""

    files: dict[str, File]
    xml: Element | None

    @classmethod
    def beside(cls, file: File, scene: str) -> "Delivery":
        start = f"{scene.upper()}-"
        own = {name.removeprefix(start): each for name, each in siblings_of(file).items() if name.startswith(start)}
        files = {name.replace(".XML.XML", ".XML"): each for name, each in own.items()}  # as DLR's portal names it
        return cls(files, read_xml(files["METADATA.XML"]) if "METADATA.XML" in files else None)

    def raster(self, layer: str) -> File | None:
        return next(filter(None, (self.files.get(layer + ending) for ending in _RASTERS)), None)

    @property
    def metadata_files(self) -> tuple[File, ...]:
        return tuple(file for name, file in self.files.items() if name.endswith(("METADATA.XML", ".HDR")))

    @property
    def acquired(self) -> datetime | None:
        return None if self.xml is None else moment_in(self.xml.findtext(".//temporalCoverage/startTime"))

    def bands(self, unit: str | None) -> list[BandInfo]:
        """As the XML lists them, which is the order of the cube."""
        listed = [] if self.xml is None else self.xml.findall(".//bandCharacterisation/*")
        described = [{each.tag.lower(): each.text for each in band} for band in listed if len(band)]
        return [self._band(number, each, unit) for number, each in enumerate(described, 1)]

    def _band(self, number: int, said: dict[str, str | None], unit: str | None) -> BandInfo:
        if (nm := nanometres(middle := said.get("wavelengthcenterofband"))) is None:
            raise InputError(f"{self.files['METADATA.XML']}: gives band {number} no wavelength; fetch it again")
        width = nanometres(said.get("fwhmofband") or said.get("wavelengthwidthofband"), middle)
        gain = number_in(said.get("gainofband"))
        offset = number_in(said.get("offsetofband")) or 0.0
        return BandInfo(number, f"B{number:03}", nm, use_at(nm), width, gain, offset, unit, index=number)


def by_wavelength(bands: Sequence[BandInfo], cube: File) -> dict[int, File]:
    return dict.fromkeys((band.number for band in sorted(bands, key=lambda band: band.wavelength_nm or 0)), cube)


@contextmanager
def open_sorted(path: str, product: Product, grid: Grid | None = None) -> Iterator[Raster]:
    """The cube with its bands in the product's order. `grid` takes the place of its own, but for the size."""
    with open_raster(str(product.first_file)) as stored:
        dataset = stored.dataset
        if dataset.count != len(product.files):
            cause = f"has {dataset.count} bands, and its metadata lists {len(product.files)}"
            raise InputError(
                f"{product.first_file}: {cause}; fetch both again, or rename it to read it as a plain raster"
            )
        stored.require_whole()
        bands = [as_stored(product, band, stored, band) for band in map(product.bands.__getitem__, product.files)]

        def read(wanted: Sequence[int], box: Box) -> np.ndarray:
            return stored.read_values([bands[each - 1].index for each in wanted], box)

        with open_cube(path, grid or stored.grid, dataset.dtypes[0], bands, read, stored.is_interleaved) as raster:
            yield raster
