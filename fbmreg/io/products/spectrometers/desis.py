"""DESIS: a GeoTIFF whose wavelengths and gains are in the XML file beside it, and in an ENVI header."""

import re
from dataclasses import replace

from fbmreg.errors import InputError
from fbmreg.io.archives import File
from fbmreg.io.limits import MOST_METADATA_BYTES
from fbmreg.io.products.plain_bands import from_tags, of_each_band, read_envi_header
from fbmreg.io.products.product import Product, Quality, is_flagged, unmasked
from fbmreg.io.products.spectrometers.dlr import Delivery, by_wavelength, open_sorted
from fbmreg.io.raster.band_info import BandInfo, use_at
from fbmreg.io.text import read_text

NAME = re.compile(r"(?P<scene>DESIS-HSI-(?P<level>L1B|L1C|L2A)-.*)-(METADATA|SPECTRAL_IMAGE)\w*\.(XML\.)?\w+", re.I)

_RADIANCE = "mW/(cm2 sr um)"
_BACKGROUND = -32768
_MASK = "QL_QUALITY-2"
_CLOUD_BANDS = (1, 6, 7)  # shadow, cloud over land, and cloud over water


def from_file(file: File) -> Product | None:
    """The product of its XML, its cube or its header. None for another file, and for a cube that has neither."""
    if (match := NAME.fullmatch(file.name.upper())) is None:
        return None
    level = match["level"]
    delivery = Delivery.beside(file, match["scene"])
    if (cube := delivery.raster("SPECTRAL_IMAGE")) is None:
        raise InputError(f"{file}: no SPECTRAL_IMAGE is beside it; unpack the whole product")
    unit = None if level == "L2A" else _RADIANCE
    by_header = _in_header(delivery, unit)
    bands = delivery.bands(unit) or by_header
    if not bands:
        return None
    bad = {band.number for band in by_header if band.use == "bad"}
    bands = [replace(band, fill=_BACKGROUND, use="bad" if band.number in bad else band.use) for band in bands]
    mask = delivery.raster(_MASK)
    return Product(
        kind=f"DESIS {level}",
        bands={band.number: band for band in bands},
        files=dict(by_wavelength(bands, cube)),
        terrain_corrected=level != "L1B",
        qualities=(Quality(_MASK, mask, is_flagged, _CLOUD_BANDS),) if mask else (),
        opener=open_sorted,
        is_raw=level == "L1B",
        acquired=delivery.acquired,
        read_too=delivery.metadata_files,
        notices=unmasked(_MASK, cube.name) if level == "L2A" and not mask else [],
    )


def _in_header(delivery: Delivery, unit: str | None) -> list[BandInfo]:
    if (file := delivery.files.get("SPECTRAL_IMAGE.HDR") or delivery.files.get("SPECTRAL_IMAGE.TIF.HDR")) is None:
        return []
    header = read_envi_header(read_text(file, MOST_METADATA_BYTES))
    listed = of_each_band(header, len(re.findall(r"[^{},\s]+", header.get("wavelength", ""))))
    bands = [from_tags(number, f"B{number:03}", tags) for number, tags in enumerate(listed, 1)]
    return [
        replace(band, unit=unit, use=use_at(band.wavelength_nm or 0) if band.use == "good" else band.use)
        for band in bands
    ]
