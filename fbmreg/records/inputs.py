"""The files that a registration was made from."""

from datetime import datetime
from typing import Literal

from pydantic import Field, FiniteFloat

from fbmreg.geometry.grid import Grid
from fbmreg.geometry.pixels import Box
from fbmreg.records.base import Location, Record
from fbmreg.redaction import base_name

_READINGS: dict[str | None, str] = {"radar": "radar power or amplitude", "radar-db": "radar in decibels"}


class FileRecord(Record):
    """A file that a result depends on.

    Attributes:
        path: Its absolute path when the result was made. An address is stored without its secrets.
        relative_path: Its path from the stage file, where it is looked for first.
        fingerprint: A digest of its contents, which shows whether it has changed.
        supplement: The same for what lies outside it: a sidecar that changes how it is read, or its server's mark of
            its version. It is empty if there is neither, and None if the release that wrote it did not look.
    """

    path: Location
    relative_path: str | None = None
    fingerprint: str
    supplement: str | None = None

    @property
    def name(self) -> str:
        return base_name(self.path)


class SunRecord(Record):
    """The sun under which heights were shaded.

    Attributes:
        azimuth_deg: Clockwise from north.
        elevation_deg: Above the horizon.
        source: Where the azimuth came from.
    """

    azimuth_deg: FiniteFloat
    elevation_deg: FiniteFloat
    source: Literal["given", "metadata", "estimated"]


class Input(FileRecord):
    """One of the two images, with the fields of a `FileRecord` too.

    Attributes:
        band: The band that was matched, from 1.
        grid: Its size and georeferencing.
        product: The kind of product, if it was recognised as one.
        band_name: The band's name in the product.
        wavelength_nm: The middle of the band, if it is known.
        mask: The user's mask, if there was one.
        stable: Of the reference, the mask of still ground, if there was one.
        acquired: When the image was taken, if that is known.
        masked: The share of its valid pixels that each mask left out, by the mask's name.
        part: Of a mosaic, the pixels that were read, as (left, top, right, bottom).
        kind: What its values were taken for, if not a plain image: "radar" (power or amplitude), "radar-db" or
            "heights".
        sun: Of heights, the sun that they were shaded by.
    """

    band: int
    grid: Grid
    product: str | None = None
    band_name: str | None = None
    wavelength_nm: FiniteFloat | None = None
    mask: FileRecord | None = None
    stable: FileRecord | None = None
    acquired: datetime | None = None
    masked: dict[str, FiniteFloat] = Field(default={})
    part: tuple[int, int, int, int] | None = None
    kind: str | None = None
    sun: SunRecord | None = None

    @property
    def box(self) -> Box:
        """The pixels that were read."""
        return self.grid.box if self.part is None else Box(*self.part).within(self.grid.box)

    @property
    def label(self) -> str:
        """The band and the file, for people."""
        wavelength = f" ({self.wavelength_nm:g} nm)" if self.wavelength_nm else ""
        return f"{self.band_name or self.band}{wavelength} of {self.name}"

    @property
    def reading(self) -> str | None:
        """What its values were taken for, for people. None for a plain image."""
        if sun := self.sun:
            angles = f"azimuth {sun.azimuth_deg:.0f} deg ({sun.source}), elevation {sun.elevation_deg:.0f} deg"
            return f"heights, under a sun at {angles}"
        return _READINGS.get(self.kind)
