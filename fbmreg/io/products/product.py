"""What is known of a product and of its bands, whatever its mission."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from datetime import datetime
from typing import Literal

import numpy as np

from fbmreg.io.addresses import Address
from fbmreg.io.archives import File, files_in
from fbmreg.io.products.usgs import Metadata
from fbmreg.io.raster.band_info import BandInfo
from fbmreg.io.raster.datasets import Raster
from fbmreg.io.raster.masks import Rule
from fbmreg.notices import Code, Notice

TERRAIN_CORRECTED = ("L1T", "L1GT", "L1GST", "L2", "ARD")  # the starts of processing levels that have used a DEM
RADIANCE = "W/(m2 sr um)"

Opener = Callable[[], AbstractContextManager[Raster]]


def band_table(wavelengths: dict[int, float], poor: set[int]) -> dict[int, BandInfo]:
    """Of a mission whose fill is 0, and whose counts start above it."""
    return {n: BandInfo(n, f"B{n}", nm, "poor" if n in poor else "good", fill=0) for n, nm in wavelengths.items()}


@dataclass(frozen=True)
class Quality:
    """A product's own mask of cloud.

    Attributes:
        name: For people.
        file: That holds it.
        rule: Which values are to be left out.
        bands: Those of the file that the rule is applied to.
        opener: Opens a mask that GDAL cannot read.
    """

    name: str
    file: File | Address
    rule: Rule
    bands: tuple[int, ...] = (1,)
    opener: Opener | None = None


@dataclass(frozen=True)
class Product:
    """A download of one scene. It goes to other processes, so its functions must have names.

    Attributes:
        kind: The mission and the level, for people.
        bands: By their own numbers.
        files: Of the bands that are there, in the order in which they are written.
        metadata: A USGS product's.
        terrain_corrected: Whether its georeferencing allows for relief already.
        look_angle_deg: Of a push-broom, off nadir.
        qualities: Its masks of cloud.
        opener: Where one file holds every band, opens them as a raster under a name.
        is_raw: Whether it is in its sensor's geometry. None leaves that to its georeferencing.
        detectors: In a raw image, whether each of its "columns" is one detector's, or each of its "rows".
        acquired: When it was taken, in UTC, if other metadata than `metadata` say so.
        read_too: The files that such facts came from.
        item: Of a STAC item, its id.
        named_band: The one whose file was given.
        notices: What its user should know.
    """

    kind: str
    bands: dict[int, BandInfo]
    files: dict[int, File | Address]
    metadata: Metadata | None = None
    terrain_corrected: bool = True
    look_angle_deg: float | None = None
    qualities: tuple[Quality, ...] = ()
    opener: Callable[[str, Product], AbstractContextManager[Raster]] | None = None
    is_raw: bool | None = False
    detectors: Literal["columns", "rows"] = "columns"
    acquired: datetime | None = None
    read_too: tuple[File, ...] = ()
    item: str | None = None
    named_band: int | None = None
    notices: list[Notice] = field(default_factory=list)

    @property
    def companions(self) -> list[File | Address]:
        """The files beside its bands that matching reads."""
        return [*([self.metadata.path] if self.metadata else []), *(each.file for each in self.qualities)]

    @property
    def first_file(self) -> File:
        """Of a product that is not on a server. If it has an `opener`, this is its cube."""
        file = next(iter(self.files.values()))
        assert not isinstance(file, Address)
        return file


def lone_band(path: File, mission: str, level: str, bands: dict[int, BandInfo], number: int) -> Product | None:
    """The product of a band file without metadata. Its processing level says whether a DEM was already applied."""
    if number not in bands:
        return None
    corrected = level.startswith(TERRAIN_CORRECTED)
    return Product(f"{mission} {level}", bands, {number: path}, terrain_corrected=corrected, named_band=number)


def siblings_of(path: File) -> dict[str, File]:
    """By their names in capitals: archives and file systems change the case."""
    return {each.name.upper(): each for each in files_in(path.parent, 0)}


def unmasked(missing: str, beside: str) -> list[Notice]:
    """The warning that a product's mask of cloud is not there."""
    return [Notice(Code.CLOUDS_NOT_MASKED, f"{missing} is not beside {beside}, so clouds are not masked")]


def is_flagged(values: np.ndarray) -> np.ndarray:
    """The rule of a mask that is zero on clear ground."""
    return values > 0
