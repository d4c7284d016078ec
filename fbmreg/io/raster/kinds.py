"""What a band's values are: radar, heights, or a plain image. Its metadata is asked first, and then the values."""

import re

import numpy as np

from fbmreg.io.raster.datasets import Raster
from fbmreg.redaction import base_name
from fbmreg.sensor.shading import looks_like_heights
from fbmreg.sensor.speckle import is_linear, radar_kind

POLARISATIONS = ("VV", "HH", "VH", "HV")  # those with the stronger echo first


def _word(choices: str) -> re.Pattern[str]:
    return re.compile(rf"(?<![a-z])({choices})(?![a-z])", re.I)


POLARISATION = _word("|".join(POLARISATIONS))
_BACKSCATTER = _word("(sigma|gamma|beta)[_ ]?(0|nought|naught)|backscatter")
_DECIBELS = _word("db|decibels?")
_HEIGHTS = _word(r"dem|dsm|dtm|srtm\w*|nasadem|astgtm\w*|elevation|heights?|hgt")
_SHADED = re.compile("shade|slope|aspect", re.I)


def polarisation(raster: Raster, index: int) -> str | None:
    """As the band's own description or tags give it."""
    found = POLARISATION.search(_about_band(raster, index))
    return found[1].upper() if found else None


def recognise(raster: Raster, index: int, windows: list[np.ndarray]) -> str:
    """One of the `KINDS` but "auto". `windows` are samples of the band, with NaN for missing pixels.

    "heights" is only a guess, until an image has been seen to look like their shading.
    """
    about = f"{_about_band(raster, index)} {base_name(raster.path)}"
    values = np.concatenate([window[np.isfinite(window)] for window in windows])
    is_picture = raster.dataset.dtypes[index - 1] == "uint8"  # which has been stretched for the eye
    if not values.size or is_picture:
        return "plain"
    if POLARISATION.search(about) or _BACKSCATTER.search(about):
        return "radar" if is_linear(values) and not _DECIBELS.search(about) else "radar-db"
    if (_HEIGHTS.search(about) and not _SHADED.search(about)) or looks_like_heights(windows):
        return "heights"
    return radar_kind(windows) or "plain"


def _about_band(raster: Raster, index: int) -> str:
    dataset = raster.dataset
    tags = (dataset.tags() if dataset.count == 1 else {}) | dataset.tags(index)
    told = [value for key, value in tags.items() if re.fullmatch("polari[sz]ation|units?|long_name", key, re.I)]
    return " ".join(filter(None, [dataset.descriptions[index - 1], dataset.units[index - 1], *told]))
