"""A STAC item as a product.

Keys and names differ from catalogue to catalogue. So each asset is also taken as the file that it names, and a
mission's band numbers, scales and level come from where they do for a download.
"""

import math
import re
from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime
from typing import Any, NamedTuple

from fbmreg.errors import InputError
from fbmreg.io.addresses import Address
from fbmreg.io.archives import File
from fbmreg.io.products.band_files import owner_by_name, owner_of
from fbmreg.io.products.band_names import bands_of_mission, number_by_wavelength, own_number
from fbmreg.io.products.plain_bands import bands_of
from fbmreg.io.products.product import TERRAIN_CORRECTED, Product, Quality, unmasked
from fbmreg.io.products.stac_assets import Asset, rasters_of
from fbmreg.io.products.times import moment_in
from fbmreg.io.raster.band_info import BandInfo, number_in
from fbmreg.io.raster.datasets import open_raster
from fbmreg.io.raster.values.kinds import POLARISATIONS
from fbmreg.io.stac import Item
from fbmreg.notices import Code, Notice
from fbmreg.redaction import base_name

_ORTHORECTIFIED = re.compile(r"sentinel.?2|landsat|hls")
_MISSION_KEYS = ("platform", "constellation", "mission", "instruments")
_FIRST_BASELINE_WITH_OFFSET = 4


class _Layer(NamedTuple):
    """One band of an asset, with its number in its mission if that is known."""

    band: BandInfo
    asset: Asset
    number: int | None = None

    @property
    def identity(self) -> object:
        return self.number or self.band.wavelength_nm or self.band.name


def local_rasters(item: Item) -> list[File]:
    """The files of its rasters that are on this machine."""
    return [each.file for each in rasters_of(item) if each.file and not isinstance(each.file, Address)]


def from_item(item: Item, name: str) -> Product:
    """`name` is the item's, for messages."""
    properties = item.content.get("properties")
    properties = properties if isinstance(properties, dict) else {}
    mission = " ".join(str(properties.get(key, "")) for key in _MISSION_KEYS).lower()
    assets = sorted(rasters_of(item), key=lambda each: each.rank)
    mask = next((each for each in assets if each.cloud_rule), None)
    rule = mask and mask.cloud_rule
    layers = _numbered(_chosen(name, [each for each in assets if not each.cloud_rule], mission))
    files = {number: file for number, layer in layers.items() if (file := layer.asset.file)}
    owner = next(filter(None, (owner_by_name(layer.asset.file_name) for layer in layers.values())), None)
    is_radar = all(layer.band.name in POLARISATIONS for layer in layers.values())
    return Product(
        kind=owner.kind if owner else "radar" if is_radar else "STAC item",
        bands={number: replace(_scaled(layers[number], item, properties), number=number) for number in files},
        files=files,
        terrain_corrected=owner.terrain_corrected if owner else _is_terrain_corrected(mission, properties),
        qualities=(Quality(mask.key, mask.file, rule),) if mask and mask.file and rule else (),
        is_raw=None,
        acquired=_acquired(name, properties),
        item=item.id,
        notices=[*_about_missing(name, list(layers.values())), *_about_clouds(name, assets, mask)],
    )


def _chosen(name: str, assets: list[Asset], mission: str) -> list[_Layer]:
    """Each band once, from the best asset that holds it. That may be missing, if no other holds it."""
    owners_of_files = filter(None, (owner_by_name(asset.file_name) for asset in assets))
    table = next((each.bands for each in owners_of_files), None) or bands_of_mission(mission)
    described = [layer for asset in assets for layer in _layers(name, asset, table)]
    known = [each for each in described if each.band.wavelength_nm or each.band.name in POLARISATIONS]
    known = [each for each in known if not each.asset.is_picture] or known
    if not any(each.asset.file for each in known):
        return _unlabelled(name, [each.asset for each in known] or assets)
    owners: dict[object, Asset] = {}
    return [each for each in known if owners.setdefault(each.identity, each.asset) is each.asset]


def _layers(name: str, asset: Asset, table: dict[int, BandInfo]) -> Iterator[_Layer]:
    """Its bands as the item describes them, with what the `table` of their mission's bands adds."""
    bands = asset.stated_bands(name)
    owner = owner_by_name(asset.file_name) if len(bands) == 1 else None
    in_file_name = re.search(r"(?:^|_)(b(?:and)?\d\d?a?)\.\w+$", asset.file_name, re.I)
    for band in bands:
        numbers = [owner and owner.named_band, own_number(band.name)]
        if len(bands) == 1:
            numbers += [own_number(asset.key), in_file_name and own_number(in_file_name[1])]
        number = next((each for each in numbers if each in table), None) or number_by_wavelength(band, table)
        if not isinstance(number, int):
            yield _Layer(band, asset)
            continue
        known = table[number]
        if band.is_nominal or not band.wavelength_nm:
            band = replace(band, wavelength_nm=known.wavelength_nm, is_nominal=False)
        # Only a mission's own files are sure to have its fill. Others process its scenes too.
        fill = known.fill if band.fill is None and owner else band.fill
        yield _Layer(replace(band, use=known.use, fill=fill), asset, number)


def _unlabelled(name: str, assets: list[Asset]) -> list[_Layer]:
    """Of an item that says nothing of wavelengths: what the file of its one image says."""
    data = [each for each in assets if "data" in each.roles] or assets
    images = [each for each in data if not each.is_picture] or data
    there = [each for each in images if each.file]
    if not there:
        missing = f", such as {images[0].fields['href']}," if images else ""
        raise InputError(f"{name}: none of its images{missing} is there; fetch them, or correct their hrefs")
    if len(there) > 1:
        cause = f"does not say which bands its assets hold, such as {there[0].key} and {there[1].key}"
        raise InputError(f"{name}: {cause}; give one asset's own file or address")
    [image] = there
    with open_raster(str(image.file), header_only=True) as raster:
        bands = list(bands_of(raster).values())
    for at, (band, stated) in enumerate(zip(bands, image.stated_bands(name), strict=False)):
        bands[at] = replace(band, scale=stated.scale, offset=stated.offset, unit=stated.unit, fill=stated.fill)
    gone = [_Layer(BandInfo(0, each.key, math.inf), each) for each in images if not each.file]
    return [_Layer(band, image) for band in bands] + gone


def _numbered(layers: list[_Layer]) -> dict[int, _Layer]:
    """By the mission's numbers, or else from 1. Files go in order of those or of wavelength, and each keeps its own."""
    own = [each.number or own_number(each.band.name) or 0 for each in layers]
    has_own = all(own) and len(set(own)) == len(own)
    first: dict[str, tuple[float, bool]] = {}
    for layer, number in zip(layers, own, strict=True):
        place = number if has_own else layer.band.wavelength_nm or 0
        first.setdefault(layer.asset.key, (place, layer.band.name not in POLARISATIONS[:2]))
    order = sorted(range(len(layers)), key=lambda at: first[layers[at].asset.key])
    return {own[at] if has_own else count: layers[at] for count, at in enumerate(order, 1)}


def _scaled(layer: _Layer, item: Item, properties: dict[str, Any]) -> BandInfo:
    """With the scale and offset that the item gives; or else those of its file, or of its Sentinel-2 baseline."""
    band, asset = layer.band, layer.asset
    if band.scale is None and asset.file:
        owner = owner_by_name(asset.file_name) if isinstance(asset.file, Address) else owner_of(asset.file)
        if owner and owner.named_band and (known := owner.bands[owner.named_band]).scale:
            band = replace(band, scale=known.scale, offset=known.offset, unit=known.unit)
    if band.scale is None and (baseline := _baseline(item, properties)) is not None:
        band = replace(band, scale=1e-4, offset=-0.1 if baseline >= _FIRST_BASELINE_WITH_OFFSET else 0.0)
    # Earth Search took the offset off the COGs of its older collection, and lists it all the same.
    is_collection_1 = "-c1-" in str(item.content.get("collection"))
    if properties.get("earthsearch:boa_offset_applied") is True and not (asset.is_jpeg_2000 or is_collection_1):
        band = replace(band, offset=0.0)
    return band


def _baseline(item: Item, properties: dict[str, Any]) -> float | None:
    named = re.match(r"S2[A-D]_MSIL\w+_N(\d{4})_", str(properties.get("s2:product_uri") or item.id))
    return number_in(properties.get("s2:processing_baseline")) or (int(named[1]) / 100 if named else None)


def _is_terrain_corrected(mission: str, properties: dict[str, Any]) -> bool:
    level = properties.get("landsat:correction")
    return str(level).upper().startswith(TERRAIN_CORRECTED) if level else bool(_ORTHORECTIFIED.search(mission))


def _acquired(name: str, properties: dict[str, Any]) -> datetime | None:
    stamp = properties.get("datetime") or properties.get("start_datetime")
    if stamp is not None and moment_in(stamp) is None:
        raise InputError(f"{name}: its datetime {str(stamp)[:40]!r} is not one; write it as 2023-06-15T18:19:21Z")
    return moment_in(stamp)


def _about_missing(name: str, layers: list[_Layer]) -> list[Notice]:
    keys = ", ".join(dict.fromkeys(layer.asset.key for layer in layers if not layer.asset.file))
    text = f"{base_name(name)} lists assets whose files are missing, so they are neither matched nor written: {keys}"
    return [Notice(Code.BANDS_LEFT_OUT, text)] if keys else []


def _about_clouds(name: str, assets: list[Asset], mask: Asset | None) -> list[Notice]:
    if mask:
        return [] if mask.file else unmasked(f"the asset {mask.key}", base_name(name))
    for asset in assets:
        if "cloud" in asset.roles:
            text = f"the asset {asset.key} is of a kind that is not known, so clouds are not masked; give it as --mask"
            return [Notice(Code.CLOUDS_NOT_MASKED, text)]
    return []
