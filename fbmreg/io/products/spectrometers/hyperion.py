"""Hyperion: its 242 bands, the names of its band files, and the files of a raw (L1R) product."""

import re
from dataclasses import replace

from fbmreg.io.archives import File
from fbmreg.io.products.product import RADIANCE, Product, lone_band, siblings_of
from fbmreg.io.products.spectrometers.hyperion_l1r import open_l1r
from fbmreg.io.products.usgs import MTL_NAME, read_metadata
from fbmreg.io.raster.band_info import BandInfo, use_at

_HYPERION_BAND = re.compile(r"(?P<scene>EO1H\w+)_B(?P<band>\d{3})[_.](?P<level>L1T|L1GST|L1G)(\.TIFF?)?")


def _hyperion(number: int) -> BandInfo:
    """Evenly spaced within each spectrometer, which is good to about a nanometre."""
    nm = 355.59 + 10.175 * (number - 1) if number <= 70 else 851.92 + 10.088 * (number - 71)
    if not (8 <= number <= 57 or 77 <= number <= 224):
        return BandInfo(number, f"B{number:03}", round(nm, 1), "empty")
    return BandInfo(
        number, f"B{number:03}", round(nm, 1), use_at(nm), scale=1 / (40 if number <= 70 else 80), unit=RADIANCE
    )


HYPERION = {number: _hyperion(number) for number in range(1, 243)}
RAW_WIDTH = 256
# The right half of the short-wave detector can lie a line late (Khurshid and others, 2006).
RAW_HYPERION = {n: replace(band, seam=RAW_WIDTH // 2) if n > 70 else band for n, band in HYPERION.items()}


def from_band_name(path: File) -> Product | None:
    """The product of a band file that has lost its MTL; None if the name is not Hyperion's."""
    match = _HYPERION_BAND.fullmatch(path.name.upper())
    return lone_band(path, "Hyperion", match["level"], HYPERION, int(match["band"])) if match else None


def among(files: list[File]) -> dict[tuple[str, str], Product]:
    """The products that band files without an MTL make up, by their folders and their scenes' names."""
    found: dict[tuple[str, str], Product] = {}
    for file in files:
        if (match := _HYPERION_BAND.fullmatch(file.name.upper())) and (band := from_band_name(file)):
            key = str(file.parent), f"{match['scene']}_{match['level']}"
            found[key] = replace(band, files=found.get(key, band).files | band.files, named_band=None)
    return found


def from_l1r(cube: File) -> Product:
    siblings = siblings_of(cube)
    met = siblings.get(cube.stem.upper() + ".MET")
    metadata = read_metadata(met) if met else None
    look_angle = metadata.number("SENSOR_LOOK_ANGLE") if metadata else None
    for name, path in siblings.items():  # the MET has no look angle, but the same scene's L1T does
        if look_angle is None and name.startswith(cube.stem.upper()) and MTL_NAME.fullmatch(name):
            look_angle = read_metadata(path).number("SENSOR_LOOK_ANGLE")
    return Product(
        "Hyperion L1R",
        RAW_HYPERION,
        dict.fromkeys(HYPERION, cube),
        metadata,
        False,
        look_angle,
        opener=open_l1r,
        is_raw=True,
    )
