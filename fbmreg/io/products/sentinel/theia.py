"""Sentinel-2 as Theia delivers it at Level 2A, from MAJA: a GeoTIFF for each band, and clouds in a folder of masks."""

import re
from dataclasses import replace
from datetime import datetime

from fbmreg.io.archives import File, files_in
from fbmreg.io.products.product import Product, Quality, is_flagged, unmasked
from fbmreg.io.products.sentinel.sentinel2 import MSI
from fbmreg.io.products.times import moment_in

_SCENE = r"(?P<scene>SENTINEL2[A-DX]_(?P<day>\d{8})-(?P<time>\d{6})-\d+_L[23]A_.*)"
METADATA_NAME = re.compile(rf"{_SCENE}_MTD_ALL\.XML", re.I)

_BAND = re.compile(rf"{_SCENE}_(?P<kind>FRE|SRE|FRC)_B(?P<band>[2-8]|8A|1[12])\.TIFF?")
_BANDS = {number: replace(band, scale=1e-4, fill=-10000) for number, band in MSI.items()}


def among(files: list[File]) -> dict[tuple[str, str], Product]:
    """By their folders and scenes. Reflectance that is corrected for slope (FRE) comes before that which is not."""
    scenes: dict[tuple[str, str], dict[str, dict[int, File]]] = {}
    for file in files:
        if match := _BAND.fullmatch(file.name.upper()):
            kinds = scenes.setdefault((str(file.parent), match["scene"]), {})
            kinds.setdefault(match["kind"], {})[13 if match["band"] == "8A" else int(match["band"])] = file
    return {key: _product(kinds[min(kinds)]) for key, kinds in scenes.items()}


def from_band_name(path: File) -> Product | None:
    product = next(iter(among([path]).values()), None)
    return product and replace(product, named_band=next(iter(product.files)))


def _product(files: dict[int, File]) -> Product:
    first = next(iter(files.values()))
    match = _BAND.fullmatch(first.name.upper())
    assert match is not None
    masks = (each for each in files_in(first.parent, 1) if each.name.upper().startswith(f"{match['scene']}_CLM_R"))
    mask = next((each for each in masks if each.suffix.upper().startswith(".TIF")), None)
    acquired: datetime | None = moment_in(f"{match['day']}T{match['time']}")
    return Product(
        "Sentinel-2 from Theia",
        _BANDS,
        dict(sorted(files.items())),
        qualities=(Quality("CLM", mask, is_flagged),) if mask else (),
        acquired=acquired,
        notices=[] if mask else unmasked("MASKS/*_CLM_R1.tif", first.name),
    )
