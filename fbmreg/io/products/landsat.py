"""Landsat: the middles of each sensor's bands, its quality bits, and the names of its band files."""

from __future__ import annotations

import re
from pathlib import Path

from fbmreg.io.products.product import Product, band_table, lone_band
from fbmreg.io.raster.masks import Rule

TM = band_table({1: 485, 2: 560, 3: 660, 4: 830, 5: 1650, 6: 11450, 7: 2215}, {6})
ETM = band_table({1: 485, 2: 560, 3: 660, 4: 835, 5: 1650, 6: 11450, 7: 2220, 8: 710}, {6, 8})
OLI = band_table(
    {1: 443, 2: 482, 3: 562, 4: 655, 5: 865, 6: 1609, 7: 2201, 8: 590, 9: 1374, 10: 10895, 11: 12005}, {8, 9, 10, 11}
)
MSS = band_table({1: 550, 2: 650, 3: 750, 4: 950}, set())  # as numbered on Landsat 4 and 5
SENSORS = {"TM": TM, "ETM": ETM, "ETM+": ETM, "MSS": MSS, "OLI": OLI, "OLI_TIRS": OLI, "TIRS": OLI}

# True for fill, cloud and cloud shadow, by Landsat collection; 0 is before the collections, which flag no shadow.
QUALITY_RULES: dict[int, Rule] = {
    0: lambda bits: (bits & 1 > 0) | (bits >> 14 & 3 == 3),
    1: lambda bits: (bits & 0b10001 > 0) | (bits >> 7 & 3 == 3),
    2: lambda bits: bits & 0b11011 > 0,
}

_LANDSAT_BAND = re.compile(r"L[COTE]0(?P<craft>[5789])_(?P<level>L[12]\w\w)_\w+_B(?P<band>\d\d?)\.TIFF?")


def from_band_name(path: Path) -> Product | None:
    """The product of a band file that has lost its MTL; None if the name is not Landsat's."""
    if not (match := _LANDSAT_BAND.fullmatch(path.name.upper())):
        return None
    bands = {"5": TM, "7": ETM}.get(match["craft"], OLI)
    return lone_band(path, f"Landsat {match['craft']}", match["level"], bands, int(match["band"]))
