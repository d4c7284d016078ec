"""What is known of one band, and the tags that say so in a GeoTIFF."""

import math
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Literal

Use = Literal["good", "poor", "bad", "empty"]


@dataclass(frozen=True)
class BandInfo:
    """One band of a product or raster.

    Attributes:
        number: The one that `--bidx` takes.
        name: For people.
        wavelength_nm: Its middle.
        use: A "poor" band is matched only when it is asked for, or is the only one. A "bad" one is marked so by its
            maker, and must be asked for by its number. An "empty" one is never matched.
        fwhm_nm: Its full width at half maximum.
        scale: Its physical values are the stored ones times this, plus `offset`. None if that is not known.
        offset: In `unit`.
        unit: Of the physical values.
        fill: The value that its product gives to missing pixels.
        index: Its place in its own file, from 1.
        is_nominal: Whether only its name suggests the wavelength, which then serves to choose it, and is not written.
        pixel_m: The side of its pixel, if that is known without opening its file.
        seam: In a raw image, the column at which the second half of its detector begins, if that is read out apart.
    """

    number: int
    name: str
    wavelength_nm: float | None = None
    use: Use = "good"
    fwhm_nm: float | None = None
    scale: float | None = None
    offset: float = 0.0
    unit: str | None = None
    fill: float | None = None
    index: int = 1
    is_nominal: bool = False
    pixel_m: float | None = None
    seam: int | None = field(default=None, repr=False)

    def tags(self) -> tuple[dict[str, str], dict[str, str]]:
        """Under ENVI's names, and for GDAL's IMAGERY domain."""
        plain = {"bbl": "0"} if self.use in ("bad", "empty") else {}
        if not self.wavelength_nm or self.is_nominal:
            return plain, {}
        plain |= {"wavelength": f"{self.wavelength_nm:.8g}", "wavelength_units": "Nanometers"}
        imagery = {"CENTRAL_WAVELENGTH_UM": f"{self.wavelength_nm / 1000:.8g}"}
        if self.fwhm_nm:
            plain["fwhm"] = f"{self.fwhm_nm:.8g}"
            imagery["FWHM_UM"] = f"{self.fwhm_nm / 1000:.8g}"
        return plain, imagery


def use_at(wavelength_nm: float) -> Use:
    """Of a spectrometer's band: poor where the air absorbs the light, or scatters it."""
    nm = wavelength_nm
    is_absorbed = 900 < nm < 980 or 1100 < nm < 1170 or 1330 < nm < 1500 or 1780 < nm < 2030 or nm > 2350
    return "poor" if is_absorbed or nm < 470 else "good"


def nanometres(length: object, like: object = None) -> float | None:
    """From micrometres or nanometres, told apart by their size. A width is in the unit of its middle, `like`."""
    try:
        value, middle = float(str(length)), float(str(length if like is None else like))
    except ValueError:
        return None
    return round(value * 1000 if middle < 100 else value, 4) if 0 < value < 1e5 else None


def number_in(text: object) -> float | None:
    """None unless it is a finite number."""
    with suppress(ValueError):
        return value if math.isfinite(value := float(str(text))) else None
    return None
