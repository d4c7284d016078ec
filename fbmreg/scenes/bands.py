"""Choosing the two bands that a pair is located by, and that any others are aligned with."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product

import numpy as np

from fbmreg.errors import InputError
from fbmreg.io.products.sources import Source
from fbmreg.io.raster.band_info import BandInfo
from fbmreg.io.raster.datasets import Raster, equal_to
from fbmreg.io.raster.values.fill import USUAL_FILL
from fbmreg.io.raster.values.kinds import POLARISATIONS
from fbmreg.records.settings import Settings
from fbmreg.sensor.contrast import shows_ground

_BLANK, _SPARSE, _NOISE, _GROUND = range(4)
_NEARLY_EMPTY = 0.5  # of the ground that another band covers
_COMPARED = 12  # bands
_RED_NM = 655  # sharp, little haze, and on every sensor
_NEAR_INFRARED_NM = 860  # where water is dark and fields differ, as they do to radar
_MOST_MISS = 0.12  # of the wavelength that was asked for


Leading = tuple[int | None, int | None]  # band numbers of the reference and of the moving image


def choose_bands(
    reference: Source, moving: Source, settings: Settings, leading: Leading = (None, None)
) -> tuple[BandInfo, BandInfo]:
    """The bands that are `leading` or were asked for; otherwise a pair that shows ground, is alike and near red.

    Raises:
        InputError: A band that was asked for is not there.
    """
    theirs = _candidates(reference, leading[0] or settings.ref_bidx, settings.ref_wavelength, "--ref-")
    ours = _candidates(moving, leading[1] or settings.bidx, settings.wavelength, "--")
    # Two files with as many bands most likely have the same ones, in the same order.
    are_alike = len(theirs) == len(ours)
    pairs = list(product(theirs, ours))
    pairs.sort(key=lambda pair: (_cost(pair), _are_named_apart(*pair), are_alike and pair[0].number != pair[1].number))
    first, second = _Content(reference, theirs), _Content(moving, ours)
    ranked = product((_GROUND, _NOISE, _SPARSE), pairs)
    usable = (pair for least, pair in ranked if first(pair[0]) >= least and second(pair[1]) >= least)
    return next(usable, pairs[0])


@dataclass
class _Content:
    """What each of an image's candidate bands shows. The only choice is not looked at."""

    source: Source
    choices: list[BandInfo]
    _known: dict[int, int] = field(default_factory=dict)

    def __call__(self, band: BandInfo) -> int:
        if band.number not in self._known:
            self._known[band.number] = _GROUND if len(self.choices) == 1 else self._of(band)
        return self._known[band.number]

    def _of(self, band: BandInfo) -> int:
        with self.source.open_band(band.number) as (raster, index):
            if raster.is_blank(index):
                return _BLANK
            windows = _windows(raster, index)
        # The files of a product all cover the same ground, and some may have to be fetched.
        if (
            (share := _share(windows)) < _NEARLY_EMPTY
            and self.source.has_one_file
            and share < _NEARLY_EMPTY * self._most
        ):
            return _SPARSE
        return _GROUND if shows_ground(windows) else _NOISE

    @cached_property
    def _most(self) -> float:
        """The largest share of the image that one of them covers."""
        some = self.choices[:: math.ceil(len(self.choices) / _COMPARED)]
        with self.source.open(some[0].number) as (raster, numbers):
            indices = [numbers.index(band.number) + 1 for band in some]
            return max((_share(_windows(raster, each)) for each in indices if not raster.is_blank(each)), default=0)


def _windows(raster: Raster, index: int) -> list[np.ndarray]:
    fill = (*USUAL_FILL, *raster.tags[index - 1])
    return [
        np.where(valid & ~equal_to(values, fill), values.astype(float), np.nan)
        for values, valid in raster.windows(index)
    ]


def _share(windows: list[np.ndarray]) -> float:
    return float(np.mean([np.isfinite(each).mean() for each in windows]))


def _are_named_apart(first: BandInfo, second: BandInfo) -> bool:
    return first.name.isdecimal() or first.name.lower() != second.name.lower()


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
    filled = [band for band in filled if band.use != "bad"] or filled
    if wavelength_nm is not None:
        return [_by_wavelength(source, filled, wavelength_nm, prefix)]
    return [band for band in filled if band.use == "good"] or filled


def _by_number(source: Source, number: int, prefix: str) -> BandInfo:
    if source.product and source.product.named_band == number:  # a band file answers to its own number too
        number = 1
    if number not in source.bands:
        there = sorted(source.bands)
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
