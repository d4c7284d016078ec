"""Choosing the two bands to match."""

import math
from functools import cache, partial
from itertools import product

import numpy as np

from fbmreg.errors import InputError
from fbmreg.io.products.product import BandInfo
from fbmreg.io.products.sources import Source
from fbmreg.io.raster.kinds import POLARISATIONS
from fbmreg.records.settings import Settings
from fbmreg.sensor.contrast import shows_ground

_BLANK, _NOISE, _GROUND = range(3)
_RED_NM = 655  # sharp, little haze, and on every sensor
_NEAR_INFRARED_NM = 860  # where water is dark and fields differ, as they do to radar
_MOST_MISS = 0.12  # of the wavelength that was asked for


def choose_bands(reference: Source, moving: Source, settings: Settings) -> tuple[BandInfo, BandInfo]:
    """The bands that were asked for; otherwise a pair that shows the ground, and is alike and near red.

    Raises:
        InputError: A band that was asked for is not there.
    """
    theirs = _candidates(reference, settings.ref_bidx, settings.ref_wavelength, "--ref-")
    ours = _candidates(moving, settings.bidx, settings.wavelength, "--")
    # Two files with as many bands most likely have the same ones, in the same order.
    are_alike = len(theirs) == len(ours)
    pairs = list(product(theirs, ours))
    pairs.sort(key=lambda pair: (_cost(pair), are_alike and pair[0].number != pair[1].number))
    first, second = (cache(partial(_content, *each)) for each in ((reference, len(theirs)), (moving, len(ours))))
    ranked = product((_GROUND, _NOISE), pairs)
    usable = (pair for least, pair in ranked if first(pair[0]) >= least and second(pair[1]) >= least)
    return next(usable, pairs[0])


def _content(source: Source, choices: int, band: BandInfo) -> int:
    """What a band shows. The only choice is not looked at."""
    if choices == 1:
        return _GROUND
    with source.open_band(band.number) as (raster, index):
        if raster.is_blank(index):
            return _BLANK
        read = raster.windows(index)
        windows = [np.where(valid & (values != 0), values.astype(float), np.nan) for values, valid in read]
    return _GROUND if shows_ground(windows) else _NOISE


def _cost(pair: tuple[BandInfo, BandInfo]) -> float:
    """Zero without wavelengths or polarisations, which leaves the files' own order."""
    if ranks := [POLARISATIONS.index(band.name) for band in pair if band.name in POLARISATIONS]:
        misses = (abs(math.log((band.wavelength_nm or _NEAR_INFRARED_NM) / _NEAR_INFRARED_NM)) for band in pair)
        return sum(ranks) + 10 * (ranks[0] != ranks[-1]) + sum(misses)
    known = [band.wavelength_nm for band in pair if band.wavelength_nm]
    return sum(abs(nm - _RED_NM) / 20 for nm in known) + (abs(known[0] - known[-1]) if known else 0)


def _candidates(source: Source, number: int | None, wavelength_nm: float | None, prefix: str) -> list[BandInfo]:
    if number is not None:
        return [_by_number(source, number, prefix)]
    filled = [band for band in source.bands.values() if band.use != "empty"]
    if not filled:
        raise InputError(
            f"{source.path}: has only uncalibrated Hyperion bands, which are empty; use 8 to 57 or 77 to 224"
        )
    if wavelength_nm is not None:
        return [_by_wavelength(source, filled, wavelength_nm, prefix)]
    return [band for band in filled if band.use == "good"] or filled


def _by_number(source: Source, number: int, prefix: str) -> BandInfo:
    if source.product and source.product.named_band == number:  # a band file answers to its own number too
        number = 1
    if number not in source.bands:
        there = list(source.bands)
        choice = f"from {there[0]} to {there[-1]}" if len(there) > 12 else "as " + " or ".join(map(str, there))
        raise InputError(f"{source.path}: has no band {number}; give {prefix}bidx {choice}")
    if source.bands[number].use == "empty":
        raise InputError(
            f"{source.path}: band {source.bands[number].name} is uncalibrated and empty; use 8 to 57 or 77 to 224"
        )
    return source.bands[number]


def _by_wavelength(source: Source, bands: list[BandInfo], wanted_nm: float, prefix: str) -> BandInfo:
    misses = {band: abs(band.wavelength_nm - wanted_nm) for band in bands if band.wavelength_nm}
    if not misses:
        raise InputError(f"{source.path}: does not say its bands' wavelengths; give {prefix}bidx instead")
    # A panchromatic band's middle says little, so a narrow band that is near enough comes first.
    near = [band for band, miss in misses.items() if miss <= _MOST_MISS * wanted_nm]
    if not near:
        nearest = min(misses, key=misses.__getitem__)
        raise InputError(
            f"{source.path}: has no band near {wanted_nm:g} nm; the nearest is at {nearest.wavelength_nm:g} nm"
        )
    return min(near, key=lambda band: (band.use != "good" and misses[band] > 6, misses[band]))
