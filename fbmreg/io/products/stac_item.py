"""A STAC item as a product. Its bands are told by their wavelengths and common names, as keys differ everywhere."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any

from fbmreg.errors import InputError
from fbmreg.io.addresses import Address
from fbmreg.io.archives import File
from fbmreg.io.products import landsat, sentinel2
from fbmreg.io.products.band_names import by_common_name, by_names, own_number
from fbmreg.io.products.plain_bands import bands_of
from fbmreg.io.products.product import Product, Quality, unmasked
from fbmreg.io.products.times import moment_in
from fbmreg.io.raster.band_info import BandInfo, nanometres, number_in
from fbmreg.io.raster.datasets import open_raster
from fbmreg.io.raster.kinds import POLARISATIONS
from fbmreg.io.raster.masks import Rule
from fbmreg.io.stac import Item
from fbmreg.notices import Code, Notice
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
_ORTHORECTIFIED = re.compile(r"sentinel.?2|landsat|hls")
_MISSION_KEYS = ("platform", "constellation", "mission")


@dataclass(frozen=True)
class _Asset:
    key: str
    fields: dict[str, Any]
    file: File | Address | None

    @property
    def is_picture(self) -> bool:
        """Whether it was rendered for the eye."""
        return any(_PICTURE.match(str(word)) for word in (self.key, *_list(self.fields.get("roles"))))

    @property
    def pixel_m(self) -> float | None:
        stated = [
            *_list(self.fields.get("proj:transform"))[:1],
            *(each.get("spatial_resolution") for each in self.bands),
        ]
        return next(filter(None, map(number_in, stated)), None)

    @property
    def bands(self) -> list[dict[str, Any]]:
        """The fields of each, without their extensions' prefixes. Version 1.0 has two lists, and 1.1 has one."""
        lists = [_list(self.fields.get(key)) for key in ("raster:bands", "eo:bands", "bands")]
        bands = [_unprefixed(self.fields) for _ in range(max(1, *map(len, lists)))]
        for listed in lists:
            for band, fields in zip(bands, listed, strict=False):
                band |= _unprefixed(fields if isinstance(fields, dict) else {})
        return bands

    @property
    def rank(self) -> tuple[object, ...]:
        """Among assets that hold the same band, the lowest is taken."""
        is_far = isinstance(self.file, Address) + str(self.file).startswith(("s3:", "gs:", "az:"))
        size = self.pixel_m or number_in(self.fields.get("gsd")) or 0
        is_jpeg_2000 = base_name(str(self.file)).lower().endswith(".jp2")
        return self.file is None, self.is_picture, len(self.bands) > 1, size, is_far, is_jpeg_2000


def local_rasters(item: Item) -> list[File]:
    """The files of its rasters that are on this machine."""
    return [each.file for each in _rasters(item) if each.file and not isinstance(each.file, Address)]


def from_item(item: Item, name: str) -> Product:
    """`name` is the item's, for messages."""
    properties = item.content.get("properties")
    properties = properties if isinstance(properties, dict) else {}
    mission = " ".join(str(properties.get(key, "")) for key in _MISSION_KEYS).lower()
    assets = sorted(_rasters(item), key=lambda each: each.rank)
    clouds = [each for each in assets if _cloud_rule(each)]
    chosen = _chosen(name, [each for each in assets if each not in clouds], mission)
    scaled = [_with_known_scale(band, properties) for band, _ in chosen]
    bands = dict(zip(_numbers(scaled), scaled, strict=True))
    is_radar = all(band.name in POLARISATIONS for band in scaled)
    mask = clouds[0] if clouds else None
    rule = mask and _cloud_rule(mask)
    return Product(
        kind="radar" if is_radar else "STAC item",
        bands={number: replace(band, number=number) for number, band in bands.items()},
        files={number: file for number, (_, file) in zip(bands, chosen, strict=True)},
        terrain_corrected=bool(_ORTHORECTIFIED.search(mission)),
        qualities=(Quality(mask.key, mask.file, rule),) if mask and mask.file and rule else (),
        is_raw=None,
        acquired=_acquired(name, properties),
        item=item.id,
        notices=_notices(name, assets, mask),
    )


def _list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else []


def _unprefixed(fields: dict[str, Any]) -> dict[str, Any]:
    return {key.removeprefix("eo:").removeprefix("raster:"): value for key, value in fields.items()}


def _rasters(item: Item) -> Iterator[_Asset]:
    for key, fields in item.content["assets"].items():
        if not isinstance(fields, dict) or not isinstance(href := fields.get("href"), str):
            raise InputError(f"{item.source}: its asset {key} has no href; save the item again")
        is_other = _NO_RASTER.search(base_name(href)) or _NO_RASTER.match(str(fields.get("type", "")))
        if not is_other and not _NO_DATA_ROLES.intersection(map(str, _list(fields.get("roles"))[:1])):
            yield _Asset(key, fields, item.locate(href))


def _cloud_rule(asset: _Asset) -> Rule | None:
    names = (asset.key, base_name(asset.fields["href"]), asset.bands[0].get("name"), asset.fields.get("title"))
    found = _CLOUD_NAME.search(" ".join(map(str, names)).lower())
    return _CLOUD_RULES[found[1]] if found and len(asset.bands) == 1 else None


def _chosen(name: str, assets: list[_Asset], mission: str) -> list[tuple[BandInfo, File | Address]]:
    """Each band once, from the best asset that holds it, in order of wavelength."""
    described = [(band, asset) for asset in assets if asset.file for band in _bands(name, asset, mission)]
    known = [(band, asset) for band, asset in described if band.wavelength_nm or band.name in POLARISATIONS]
    known = [each for each in known if not each[1].is_picture] or known or _unlabelled(name, assets)
    owners: dict[object, _Asset] = {}
    for band, asset in known:
        owners.setdefault(band.wavelength_nm or band.name, asset)
    kept = [
        (band, asset.file) for band, asset in known if owners[band.wavelength_nm or band.name] is asset and asset.file
    ]
    return sorted(kept, key=lambda each: (each[0].wavelength_nm or 0, each[0].name not in POLARISATIONS[:2]))


def _unlabelled(name: str, assets: list[_Asset]) -> list[tuple[BandInfo, _Asset]]:
    """Of an item that says nothing of wavelengths: what the file of its one image says."""
    there = [each for each in assets if each.file]
    data = [each for each in there if "data" in _list(each.fields.get("roles"))] or there
    images = [each for each in data if not each.is_picture] or data
    if not images:
        missing = f", such as {assets[0].fields['href']}," if assets else ""
        raise InputError(f"{name}: none of its rasters{missing} is there; fetch them, or correct their hrefs")
    if len(images) > 1:
        cause = f"does not say which bands its assets hold, such as {images[0].key} and {images[1].key}"
        raise InputError(f"{name}: {cause}; give one asset's own file or address")
    with open_raster(str(images[0].file), header_only=True) as raster:
        bands = list(bands_of(raster).values())
    for at, (band, stated) in enumerate(zip(bands, _bands(name, images[0], ""), strict=False)):
        bands[at] = replace(band, scale=stated.scale, offset=stated.offset, unit=stated.unit, fill=stated.fill)
    return [(band, images[0]) for band in bands]


def _bands(name: str, asset: _Asset, mission: str) -> Iterator[BandInfo]:
    every = asset.bands
    for index, fields in enumerate(every, 1):
        for key in ("center_wavelength", "scale", "offset"):
            if fields.get(key) is not None and number_in(fields[key]) is None:
                raise InputError(f"{name}: the {key} of its asset {asset.key} is not a number; correct it")
        own = str(fields.get("name") or (asset.key if len(every) == 1 else f"{asset.key} {index}"))
        middle = fields.get("center_wavelength")
        scale, offset = number_in(fields.get("scale")), number_in(fields.get("offset"))
        band = BandInfo(
            index,
            next((each.upper() for each in (own, asset.key) if each.upper() in POLARISATIONS), own),
            nanometres(middle),
            fwhm_nm=nanometres(fields.get("full_width_half_max"), middle),
            scale=scale or (1.0 if offset else None),
            offset=offset or 0.0,
            unit=fields["unit"] if isinstance(fields.get("unit"), str) else None,
            fill=number_in(fields.get("nodata")),
            index=index,
            pixel_m=asset.pixel_m,
        )
        yield by_names([by_common_name(band, str(fields.get("common_name")))], [own], mission)[0]


def _numbers(bands: list[BandInfo]) -> list[int]:
    """The mission's own, if every band's name has one; or else from 1."""
    own = [number for band in bands if (number := own_number(band.name))]
    return own if len(set(own)) == len(bands) else list(range(1, len(bands) + 1))


def _with_known_scale(band: BandInfo, properties: dict[str, Any]) -> BandInfo:
    """Some catalogues give Sentinel-2's processing baseline, and leave its scale and offset to the reader."""
    baseline = number_in(properties.get("s2:processing_baseline"))
    if band.scale is not None or baseline is None:
        return band
    is_offset = baseline >= 4 and not properties.get("earthsearch:boa_offset_applied")
    return replace(band, scale=1e-4, offset=-0.1 if is_offset else 0.0)


def _acquired(name: str, properties: dict[str, Any]) -> datetime | None:
    stamp = properties.get("datetime") or properties.get("start_datetime")
    if stamp is not None and moment_in(stamp) is None:
        raise InputError(f"{name}: its datetime {str(stamp)[:40]!r} is not one; write it as 2023-06-15T18:19:21Z")
    return moment_in(stamp)


def _notices(name: str, assets: list[_Asset], mask: _Asset | None) -> list[Notice]:
    if mask:
        return [] if mask.file else unmasked(f"the asset {mask.key}", base_name(name))
    for asset in assets:
        if "cloud" in _list(asset.fields.get("roles")):
            text = f"the asset {asset.key} is of a kind that is not known, so clouds are not masked; give it as --mask"
            return [Notice(Code.CLOUDS_NOT_MASKED, text)]
    return []
