"""Landsat: the middles of each sensor's bands, its quality bits, and the names of its band files."""

import re
from dataclasses import replace

from fbmreg.io.archives import File
from fbmreg.io.products.product import Product, Quality, band_table, lone_band, siblings_of
from fbmreg.io.raster.masks import Rule

TM = band_table({1: 485, 2: 560, 3: 660, 4: 830, 5: 1650, 6: 11450, 7: 2215}, {6})
ETM = band_table({1: 485, 2: 560, 3: 660, 4: 835, 5: 1650, 6: 11450, 7: 2220, 8: 710}, {6, 8})
OLI = band_table(
    {1: 443, 2: 482, 3: 562, 4: 655, 5: 865, 6: 1609, 7: 2201, 8: 590, 9: 1374, 10: 10895, 11: 12005}, {8, 9, 10, 11}
)
MSS = band_table({1: 550, 2: 650, 3: 750, 4: 950}, set())  # as numbered on Landsat 4 and 5
EARLY_MSS = band_table({4: 550, 5: 650, 6: 750, 7: 950, 8: 11500}, {8})  # and on Landsat 1 to 3
SENSORS = {"TM": TM, "ETM": ETM, "ETM+": ETM, "MSS": MSS, "OLI": OLI, "OLI_TIRS": OLI, "TIRS": OLI}

# True for fill, cloud and cloud shadow, by Landsat collection; 0 is before the collections, which flag no shadow.
QUALITY_RULES: dict[int, Rule] = {
    0: lambda bits: (bits & 1 > 0) | (bits >> 14 & 3 == 3),
    1: lambda bits: (bits & 0b10001 > 0) | (bits >> 7 & 3 == 3),
    2: lambda bits: bits & 0b11011 > 0,
}

_LANDSAT_BAND = re.compile(
    r"(?P<scene>L(?P<sensor>[COTEM])0(?P<craft>[1-57-9])_(?P<level>L[12]\w\w)_\w+?)(?:_S[RT])?_B(?P<band>\d\d?)\.TIFF?"
)
_QUALITY_NAMES = {"_QA_PIXEL.TIF": 2, "_BQA.TIF": 1}  # and their collections


def from_band_name(path: File) -> Product | None:
    """The product of a band file that has lost its MTL; None if the name is not Landsat's."""
    if not (match := _LANDSAT_BAND.fullmatch(path.name.upper())):
        return None
    craft = int(match["craft"])
    bands = (EARLY_MSS if craft < 4 else MSS) if match["sensor"] == "M" else {4: TM, 5: TM, 7: ETM}.get(craft, OLI)
    product = lone_band(path, f"Landsat {craft}", match["level"], bands, int(match["band"]))
    siblings = siblings_of(path)
    for ending, collection in _QUALITY_NAMES.items():
        if product and (file := siblings.get(match["scene"] + ending)):
            return replace(product, quality=Quality("the quality band", file, QUALITY_RULES[collection]))
    return product


def among(files: list[File]) -> dict[str, Product]:
    """The products that band files without an MTL make up, by their scenes' names."""
    found: dict[str, Product] = {}
    for file in files:
        if (match := _LANDSAT_BAND.fullmatch(file.name.upper())) and (band := from_band_name(file)):
            known = found.get(match["scene"], band).files | band.files
            found[match["scene"]] = replace(band, files=dict(sorted(known.items())), named_band=None)
    return found
