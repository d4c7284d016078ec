"""A product from its MTL file, which Landsat and the map-projected levels of Hyperion both have."""

import re
from dataclasses import replace

from fbmreg.errors import InputError
from fbmreg.io.archives import File
from fbmreg.io.products import landsat
from fbmreg.io.products.product import RADIANCE, TERRAIN_CORRECTED, Product, Quality, siblings_of, unmasked
from fbmreg.io.products.spectrometers import hyperion
from fbmreg.io.products.usgs import Metadata, read_metadata
from fbmreg.io.raster.band_info import BandInfo

_SENSORS = landsat.SENSORS | {"HYPERION": hyperion.HYPERION}
_BAND_KEY = re.compile(r"FILE_NAME_BAND_(?:ST_B)?(\d+)(?:_VCID_1)?|BAND(\d+)_FILE_NAME")


def from_mtl(path: File) -> Product:
    metadata, siblings = read_metadata(path), siblings_of(path)
    sensor = (metadata.get("SENSOR_ID") or "").upper()
    level = metadata.get("PROCESSING_LEVEL", "DATA_TYPE", "PRODUCT_TYPE")
    if sensor not in _SENSORS or level is None:
        raise InputError(f"{path}: is not the whole MTL of a Landsat or Hyperion product; give one of its band files")
    spacecraft = (metadata.get("SPACECRAFT_ID") or "").replace("_", " ").title()
    known = landsat.EARLY_MSS if sensor == "MSS" and spacecraft.endswith(("1", "2", "3")) else _SENSORS[sensor]
    listed = next((names for group in metadata.groups.values() if (names := _band_names(group, sensor))), {})
    # A name is only looked up beside the MTL, never followed as a path.
    wanted = {number: name.upper() for number, name in listed.items() if number in known}
    files = {number: siblings[name] for number, name in wanted.items() if name in siblings}
    quality_name = metadata.get("FILE_NAME_QUALITY_L1_PIXEL", "FILE_NAME_BAND_QUALITY") or ""
    quality = siblings.get(quality_name.upper())
    rule = landsat.QUALITY_RULES.get(int(metadata.number("COLLECTION_NUMBER") or 0))
    return Product(
        kind=f"{'Hyperion' if sensor == 'HYPERION' else spacecraft} {level.upper()}",
        bands={number: _scaled(known[number], metadata, level) for number in listed if number in known},
        files=dict(files),
        metadata=metadata,
        terrain_corrected=level.upper().startswith(TERRAIN_CORRECTED),
        look_angle_deg=metadata.number("SENSOR_LOOK_ANGLE"),
        qualities=(Quality("the quality band", quality, rule),) if quality and rule else (),
        notices=unmasked(quality_name, path.name) if quality_name and not quality else [],
    )


def _scaled(band: BandInfo, metadata: Metadata, level: str) -> BandInfo:
    """To radiance at Level 1, and to surface reflectance or temperature at Level 2."""
    keys = {f"RADIANCE_{{}}_BAND_{band.number}{gain}": RADIANCE for gain in ("", "_VCID_1")}
    if level.upper().startswith("L2"):
        keys = {f"TEMPERATURE_{{}}_BAND_ST_B{band.number}": "K", f"REFLECTANCE_{{}}_BAND_{band.number}": ""}
        metadata = replace(metadata, groups={k: v for k, v in metadata.groups.items() if not k.startswith("LEVEL1")})
    for key, unit in keys.items():
        if (scale := metadata.number(key.format("MULT"))) and (
            offset := metadata.number(key.format("ADD"))
        ) is not None:
            return replace(band, scale=scale, offset=offset, unit=unit or None)
    return band


def _band_names(group: dict[str, str], sensor: str) -> dict[int, str]:
    found = {int(match[1] or match[2]): name for key, name in group.items() if (match := _BAND_KEY.fullmatch(key))}
    return found if sensor == "HYPERION" else {6 if number == 61 else number: name for number, name in found.items()}
