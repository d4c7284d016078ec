"""EnMAP. Levels 1C and 2A are one mapped cube. Level 1B is a raw cube for each spectrometer, with RPCs in the XML."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from xml.etree.ElementTree import Element

import numpy as np

from fbmreg.errors import InputError
from fbmreg.io.archives import File
from fbmreg.io.products.product import Product, Quality, is_flagged, unmasked
from fbmreg.io.products.spectrometers.dlr import Delivery, by_wavelength, open_sorted
from fbmreg.io.raster.band_info import BandInfo
from fbmreg.io.raster.datasets import Raster, open_raster
from fbmreg.io.raster.georeferencing import grid_of_rpcs
from fbmreg.notices import Code, Notice

NAME = re.compile(
    r"(?P<scene>ENMAP\d\d-_*(?P<level>L1B|L1C|L2A)-.*)-(METADATA|SPECTRAL_IMAGE(?P<part>_VNIR|_SWIR)?)\w*\.(XML\.)?\w+",
    re.I,
)
RAW = "EnMAP L1B"

_RADIANCE = "W/(m2 sr nm)"
_BACKGROUND = {"L2A": -32768}
_GDAL_NAMES = {"row": "line", "col": "samp"}


def from_file(file: File) -> Product | None:
    """The product of its XML, its cube or the cube's header. None for another file, and for a cube without its XML."""
    if (match := NAME.fullmatch(file.name.upper())) is None:
        return None
    level = match["level"]
    delivery = Delivery.beside(file, match["scene"])
    bands = [
        replace(band, fill=_BACKGROUND.get(level, 0)) for band in delivery.bands(None if level == "L2A" else _RADIANCE)
    ]
    if delivery.xml is None:
        return None
    layer = "SPECTRAL_IMAGE" + (match["part"] or "_VNIR") * (level == "L1B")
    if (cube := delivery.raster(layer)) is None or not bands:
        missing = f"no {layer} is beside it" if bands else "its METADATA.XML lists no bands"
        raise InputError(f"{file}: {missing}; unpack the whole product")
    rules = {"CLOUD": is_flagged, "CLOUDSHADOW": is_flagged, "CIRRUS": _is_thick}
    masks = {name: mask for name in rules if (mask := delivery.raster(f"QL_QUALITY_{name}"))}
    product = Product(
        kind=f"EnMAP {level}",
        bands={band.number: band for band in bands},
        files=dict(by_wavelength(bands, cube)),
        qualities=tuple(Quality(f"QL_QUALITY_{name}", mask, rules[name]) for name, mask in masks.items()),
        opener=open_sorted,
        acquired=delivery.acquired,
        read_too=delivery.metadata_files,
        notices=[] if "CLOUD" in masks else unmasked("QL_QUALITY_CLOUD", cube.name),
    )
    return _one_spectrometer(product, delivery, layer[-4:], not match["part"]) if level == "L1B" else product


def _is_thick(cirrus: np.ndarray) -> np.ndarray:
    """0 is none, 1 thin, 2 medium and 3 thick."""
    return cirrus > 1


def _one_spectrometer(product: Product, delivery: Delivery, part: str, is_chosen_by_us: bool) -> Product:
    """The two look at the ground some twenty lines apart, and the masks are in the VNIR's geometry."""
    cube = product.first_file
    with open_raster(str(cube), header_only=True) as raster:
        count = raster.dataset.count
    every = list(product.bands.values())
    own = every[:count] if part == "VNIR" else every[-count:]
    bands: list[BandInfo] = [replace(band, index=index) for index, band in enumerate(own, 1)]
    notices = product.notices
    if part == "SWIR":
        notices = [Notice(Code.CLOUDS_NOT_MASKED, f"the masks do not lie on {cube.name}, so clouds are not masked")]
    elif is_chosen_by_us and (other := delivery.raster("SPECTRAL_IMAGE_SWIR")):
        text = f"only the VNIR bands were taken: {other.name} has a geometry of its own, so register it by itself"
        notices = [*notices, Notice(Code.BANDS_LEFT_OUT, text)]
    assert delivery.xml is not None
    return replace(
        product,
        kind=f"{RAW} {part}",
        bands={band.number: band for band in bands},
        files=dict(by_wavelength(bands, cube)),
        terrain_corrected=False,
        qualities=product.qualities if part == "VNIR" else (),
        opener=partial(_open_raw, _rpcs(delivery.xml, bands[len(bands) // 2].number)),
        is_raw=True,
        notices=notices,
    )


def _rpcs(xml: Element, number: int) -> dict[str, str]:
    """One band's, as GDAL's tags. Those of a spectrometer's other bands differ by a fraction of a pixel."""
    tags: dict[str, str] = {}
    for term in sorted(xml.findall(f".//navigation/RPC/bandID[@number='{number}']/*"), key=_place):
        name, _, rest = term.tag.lower().partition("_")
        key = f"{_GDAL_NAMES.get(name, name)}_{re.sub(r'[0-9]+$', 'coeff', rest)}"
        tags[key] = f"{tags.get(key, '')} {term.text}"
    return tags


def _place(term: Element) -> int:
    return int(found[0]) if (found := re.search(r"[0-9]+$", term.tag)) else 0


@contextmanager
def _open_raw(rpcs: dict[str, str], path: str, product: Product) -> Iterator[Raster]:
    with open_sorted(path, product) as raster:
        raster.grid = grid_of_rpcs(path, raster.grid.box, rpcs) if rpcs else raster.grid
        yield raster
