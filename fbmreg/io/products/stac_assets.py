"""The rasters among a STAC item's assets, and what the item says of their bands."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from fbmreg.errors import InputError
from fbmreg.io.addresses import Address
from fbmreg.io.archives import File
from fbmreg.io.products import landsat
from fbmreg.io.products.band_names import by_common_name, by_names
from fbmreg.io.products.sentinel import sentinel2
from fbmreg.io.raster.band_info import BandInfo, nanometres, number_in
from fbmreg.io.raster.masks import Rule
from fbmreg.io.raster.values.kinds import POLARISATIONS
from fbmreg.io.stac import Item
from fbmreg.redaction import base_name

_NO_RASTER = re.compile(r"\.(xml|(geo)?json|txt|html?|gml|kmz?|csv|md|safe|hdr|png|jpe?g)$|^(text/|.*(xml|json))", re.I)
_NO_DATA_ROLES = {"thumbnail", "metadata"}
_PICTURE = re.compile(r"visual|overview|preview|browse|tci|pvi", re.I)
_CLOUD_RULES: dict[str, Rule] = {
    "scl": sentinel2.QUALITY_RULES["SCL"],
    "fmask": sentinel2.QUALITY_RULES["Fmask"],
    "qa_pixel": landsat.QUALITY_RULES[2],
    "bqa": landsat.QUALITY_RULES[1],
}
_CLOUD_NAME = re.compile(rf"(?<![a-z])({'|'.join(_CLOUD_RULES)})(?![a-z])")


@dataclass(frozen=True)
class Asset:
    """`file` is None if it should be on this machine, and is not."""

    key: str
    fields: dict[str, Any]
    file: File | Address | None

    @property
    def file_name(self) -> str:
        return base_name(self.fields["href"])

    @property
    def roles(self) -> list[str]:
        return list(map(str, _list(self.fields.get("roles"))))

    @property
    def is_picture(self) -> bool:
        """Whether it was rendered for the eye."""
        return any(_PICTURE.match(word) for word in (self.key, *self.roles))

    @property
    def is_jpeg_2000(self) -> bool:
        return self.file_name.lower().endswith(".jp2")

    @property
    def cloud_rule(self) -> Rule | None:
        """If it is a cloud band of a kind that we know."""
        names = (self.key, self.file_name, self._bands[0].get("name"), self.fields.get("title"))
        found = _CLOUD_NAME.search(" ".join(map(str, names)).lower())
        return _CLOUD_RULES[found[1]] if found and len(self._bands) == 1 else None

    @property
    def rank(self) -> tuple[object, ...]:
        """Among assets that hold the same band, the lowest is taken."""
        is_far = isinstance(self.file, Address) + str(self.file).startswith(("s3:", "gs:", "az:"))
        size = self._pixel_m or number_in(self.fields.get("gsd")) or 0
        return self.file is None, self.is_picture, len(self._bands) > 1, size, is_far, self.is_jpeg_2000

    def stated_bands(self, item_name: str) -> list[BandInfo]:
        """In the file's order, as the item describes them."""
        return [self._band(item_name, index, fields) for index, fields in enumerate(self._bands, 1)]

    def _band(self, item_name: str, index: int, fields: dict[str, Any]) -> BandInfo:
        for key in ("center_wavelength", "scale", "offset"):
            if fields.get(key) is not None and number_in(fields[key]) is None:
                raise InputError(f"{item_name}: the {key} of its asset {self.key} is not a number; correct it")
        own = str(fields.get("name") or (self.key if len(self._bands) == 1 else f"{self.key} {index}"))
        middle = fields.get("center_wavelength")
        scale, offset = number_in(fields.get("scale")), number_in(fields.get("offset"))
        band = BandInfo(
            index,
            next((each.upper() for each in (own, self.key) if each.upper() in POLARISATIONS), own),
            nanometres(middle),
            fwhm_nm=nanometres(fields.get("full_width_half_max"), middle),
            scale=scale or (1.0 if offset else None),
            offset=offset or 0.0,
            unit=fields["unit"] if isinstance(fields.get("unit"), str) else None,
            fill=number_in(fields.get("nodata")),
            index=index,
            pixel_m=self._pixel_m,
        )
        return by_names([by_common_name(band, str(fields.get("common_name")))], [own])[0]

    @property
    def _pixel_m(self) -> float | None:
        stated = [
            *_list(self.fields.get("proj:transform"))[:1],
            *(each.get("spatial_resolution") for each in self._bands),
        ]
        return next(filter(None, map(number_in, stated)), None)

    @cached_property
    def _bands(self) -> list[dict[str, Any]]:
        """The fields of each, without their extensions' prefixes. Version 1.0 has two lists, and 1.1 has one."""
        lists = [_list(self.fields.get(key)) for key in ("raster:bands", "eo:bands", "bands")]
        bands = [_unprefixed(self.fields) for _ in range(max(1, *map(len, lists)))]
        for listed in lists:
            for band, fields in zip(bands, listed, strict=False):
                band |= _unprefixed(fields if isinstance(fields, dict) else {})
        return bands


def rasters_of(item: Item) -> Iterator[Asset]:
    for key, fields in item.content["assets"].items():
        if not isinstance(fields, dict) or not isinstance(href := fields.get("href"), str):
            raise InputError(f"{item.source}: its asset {key} has no href; save the item again")
        is_other = _NO_RASTER.search(base_name(href)) or _NO_RASTER.match(str(fields.get("type", "")))
        if not is_other and not _NO_DATA_ROLES.intersection(map(str, _list(fields.get("roles"))[:1])):
            yield Asset(key, fields, item.locate(href))


def _list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else []


def _unprefixed(fields: dict[str, Any]) -> dict[str, Any]:
    return {key.removeprefix("eo:").removeprefix("raster:"): value for key, value in fields.items()}
