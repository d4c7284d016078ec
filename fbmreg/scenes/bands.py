"""Choosing the two bands to match."""

from __future__ import annotations

from fbmreg.errors import InputError
from fbmreg.io.products.product import BandInfo
from fbmreg.io.products.sources import Source
from fbmreg.records.settings import Settings

_RED_NM = 655  # sharp, little haze, and on every sensor
_MOST_MISS = 0.12  # of the wavelength that was asked for


def choose_bands(reference: Source, moving: Source, settings: Settings) -> tuple[BandInfo, BandInfo]:
    """Those asked for; otherwise a pair near each other in wavelength, and near red, with something in them."""
    theirs = _candidates(reference, settings.ref_bidx, settings.ref_wavelength, "--ref-")
    ours = _candidates(moving, settings.bidx, settings.wavelength, "--")
    pairs = sorted(((first, second) for first in theirs for second in ours), key=_cost)
    blank: dict[tuple[str, int], bool] = {}

    def usable(source: Source, band: BandInfo, choices: list[BandInfo]) -> bool:
        if len(choices) > 1 and (source.path, band.number) not in blank:
            blank[source.path, band.number] = source.is_blank(band.number)
        return not blank.get((source.path, band.number))

    return next(
        (pair for pair in pairs if usable(reference, pair[0], theirs) and usable(moving, pair[1], ours)), pairs[0]
    )


def _cost(pair: tuple[BandInfo, BandInfo]) -> float:
    """Zero without wavelengths, which leaves the files' own order."""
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
