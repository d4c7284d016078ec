"""Where the sun stood when an image was taken, by its product's metadata or its tags."""

import re
from contextlib import suppress

from fbmreg.errors import InputError
from fbmreg.io.addresses import Address
from fbmreg.io.archives import File
from fbmreg.io.products.product import siblings_of
from fbmreg.io.products.sources import Source
from fbmreg.io.raster.datasets import Raster
from fbmreg.io.text import read_xml
from fbmreg.sensor.shading import Sun

_AZIMUTH = re.compile(r"(MEAN_)?(SUN|SOLAR)_AZIMUTH(_ANGLE)?", re.I)
_ELEVATION = re.compile(r"(MEAN_)?(SUN|SOLAR)_ELEVATION(_ANGLE)?", re.I)
_ZENITH = re.compile(r"(MEAN_)?(SUN|SOLAR)_ZENITH(_ANGLE)?", re.I)
_TILE_NAMES, _TILE_DEPTH = ("MTD_TL.XML", "METADATA.XML", "GRANULE_METADATA.XML"), 3


def sun_of(source: Source, raster: Raster) -> Sun | None:
    """None if nothing says so, or the sun was down."""
    tags, product = dict(raster.dataset.tags()), source.product
    if product and product.metadata:
        tags |= {key: value for group in product.metadata.groups.values() for key, value in group.items()}
    elif product and product.kind == "Sentinel-2":
        local = [file for file in product.files.values() if not isinstance(file, Address)]
        tags |= _from_tile(local[0]) if local else {}
    azimuth, elevation, zenith = (_number(tags, name) for name in (_AZIMUTH, _ELEVATION, _ZENITH))
    elevation = 90 - zenith if elevation is None and zenith is not None else elevation
    if azimuth is None or elevation is None or not (abs(azimuth) <= 360 and 0 < elevation <= 90):
        return None
    return Sun(azimuth % 360, elevation)


def _number(tags: dict[str, str], name: re.Pattern[str]) -> float | None:
    with suppress(StopIteration, ValueError):
        return float(next(value for key, value in tags.items() if name.fullmatch(key)))
    return None


def _from_tile(band: File) -> dict[str, str]:
    """A tile's own metadata lies beside its bands, or a folder or two above them."""
    band = band.absolute()
    for _ in range(_TILE_DEPTH):
        with suppress(InputError, OSError):
            for file in filter(None, map(siblings_of(band).get, _TILE_NAMES)):
                if angles := read_xml(file).findall(".//Mean_Sun_Angle/*"):
                    return {f"SUN_{each.tag}": each.text or "" for each in angles}
        band = band.parent
    return {}
