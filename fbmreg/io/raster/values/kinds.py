"""What a band's values are, by its metadata; and what else they may be, by its name and their own look."""

import re

import numpy as np
from pyproj import CRS

from fbmreg.io.raster.datasets import Raster
from fbmreg.redaction import base_name
from fbmreg.sensor.shading import looks_like_heights
from fbmreg.sensor.speckle import is_linear, looks_speckled

ANY_RADAR = "any radar"  # a kind to ask for: in decibels or not, as the band itself says
POLARISATIONS = ("VV", "HH", "VH", "HV")  # those with the stronger echo first


def _word(choices: str) -> re.Pattern[str]:
    return re.compile(rf"(?<![a-z])({choices})(?![a-z])", re.I)


POLARISATION = _word("|".join(POLARISATIONS))
_RADAR = _word("|".join([*POLARISATIONS, "(sigma|gamma|beta)[_ ]?(0|nought|naught)", "backscatter"]))
_DECIBELS = _word("db|decibels?")
_HEIGHTS = _word(r"dem|dsm|dtm|srtm\w*|nasadem|astgtm\w*|elevation|heights?|hgt")
_SHADED = re.compile("shade|slope|aspect", re.I)
_LENGTHS = {
    r"m|met(er|re)s?|masl": 1.0,
    r"dm|decimet(er|re)s?": 0.1,
    r"cm|centimet(er|re)s?": 0.01,
    r"mm|millimet(er|re)s?": 0.001,
    r"km|kilomet(er|re)s?": 1000.0,
    r"(intl|international)?(ft|foot|feet)(intl|international)?": 0.3048,
    r"(us|ussurvey|survey)(ft|foot|feet)|(ft|foot|feet)(us|ussurvey|survey)": 1200 / 3937,
}


def polarisation(raster: Raster, index: int) -> str | None:
    """As the band's own description or tags give it."""
    found = POLARISATION.search(about_band(raster, index))
    return found[1].upper() if found else None


def recognise(raster: Raster, index: int, windows: list[np.ndarray], is_radar: bool = False) -> tuple[str, bool]:
    """One of the `KINDS` but "auto", and whether the band should also be tried as radar's power or amplitude.

    Only metadata makes it radar. "heights" is a candidate, until an image has been seen to look like their shading.

    Args:
        raster: The open file.
        index: The band in it.
        windows: Samples of the band, with NaN for missing pixels.
        is_radar: Whether its product is known to be radar.
    """
    told = about_band(raster, index)
    name = base_name(raster.path)
    values = np.concatenate([window[np.isfinite(window)] for window in windows])
    is_picture = raster.dataset.dtypes[index - 1] == "uint8"  # which has been stretched for the eye
    if not values.size or is_picture:
        return "plain", False
    may_be_linear = bool(np.median(values) > 0)
    if is_radar or _RADAR.search(told):
        if _DECIBELS.search(told) or not may_be_linear:
            return "radar-db", False
        return ("radar", False) if is_linear(values) else ("radar-db", True)
    if not _RADAR.search(name) and (_is_named_as_heights(raster, index) or looks_like_heights(windows)):
        return "heights", False
    return "plain", may_be_linear and (bool(_RADAR.search(name)) or looks_speckled(windows))


def is_said_to_hold_heights(raster: Raster, index: int) -> bool:
    """By its name, its unit or its vertical CRS."""
    has_vertical = raster.grid.crs is not None and CRS(raster.grid.crs).is_compound
    return has_vertical or bool(metres_per_unit(raster.dataset.units[index - 1])) or _is_named_as_heights(raster, index)


def metres_per_unit(unit: str | None) -> float | None:
    """Of a unit of length, as files spell it. None for anything else."""
    word = re.sub(r"[^a-z]", "", (unit or "").lower())
    return next((metres for pattern, metres in _LENGTHS.items() if re.fullmatch(pattern, word)), None)


def _is_named_as_heights(raster: Raster, index: int) -> bool:
    about = f"{about_band(raster, index)} {base_name(raster.path)}"
    return bool(_HEIGHTS.search(about) and not _SHADED.search(about))


def about_band(raster: Raster, index: int) -> str:
    """Its description, its unit, and the tags that stand for those."""
    dataset = raster.dataset
    tags = (dataset.tags() if dataset.count == 1 else {}) | dataset.tags(index)
    told = [value for key, value in tags.items() if re.fullmatch("polari[sz]ation|units?|long_name", key, re.I)]
    return " ".join(filter(None, [dataset.descriptions[index - 1], dataset.units[index - 1], *told]))
