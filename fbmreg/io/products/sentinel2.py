"""Sentinel-2: the middles of its bands, and the names of its band files."""

from __future__ import annotations

import re
from pathlib import Path

from fbmreg.errors import InputError
from fbmreg.io.products.product import BandInfo, Product, band_table

_BAND_FILE = re.compile(r"((?:S2[A-D]_|T\d\d[A-Z]{3}_).*)_B(0[1-9]|1[0-2]|8A)(?:_(\d\d)M)?\.(?:JP2|TIFF?)", re.I)
MSI = band_table(
    {1: 443, 2: 492, 3: 560, 4: 665, 5: 704, 6: 740, 7: 783, 8: 833, 9: 945, 10: 1374, 11: 1614, 12: 2202}, {1, 9, 10}
) | {13: BandInfo(13, "B8A", 865)}


def from_band_name(path: Path) -> Product | None:
    """The product of one band file; None if the name is not Sentinel-2's."""
    if not (match := _BAND_FILE.fullmatch(path.name)):
        return None
    number = _band_number(match[2])
    return Product("Sentinel-2", MSI, {number: path}, named_band=number)


def in_folder(folder: Path) -> Product | None:
    """Level 2A repeats bands at coarser resolutions; the finest is taken."""
    paths = (path for depth in range(6) for path in sorted(folder.glob("*/" * depth + "*_B[01-8][0-9A]*")))
    matches = [(match, path) for path in paths if (match := _BAND_FILE.fullmatch(path.name))]
    if len({match[1] for match, _ in matches}) > 1:
        raise InputError(f"{folder}: holds several Sentinel-2 tiles or dates; name one's folder, or a band file")
    matches.sort(key=lambda each: -int(each[0][3] or 0))
    files = dict(sorted({_band_number(match[2]): path for match, path in matches}.items()))
    return Product("Sentinel-2", MSI, files) if files else None


def _band_number(name: str) -> int:
    return 13 if name.upper() == "8A" else int(name)
