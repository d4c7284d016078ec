"""The metadata files of a Sentinel-2 product: the scale and offset of its counts, and when its tile was taken."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from datetime import datetime

from fbmreg.errors import InputError
from fbmreg.io.archives import File
from fbmreg.io.limits import MOST_METADATA_BYTES
from fbmreg.io.products.product import siblings_of
from fbmreg.io.products.times import moment_in
from fbmreg.io.raster.band_info import BandInfo, number_in
from fbmreg.io.text import read_text

_NAMES = re.compile(r"(\w+_)?(MTD_\w+|METADATA)\.XML|(TILE|PRODUCT)INFO(_METADATA)?\.JSON")
_INNER_FOLDER = re.compile(r"R\d\dM|IMG_DATA|GRANULE", re.I)
_DIVISOR = re.compile(r"<(?:L2A_)?(?:BOA_)?QUANTIFICATION_VALUE[^>]*>([^<]*)<")
_ADDED = re.compile(r"""<(?:BOA|RADIO)_ADD_OFFSET\s+band_id=["'](\d+)["'][^>]*>([^<]*)<""")
_TIME = re.compile(r"""<(?:SENSING_TIME|PRODUCT_START_TIME)[^>]*>([^<]*)<|"timestamp"\s*:\s*"([^"]*)\"""")
_BY_BAND_ID = (1, 2, 3, 4, 5, 6, 7, 8, 13, 9, 10, 11, 12)


def texts_around(band: File, scene: str) -> dict[File, str]:
    """Those of the metadata files beside a band, and above it within its product; the nearest first."""
    texts = {}
    for level in _levels(band.absolute()):
        for name, file in siblings_of(level).items():
            with suppress(InputError):  # the bands are readable without it
                if _NAMES.fullmatch(name):
                    texts[file] = read_text(file, MOST_METADATA_BYTES, fallback="latin-1")
    # One that lists other band files is another product's.
    return {file: text for file, text in texts.items() if "<IMAGE_FILE" not in text or scene in text.upper()}


def with_scales(bands: dict[int, BandInfo], texts: dict[File, str]) -> dict[int, BandInfo]:
    """Reflectance is (count + added offset) / divisor. Products have had such an offset since 2022."""
    for text in texts.values():
        if (found := _DIVISOR.search(text)) and (divisor := number_in(found[1])):
            added = {int(band_id): number_in(value) or 0 for band_id, value in _ADDED.findall(text)}
            offsets = {number: added.get(band_id, 0) / divisor for band_id, number in enumerate(_BY_BAND_ID)}
            return {number: replace(band, scale=1 / divisor, offset=offsets[number]) for number, band in bands.items()}
    return bands


def sensing_time(texts: dict[File, str]) -> datetime | None:
    stamps = (found[1] or found[2] for text in texts.values() if (found := _TIME.search(text)))
    return next(filter(None, map(moment_in, stamps)), None)


def _levels(file: File) -> Iterator[File]:
    """The file, and the folders above it whose siblings are still the product's."""
    yield file
    for _ in range(4):
        file = file.parent
        if not (_INNER_FOLDER.fullmatch(file.name) or file.parent.name.upper() == "GRANULE"):
            return
        yield file
