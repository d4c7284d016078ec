"""The files that a registration was made from."""

from __future__ import annotations

from pathlib import Path

from pydantic import FiniteFloat

from fbmreg.geometry.grid import Grid
from fbmreg.records.base import Record


class FileRecord(Record):
    path: str
    """As it was found, from the root. A file that has moved is looked for at `relative_path` from the stage file."""
    relative_path: str | None = None
    fingerprint: str

    @property
    def name(self) -> str:
        return Path(self.path).name


class Input(FileRecord):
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
