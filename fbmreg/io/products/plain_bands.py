"""What a raster says of its own bands, in their tags and names and in an ENVI header."""

import re
from collections.abc import Mapping
from dataclasses import replace

from fbmreg.io.products.band_names import by_names
from fbmreg.io.raster.band_info import BandInfo, nanometres, number_in
from fbmreg.io.raster.datasets import Raster
from fbmreg.io.raster.values.kinds import polarisation

_MIDDLES = ("wavelength", "center_wavelength", "central_wavelength", "centre_wavelength", "central_wavelength_um")
_WIDTHS = ("fwhm", "full_width_half_max", "fwhm_um")
_LISTS = ("wavelength", "fwhm", "bbl", "data_gain_values", "data_offset_values")


def bands_of(raster: Raster) -> dict[int, BandInfo]:
    """By their indices."""
    dataset = raster.dataset
    header = {key.lower(): value for key, value in dataset.tags(ns="ENVI").items()}
    bands = []
    for index, listed in enumerate(of_each_band(header, dataset.count), 1):
        every = dataset.tags(index) | dataset.tags(index, "IMAGERY")
        tags = listed | {key.lower().removeprefix("eo:"): value for key, value in every.items()}
        band = from_tags(index, polarisation(raster, index) or str(index), tags)
        bands.append(replace(band, use="poor") if index == raster.alpha else band)
    names = [dataset.tags(index).get("common_name") or name or "" for index, name in enumerate(dataset.descriptions, 1)]
    if len(bands) > 1:  # a file's only band has nothing to be chosen from
        bands = [
            replace(band, name=name) if band.name.isdecimal() and 0 < len(name) <= 24 else band
            for band, name in zip(by_names(bands, names), names, strict=True)
        ]
    return dict(enumerate(bands, 1))


def read_envi_header(text: str) -> dict[str, str]:
    """Under GDAL's names for its keys."""
    pairs = re.findall(r"^([^=\n;]+)=[ \t]*(\{[^}]*\}|.*)", text, re.MULTILINE)
    return {"_".join(key.lower().split()): value.strip() for key, value in pairs}


def of_each_band(header: Mapping[str, str], count: int) -> list[dict[str, str]]:
    """What an ENVI header says of each band. A list of another length says nothing."""
    lists = {key: re.findall(r"[^{},\s]+", header[key]) for key in _LISTS if key in header}
    shared = {key: header[key] for key in ("reflectance_scale_factor", "data_ignore_value") if key in header}
    return [shared | {key: each[k] for key, each in lists.items() if len(each) == count} for k in range(count)]


def from_tags(index: int, name: str, tags: Mapping[str, str]) -> BandInfo:
    """The tags' names are in lower case."""
    middle = next((tags[key] for key in _MIDDLES if nanometres(tags.get(key))), None)
    width = next((nanometres(tags[key], 0 if key.endswith("_um") else middle) for key in _WIDTHS if key in tags), None)
    divisor = number_in(tags.get("reflectance_scale_factor"))
    return BandInfo(
        index,
        name,
        nanometres(middle),
        "bad" if number_in(tags.get("bbl")) == 0 else "good",
        fwhm_nm=width,
        scale=number_in(tags.get("data_gain_values")) or (1 / divisor if divisor else None),
        offset=number_in(tags.get("data_offset_values")) or 0.0,
        fill=number_in(tags.get("data_ignore_value")),
        index=index,
    )
