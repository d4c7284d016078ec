"""The wavelengths that bands' names suggest: "red", "SR_B4", "B8A" or "655 nm"."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace

from fbmreg.io.products.landsat import EARLY_MSS, ETM, MSS, OLI, TM
from fbmreg.io.products.sentinel.sentinel2 import MSI
from fbmreg.io.raster.band_info import BandInfo, nanometres

# The common names of STAC's eo extension, and their usual synonyms, with the middle of each band on most sensors.
_GOOD = {
    "blue": 485, "green05": 531, "green": 560, "yellow": 605, "red": 660, "rededge": 720, "rededge071": 705,
    "rededge075": 740, "rededge078": 783, "rededge1": 705, "rededge2": 740, "rededge3": 783, "nir": 840,
    "nearinfrared": 840, "nir08": 865, "swir16": 1610, "swir1": 1610, "swir22": 2200, "swir2": 2200,
}  # fmt: skip
_POOR = {
    "coastal": 443, "coastalaerosol": 443, "coastalblue": 443, "aerosol": 443, "pan": 620, "panchromatic": 620,
    "nir09": 945, "watervapor": 945, "cirrus": 1374, "lwir": 11450, "thermal": 11450, "lwir11": 10900, "lwir12": 12000,
}  # fmt: skip
_STATED = re.compile(r"(\d+(?:\.\d+)?) ?(nm|nanomet|[uµ]m|micromet)", re.I)
_NUMBERED = re.compile(r"((S[RT]|OLI|TIRS|E?TM|MSS)_)?B(AND)?(?P<number>\d\d?|0?8A)(_\d\dM)?")
_LANDSAT = re.compile(r"landsat.?([1-57-9])")
_NEAR = 0.07  # the share of its wavelength by which a catalogue's figure for a band may differ from ours


def by_common_name(band: BandInfo, name: str) -> BandInfo:
    """With the use that the name implies, and a nominal wavelength if it has none."""
    word = re.sub(r"^nbart?_|[\s_-]", "", name.lower())
    if (usual := (_GOOD | _POOR).get(word)) is None:
        return band
    band = replace(band, use="poor") if word in _POOR and band.use == "good" else band
    return band if band.wavelength_nm else replace(band, wavelength_nm=usual, is_nominal=True)


def by_names(bands: Sequence[BandInfo], names: Sequence[str]) -> list[BandInfo]:
    """The bands of one image, each with what its name suggests."""
    table = _numbering(names)
    return [_by_name(band, name, table) for band, name in zip(bands, names, strict=True)]


def own_number(name: str) -> int | None:
    """That of a name such as B04, SR_B4 or ETM_B7. Sentinel-2's 8A is 13."""
    match = _NUMBERED.fullmatch(name.upper())
    return None if match is None else 13 if match["number"].endswith("A") else int(match["number"])


def bands_of_mission(mission: str) -> dict[int, BandInfo]:
    """From any text in lower case that names a platform and its instruments. Empty for one that we do not know."""
    if re.search("sentinel.?2", mission):
        return MSI
    if (found := _LANDSAT.search(mission)) is None:
        return {}
    craft = int(found[1])
    if craft < 4:
        return EARLY_MSS
    return MSS if "mss" in mission else {4: TM, 5: TM, 7: ETM}.get(craft, OLI)


def number_by_wavelength(band: BandInfo, table: dict[int, BandInfo]) -> int | None:
    """That of the mission's band at the same wavelength, if it has one."""
    if band.is_nominal and band.wavelength_nm == _POOR["pan"]:  # whose middle differs from sensor to sensor
        return 8 if table in (ETM, OLI) else None
    nm = band.wavelength_nm or math.inf
    misses = {number: abs((each.wavelength_nm or 0) / nm - 1) for number, each in table.items()}
    return min((number for number in misses if misses[number] < _NEAR), key=misses.__getitem__, default=None)


def _by_name(band: BandInfo, name: str, table: dict[int, BandInfo]) -> BandInfo:
    known = table.get(own_number(name) or 0)
    stated = nanometres(match[1]) if (match := _STATED.search(name)) else None
    if not (known or stated):
        return by_common_name(band, name)
    band = replace(band, use=known.use) if known and band.use == "good" else band
    suggested = known.wavelength_nm if known else stated
    return band if band.wavelength_nm else replace(band, wavelength_nm=suggested, is_nominal=True)


def _numbering(names: Sequence[str]) -> dict[int, BandInfo]:
    """Whose numbers they are, if that shows. A bare B1, B2, B3 may be anyone's."""
    numbered = {name.upper() for name in names if own_number(name)}
    skips_to_12 = max(filter(None, map(own_number, names)), default=0) == 12 > len(numbered)
    if "B8A" in numbered or skips_to_12:
        return MSI
    if numbered & {"SR_B6", "ST_B10"}:
        return OLI
    return TM if "ST_B6" in numbered else {}
