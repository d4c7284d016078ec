"""Sentinel-2 in its layouts, and HLS: the middles of the bands, the names of their files, and their cloud bands."""

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fbmreg.io.archives import File, files_in
from fbmreg.io.products.landsat import OLI
from fbmreg.io.products.product import Product, Quality, band_table
from fbmreg.io.products.sentinel.sentinel2_metadata import Documents
from fbmreg.io.products.times import date_in_name
from fbmreg.io.raster.band_info import BandInfo
from fbmreg.io.raster.masks import Rule

MSI = band_table(
    {1: 443, 2: 492, 3: 560, 4: 665, 5: 704, 6: 740, 7: 783, 8: 833, 9: 945, 10: 1374, 11: 1614, 12: 2202}, {1, 9, 10}
) | {13: BandInfo(13, "B8A", 865, fill=0)}
METADATA_NAME = re.compile(r"(S2[A-D]_\w+_)?MTD_\w+\.XML|MANIFEST\.SAFE|TILEINFO\.JSON", re.I)

# No data, defective, cloud shadow, cloud and cirrus; and in HLS, cloud, its surroundings, its shadow, and fill.
CLOUDED_CLASSES = (0, 1, 3, 8, 9, 10)


def _clouded_classes(classes: np.ndarray) -> np.ndarray:
    return np.isin(classes, CLOUDED_CLASSES)


def _clouded_bits(bits: np.ndarray) -> np.ndarray:
    return bits & 0b1110 > 0


QUALITY_RULES: dict[str, Rule] = {"SCL": _clouded_classes, "Fmask": _clouded_bits}

_FILE = re.compile(
    r"(?:(?P<scene>(?:S2[A-D]_|(?:L2A_)?T\d\d[A-Z]{3}_).*)_|(?P<hls>HLS\.[LS]30\..*)\.)?"
    r"(?P<layer>B(?:0[1-9]|1[0-2]|8A)|SCL|FMASK)(?:_(?P<metres>\d\d)M)?\.(?:JP2|TIFF?)"
)
_HLS_FILL = -9999
_RESOLUTION_FOLDER = re.compile(r"R(\d\d)M")


class _Layer(NamedTuple):
    scene: str  # empty for a bare name such as B04.jp2
    name: str
    metres: int
    file: File


def among(files: list[File]) -> dict[tuple[str, str], Product]:
    """The products that these files make up, by their folders and scenes. Of a band, the finest pixels are taken."""
    layers = [each for each in map(_layer, files) if each and each.file.parent.name.lower() != "preview"]
    # Level 1C names its bands as Level 2A does, but without their pixels' size.
    sized = {(_scene_folder(each.file), each.scene, each.name) for each in layers if each.metres}
    mixed = {key[:2] for each in layers if not each.metres and (key := (_scene_folder(each.file), *each[:2])) in sized}
    scenes: dict[tuple[str, str], dict[str, File]] = {}
    for layer in sorted(layers, key=lambda each: -each.metres):
        folder = _scene_folder(layer.file)
        level = " L1C" if (folder, layer.scene) in mixed and not layer.metres else ""
        scenes.setdefault((str(folder), layer.scene + level), {})[layer.name] = layer.file
    products = {key: _product(key[1].removesuffix(" L1C"), each) for key, each in scenes.items()}
    return {key: product for key, product in products.items() if product.files}


def from_band_name(path: File) -> Product | None:
    """The product of one band file, with the cloud band that lies near it. None if it is not Sentinel-2's or HLS's."""
    own = _layer(path)
    if own is None or not own.name.startswith("B"):
        return None
    folder = _scene_folder(path)
    near = files_in(folder, int(folder != path.absolute().parent))
    layers = [each for each in filter(None, map(_layer, near)) if each.scene == own.scene]
    has_own_layer = any(each.name in ("SCL", "B8A") for each in layers)
    is_known = has_own_layer or any(METADATA_NAME.fullmatch(each.name) for each in near)
    if not (own.scene or is_known or path.suffix.upper() == ".JP2"):  # any band may be named B04.tif
        return None
    clouds = {each.name: each.file for each in sorted(layers, key=lambda each: -each.metres) if each.name[0] != "B"}
    product = _product(own.scene, clouds | {own.name: path})
    return replace(product, named_band=next(iter(product.files))) if product.files else None


def _layer(file: File) -> _Layer | None:
    if not (match := _FILE.fullmatch(file.name.upper())):
        return None
    in_folder = _RESOLUTION_FOLDER.fullmatch(file.parent.name.upper())
    metres = int(match["metres"] or (in_folder[1] if in_folder else 0))
    return _Layer(match["scene"] or match["hls"] or "", match["layer"], metres, file)


def _scene_folder(file: File) -> File:
    folder = file.absolute().parent
    return folder.parent if _RESOLUTION_FOLDER.fullmatch(folder.name.upper()) else folder


def _product(scene: str, layers: dict[str, File]) -> Product:
    kind = f"HLS {scene[4:7]}" if scene.startswith("HLS.") else "Sentinel-2"
    bands = OLI if kind == "HLS L30" else MSI
    files = {13 if name == "B8A" else int(name[1:]): file for name, file in layers.items() if name.startswith("B")}
    present = [name for name in QUALITY_RULES if name.upper() in layers]
    documents = Documents({}, [])
    if kind != "Sentinel-2":
        bands = {number: replace(band, fill=_HLS_FILL) for number, band in bands.items()}
    elif files:
        documents = Documents.around(next(iter(files.values())), scene)
    return Product(
        kind,
        documents.with_scales(bands),
        {number: files[number] for number in sorted(files) if number in bands},
        qualities=tuple(Quality(name, layers[name.upper()], QUALITY_RULES[name]) for name in present[:1]),
        acquired=None if date_in_name(scene) else documents.sensing_time(),
        read_too=(*documents.xml, *documents.json),
    )
