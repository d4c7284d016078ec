"""What a band's values are, by its metadata; and what else they may be, by its name and their own look."""

import re

import numpy as np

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


def polarisation(raster: Raster, index: int) -> str | None:
    """As the band's own description or tags give it."""
    found = POLARISATION.search(_about_band(raster, index))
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
    told = _about_band(raster, index)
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
    about = f"{told} {name}"
    if not _RADAR.search(name) and (
        (_HEIGHTS.search(about) and not _SHADED.search(about)) or looks_like_heights(windows)
    ):
        return "heights", False
    return "plain", may_be_linear and (bool(_RADAR.search(name)) or looks_speckled(windows))


def _about_band(raster: Raster, index: int) -> str:
    dataset = raster.dataset
    tags = (dataset.tags() if dataset.count == 1 else {}) | dataset.tags(index)
    told = [value for key, value in tags.items() if re.fullmatch("polari[sz]ation|units?|long_name", key, re.I)]
    return " ".join(filter(None, [dataset.descriptions[index - 1], dataset.units[index - 1], *told]))
