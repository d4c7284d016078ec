"""Recognising a downloaded product from its folder, its metadata file or one of its bands."""

from __future__ import annotations

import re
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

from fbmreg.errors import InputError
from fbmreg.io.products import product as sensors
from fbmreg.io.products.product import BandInfo, Rule
from fbmreg.io.products.usgs import Metadata, read_metadata

_MTL = re.compile(r"(.*)_MTL(_\w+)?\.TXT", re.I)
_BAND_KEY = re.compile(r"FILE_NAME_BAND_(?:ST_B)?(\d+)(?:_VCID_1)?|BAND(\d+)_FILE_NAME")
_SENTINEL = re.compile(r"((?:S2[A-D]_|T\d\d[A-Z]{3}_).*)_B(0[1-9]|1[0-2]|8A)(?:_(\d\d)M)?\.(?:JP2|TIFF?)", re.I)
_HYPERION_BAND = re.compile(r"EO1H\w+_B(?P<band>\d{3})_(?P<level>L1T|L1GST)\.TIFF?")
_LANDSAT_BAND = re.compile(r"L[COTE]0(?P<craft>[5789])_(?P<level>L[12]\w\w)_\w+_B(?P<band>\d\d?)\.TIFF?")
_CORRECTED = ("L1T", "L1GT", "L1GST", "L2")  # the starts of processing levels that have used a DEM


@dataclass(frozen=True)
class Product:
    kind: str
    bands: dict[int, BandInfo]
    files: dict[int, Path]  # of the bands that are there
    metadata: Metadata | None = None
    terrain_corrected: bool = True
    look_angle_deg: float | None = None
    quality: tuple[Path, Rule] | None = None
    cube: Path | None = None  # an L1R, which holds every band
    named_band: int | None = None  # the one whose file was given
    warnings: list[str] = field(default_factory=list)

    @property
    def companions(self) -> list[Path]:
        """The files beside its bands that matching reads."""
        return ([self.metadata.path] if self.metadata else []) + ([self.quality[0]] if self.quality else [])


def find_product(path: Path) -> Product | None:
    """None for a raster that is no part of a product that we know."""
    try:
        if path.is_dir():
            return _in_folder(path)
        if not path.is_file():
            return None
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}); check the path and its permissions") from None
    if _MTL.fullmatch(path.name):
        return _with_bands(from_mtl(path), path)
    cube = _siblings(path).get(re.sub(r"(\.L1R)?(\.(MET|HDR))?$", "", path.name.upper()) + ".L1R")
    # GDAL would read an L1R through its .hdr, whose offset is wrong, and return scrambled pixels without a word.
    if cube is not None:
        return _from_l1r(cube)
    if path.suffix.upper() == ".MET":
        raise InputError(f"{path}: has no .L1R of the same name beside it; unpack the whole product")
    return _owner_of(path)


def from_mtl(path: Path) -> Product:
    metadata, siblings = read_metadata(path), _siblings(path)
    sensor, level = (
        (metadata.get("SENSOR_ID") or "").upper(),
        metadata.get("PROCESSING_LEVEL", "DATA_TYPE", "PRODUCT_TYPE"),
    )
    if sensor not in sensors.SENSORS or level is None:
        raise InputError(f"{path}: is not the whole MTL of a Landsat or Hyperion product; give one of its band files")
    known = sensors.SENSORS[sensor]
    listed = next((names for group in metadata.groups.values() if (names := _band_names(group, sensor))), {})
    # A name is only looked up beside the MTL, never followed as a path.
    files = {
        number: siblings[name.upper()]
        for number, name in listed.items()
        if number in known and name.upper() in siblings
    }
    quality_name = metadata.get("FILE_NAME_QUALITY_L1_PIXEL", "FILE_NAME_BAND_QUALITY") or ""
    quality, rule = (
        siblings.get(quality_name.upper()),
        sensors.QUALITY_RULES.get(int(metadata.number("COLLECTION_NUMBER") or 0)),
    )
    spacecraft = (metadata.get("SPACECRAFT_ID") or "").replace("_", " ").title()
    return Product(
        kind=f"{'Hyperion' if sensor == 'HYPERION' else spacecraft} {level.upper()}",
        bands={number: known[number] for number in listed if number in known},
        files=files,
        metadata=metadata,
        terrain_corrected=level.upper().startswith(_CORRECTED),
        look_angle_deg=metadata.number("SENSOR_LOOK_ANGLE"),
        quality=(quality, rule) if quality and rule else None,
        warnings=[f"{quality_name} is not beside {path.name}, so clouds are not masked"]
        if quality_name and not quality
        else [],
    )


def _band_names(group: dict[str, str], sensor: str) -> dict[int, str]:
    found = {int(match[1] or match[2]): name for key, name in group.items() if (match := _BAND_KEY.fullmatch(key))}
    return found if sensor == "HYPERION" else {6 if number == 61 else number: name for number, name in found.items()}


def _with_bands(product: Product, path: Path) -> Product:
    if not product.files:
        raise InputError(
            f"{path}: none of the band files that it lists is beside it; unpack them there, or give a band file"
        )
    return product


def _siblings(path: Path) -> dict[str, Path]:
    """By their names in capitals: archives and file systems change the case."""
    try:
        return {each.name.upper(): each for each in sorted(path.parent.iterdir())}
    except OSError:
        return {}


def _from_l1r(cube: Path) -> Product:
    siblings = _siblings(cube)
    met = siblings.get(cube.stem.upper() + ".MET")
    metadata = read_metadata(met) if met else None
    look_angle = metadata.number("SENSOR_LOOK_ANGLE") if metadata else None
    for name, path in siblings.items():  # the MET has no look angle, but the same scene's L1T does
        if look_angle is None and name.startswith(cube.stem.upper()) and _MTL.fullmatch(name):
            look_angle = read_metadata(path).number("SENSOR_LOOK_ANGLE")
    files = dict.fromkeys(sensors.HYPERION, cube)
    return Product("Hyperion L1R", sensors.HYPERION, files, metadata, False, look_angle, cube=cube)


def _owner_of(path: Path) -> Product | None:
    if match := _SENTINEL.fullmatch(path.name):
        number = _sentinel_number(match[2])
        return Product("Sentinel-2", sensors.MSI, {number: path}, named_band=number)
    for name, sibling in _siblings(path).items():
        if (match := _MTL.fullmatch(name)) and path.name.upper().startswith(match[1]):
            with suppress(InputError):  # the band is readable without its metadata
                product = from_mtl(sibling)
                for number, file in product.files.items():
                    if file.name == path.name:
                        return replace(product, named_band=number)
    return _by_name(path)


def _by_name(path: Path) -> Product | None:
    """A band that has lost its MTL still says, by its name, that it must not be corrected for terrain again."""
    name = path.name.upper()
    if match := _HYPERION_BAND.fullmatch(name):
        kind, bands = "Hyperion", sensors.HYPERION
    elif match := _LANDSAT_BAND.fullmatch(name):
        kind, bands = f"Landsat {match['craft']}", {"5": sensors.TM, "7": sensors.ETM}.get(match["craft"], sensors.OLI)
    else:
        return None
    number, corrected = int(match["band"]), match["level"].startswith(_CORRECTED)
    if number not in bands:
        return None
    return Product(f"{kind} {match['level']}", bands, {number: path}, terrain_corrected=corrected, named_band=number)


def _in_folder(folder: Path) -> Product | None:
    """A product may be one folder down, as it is when an archive was unpacked into a folder of its own."""
    for pattern in ("*", "*/*"):
        paths = sorted(folder.glob(pattern))
        cubes, mtls = (
            [p for p in paths if p.suffix.upper() == ".L1R" and p.is_file()],
            [p for p in paths if _MTL.fullmatch(p.name)],
        )
        found = cubes + ([path for path in mtls if from_mtl(path).files] if len(cubes + mtls) > 1 else mtls)
        if len(found) > 1:
            raise InputError(f"{folder}: holds several products; name one, such as {found[0].name} or {found[1].name}")
        if found:
            return find_product(found[0])
    return _sentinel_in(folder)


def _sentinel_in(folder: Path) -> Product | None:
    """Level 2A repeats bands at coarser resolutions; the finest is taken."""
    paths = (path for depth in range(6) for path in sorted(folder.glob("*/" * depth + "*_B[01-8][0-9A]*")))
    matches = [(match, path) for path in paths if (match := _SENTINEL.fullmatch(path.name))]
    if len({match[1] for match, _ in matches}) > 1:
        raise InputError(f"{folder}: holds several Sentinel-2 tiles or dates; name one's folder, or a band file")
    matches.sort(key=lambda each: -int(each[0][3] or 0))
    files = dict(sorted({_sentinel_number(match[2]): path for match, path in matches}.items()))
    return Product("Sentinel-2", sensors.MSI, files) if files else None


def _sentinel_number(name: str) -> int:
    return 13 if name.upper() == "8A" else int(name)
