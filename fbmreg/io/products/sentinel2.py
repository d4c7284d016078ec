"""Sentinel-2 in its layouts, and HLS: the middles of the bands, the names of their files, and their cloud bands."""

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fbmreg.io.archives import File, files_in
from fbmreg.io.products.landsat import OLI
from fbmreg.io.products.product import BandInfo, Product, Quality, band_table
from fbmreg.io.raster.masks import Rule

MSI = band_table(
    {1: 443, 2: 492, 3: 560, 4: 665, 5: 704, 6: 740, 7: 783, 8: 833, 9: 945, 10: 1374, 11: 1614, 12: 2202}, {1, 9, 10}
) | {13: BandInfo(13, "B8A", 865)}
METADATA_NAME = re.compile(r"(S2[A-D]_\w+_)?MTD_\w+\.XML|MANIFEST\.SAFE|TILEINFO\.JSON", re.I)

# No data, defective, cloud shadow, cloud and cirrus; and in HLS, cloud, its surroundings, its shadow, and fill.
CLOUDED_CLASSES = (0, 1, 3, 8, 9, 10)
QUALITY_RULES: dict[str, Rule] = {
    "SCL": lambda classes: np.isin(classes, CLOUDED_CLASSES),
    "Fmask": lambda bits: bits & 0b1110 > 0,
}

_FILE = re.compile(
    r"(?:(?P<scene>(?:S2[A-D]_|(?:L2A_)?T\d\d[A-Z]{3}_).*)_|(?P<hls>HLS\.[LS]30\..*)\.)?"
    r"(?P<layer>B(?:0[1-9]|1[0-2]|8A)|SCL|FMASK)(?:_(?P<metres>\d\d)M)?\.(?:JP2|TIFF?)"
)
_RESOLUTION_FOLDER = re.compile(r"R(\d\d)M")


class _Layer(NamedTuple):
    scene: str  # empty for a bare name such as B04.jp2
    name: str
    metres: int
    file: File


def among(files: list[File]) -> dict[str, Product]:
    """The products that these files make up, by their scenes' names. Of a band's resolutions, the finest is taken."""
    scenes: dict[str, dict[str, File]] = {}
    for layer in sorted(filter(None, map(_layer, files)), key=lambda each: -each.metres):
        scenes.setdefault(layer.scene or _scene_folder(layer.file).name, {})[layer.name] = layer.file
    return {scene: product for scene, layers in scenes.items() if (product := _product(scene, layers)).files}


def from_band_name(path: File) -> Product | None:
    """The product of one band file, with the cloud band that lies near it. None if it is not Sentinel-2's or HLS's."""
    own = _layer(path)
    if own is None or not own.name.startswith("B"):
        return None
    folder = _scene_folder(path)
    near = files_in(folder, int(folder != path.parent))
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
    return folder.parent if _RESOLUTION_FOLDER.fullmatch(folder.name.upper()) else file.parent


def _product(scene: str, layers: dict[str, File]) -> Product:
    kind = f"HLS {scene[4:7]}" if scene.startswith("HLS.") else "Sentinel-2"
    bands = OLI if kind == "HLS L30" else MSI
    files = {13 if name == "B8A" else int(name[1:]): file for name, file in layers.items() if name.startswith("B")}
    present = [name for name in QUALITY_RULES if name.upper() in layers]
    clouds = (Quality(name, layers[name.upper()], QUALITY_RULES[name]) for name in present)
    known = {number: files[number] for number in sorted(files) if number in bands}
    return Product(kind, bands, known, quality=next(clouds, None))
