"""The files that a registration was made from."""

from __future__ import annotations

from pathlib import Path

from pydantic import FiniteFloat

from fbmreg.geometry.grid import Grid
from fbmreg.records.base import Record


class FileRecord(Record):
    """A file that a result depends on.

    Attributes:
        path: Its absolute path when the result was made.
        relative_path: Its path from the stage file, where it is looked for first.
        fingerprint: A digest of its contents, which shows whether it has changed.
    """

    path: str
    relative_path: str | None = None
    fingerprint: str

    @property
    def name(self) -> str:
        return Path(self.path).name


class Input(FileRecord):
    """One of the two images, with the fields of a `FileRecord` too.

    Attributes:
        band: The band that was matched, from 1.
        grid: Its size and georeferencing.
        product: The kind of product, if it was recognised as one.
        band_name: The band's name in the product.
        wavelength_nm: The middle of the band, if it is known.
        mask: The user's mask, if there was one.
    """

    band: int
    grid: Grid
    product: str | None = None
    band_name: str | None = None
    wavelength_nm: FiniteFloat | None = None
    mask: FileRecord | None = None

    @property
    def label(self) -> str:
        """The band and the file, for people."""
        wavelength = f" ({self.wavelength_nm:g} nm)" if self.wavelength_nm else ""
        return f"{self.band_name or self.band}{wavelength} of {self.name}"
