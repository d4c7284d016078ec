"""Landsat: the middles of each sensor's bands, its quality bits, and the names of its band files."""

import re
from dataclasses import replace

import numpy as np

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


def _before_collections(bits: np.ndarray) -> np.ndarray:
    return (bits & 1 > 0) | (bits >> 14 & 3 == 3)


def _collection_1(bits: np.ndarray) -> np.ndarray:
    return (bits & 0b10001 > 0) | (bits >> 7 & 3 == 3)


def _collection_2(bits: np.ndarray) -> np.ndarray:
    return bits & 0b11011 > 0


def _ard_of_collection_1(bits: np.ndarray) -> np.ndarray:
    return bits & 0b101001 > 0


# True for fill, cloud and cloud shadow, by Landsat collection; 0 is before the collections, which flag no shadow.
QUALITY_RULES: dict[int, Rule] = {0: _before_collections, 1: _collection_1, 2: _collection_2}

# A level of CU, AK or HI is the region of a tile of Analysis Ready Data (ARD).
_LANDSAT_BAND = re.compile(
    r"(?P<scene>L(?P<sensor>[COTEM])0(?P<craft>[1-57-9])_(?P<level>L[12]\w\w|CU|AK|HI)_\w+?)"
    r"_(?:(?P<kind>S[RT]|TOA|TA|BT)_?)?B(?P<band>\d\d?)\.TIFF?"
)
_QUALITY_NAMES = {"_QA_PIXEL.TIF": _collection_2, "_BQA.TIF": _collection_1, "_PIXELQA.TIF": _ard_of_collection_1}
_ABOVE_THE_AIR = ("TOA", "TA", "BT")
_COLLECTION_2 = re.compile(r".*_02(_(T1|T2|RT))?")
_LEVEL_2_SCALES = {"SR": (2.75e-5, -0.2, None), "ST": (0.00341802, 149.0, "K")}  # the same for all of Collection 2


def from_band_name(path: File) -> Product | None:
    """The product of a band file that has lost its MTL; None if the name is not Landsat's."""
    if not (match := _LANDSAT_BAND.fullmatch(path.name.upper())):
        return None
    craft, number = int(match["craft"]), int(match["band"])
    bands = (EARLY_MSS if craft < 4 else MSS) if match["sensor"] == "M" else {4: TM, 5: TM, 7: ETM}.get(craft, OLI)
    if number in bands and match["kind"] in _LEVEL_2_SCALES and _COLLECTION_2.fullmatch(match["scene"]):
        scale, offset, unit = _LEVEL_2_SCALES[match["kind"]]
        bands = bands | {number: replace(bands[number], scale=scale, offset=offset, unit=unit)}
    level = match["level"] if match["level"].startswith("L") else "ARD"
    product = lone_band(path, f"Landsat {craft}", level, bands, number)
    siblings = siblings_of(path)
    for ending, rule in _QUALITY_NAMES.items():
        if product and (file := siblings.get(match["scene"] + ending)):
            return replace(product, qualities=(Quality("the quality band", file, rule),))
    return product


def among(files: list[File]) -> dict[tuple[str, str], Product]:
    """The products that band files without an MTL make up, by their folders and their scenes' names."""
    found: dict[tuple[str, str], Product] = {}
    for file in files:
        if (match := _LANDSAT_BAND.fullmatch(file.name.upper())) and (band := from_band_name(file)):
            key = str(file.parent), match["scene"] + "_TOA" * (match["kind"] in _ABOVE_THE_AIR)
            known = found.get(key, band)
            described = known.bands | {number: band.bands[number] for number in band.files}
            together = dict(sorted((known.files | band.files).items()))
            found[key] = replace(band, bands=described, files=together, named_band=None)
    return found
