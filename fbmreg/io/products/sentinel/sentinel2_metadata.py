"""The metadata files of a Sentinel-2 product: the scale and offset of its counts, and when its tile was taken."""

import json
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime
from xml.etree.ElementTree import Element

from fbmreg.errors import InputError
from fbmreg.io.archives import File
from fbmreg.io.limits import MOST_METADATA_BYTES
from fbmreg.io.products.product import siblings_of
from fbmreg.io.products.times import moment_in
from fbmreg.io.raster.band_info import BandInfo, number_in
from fbmreg.io.text import read_bytes, read_xml

_XML = re.compile(r"(\w+_)?(MTD_\w+|METADATA)\.XML")
_JSON = re.compile(r"(TILE|PRODUCT)INFO(_METADATA)?\.JSON")
_OF_THE_PRODUCT = re.compile(r"MTD_MSIL\w+\.XML")
_INNER_FOLDER = re.compile(r"R\d\dM|IMG_DATA|GRANULE", re.I)
_DIVISORS = ("BOA_QUANTIFICATION_VALUE", "L2A_BOA_QUANTIFICATION_VALUE", "QUANTIFICATION_VALUE")
_BY_BAND_ID = (1, 2, 3, 4, 5, 6, 7, 8, 13, 9, 10, 11, 12)


@dataclass(frozen=True)
class Documents:
    """The metadata files beside a band, and above it within its product; the nearest first."""

    xml: dict[File, Element]
    json: list[File]

    @classmethod
    def around(cls, band: File, scene: str) -> "Documents":
        """`scene` is the start of the band's name, in capitals.

        Raises:
            InputError: The file that gives the scale is damaged.
        """
        near = [each for level in _levels(band.absolute()) for each in siblings_of(level).items()]
        xml = {}
        for name, file in near:
            try:
                if _XML.fullmatch(name) and _is_about(root := read_xml(file), scene):
                    xml[file] = root
            except InputError:
                if _OF_THE_PRODUCT.fullmatch(name) and read_bytes(file, MOST_METADATA_BYTES):
                    raise
        return cls(xml, [file for name, file in near if _JSON.fullmatch(name)])

    def with_scales(self, bands: dict[int, BandInfo]) -> dict[int, BandInfo]:
        """Reflectance is (count + added offset) / divisor. Products have had such an offset since 2022."""
        for root in self.xml.values():
            if divisor := next(filter(None, (number_in(root.findtext(f".//{tag}")) for tag in _DIVISORS)), None):
                listed = [*root.iter("BOA_ADD_OFFSET"), *root.iter("RADIO_ADD_OFFSET")]
                added = {each.get("band_id"): number_in(each.text) or 0 for each in listed}
                offsets = {number: added.get(str(band_id), 0) / divisor for band_id, number in enumerate(_BY_BAND_ID)}
                return {n: replace(band, scale=1 / divisor, offset=offsets[n]) for n, band in bands.items()}
        return bands

    def sensing_time(self) -> datetime | None:
        stamps = [
            root.findtext(f".//{tag}") for tag in ("SENSING_TIME", "PRODUCT_START_TIME") for root in self.xml.values()
        ]
        for file in self.json:
            with suppress(ValueError, LookupError, TypeError, RecursionError):
                stamps.append(json.loads(read_bytes(file, MOST_METADATA_BYTES))["timestamp"])
        return next(filter(None, map(moment_in, stamps)), None)


def _is_about(root: Element, scene: str) -> bool:
    """One that lists only other band files is another product's."""
    listed = [each.text or "" for each in root.iter() if each.tag.startswith("IMAGE_FILE")]
    return not listed or any(scene in name.upper() for name in listed)


def _levels(file: File) -> Iterator[File]:
    """The file, and the folders above it whose siblings are still the product's."""
    yield file
    for _ in range(4):
        file = file.parent
        if not (_INNER_FOLDER.fullmatch(file.name) or file.parent.name.upper() == "GRANULE"):
            return
        yield file
