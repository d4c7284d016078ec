"""Reading a raster at any positions, with its fill, classes, angles and alpha each treated as they must be."""

from __future__ import annotations

import logging
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby
from typing import Literal, NamedTuple

import numpy as np
from rasterio.enums import ColorInterp

from fbmreg.errors import InputError
from fbmreg.geometry.pixels import Box, Transform
from fbmreg.geometry.warping import resampling
from fbmreg.io.raster.datasets import Raster, equal_to, fits
from fbmreg.io.raster.values.band_sample import BandSample
from fbmreg.io.raster.values.classes import holds_classes
from fbmreg.io.raster.values.collar import Collar
from fbmreg.io.raster.values.fill import Fill, has_unlike_tags, shared_nodata, tag_of
from fbmreg.io.raster.values.flags import holds_flags, is_named_as_flags
from fbmreg.io.raster.values.wrapping import Wrap, is_named_as_angle
from fbmreg.records.text import printable

_log = logging.getLogger(__name__)

_MOST_SAMPLED_BANDS = 24  # of a larger stack, only the first and the last band are looked at closely
_TOGETHER = 4  # bands, whose floats then stay in the processor's cache


@dataclass(frozen=True)
class _Values:
    """What one band holds, as far as that decides how it is resampled."""

    fill: Fill
    kind: Literal["measured", "classes", "flags"] = "measured"
    wrap: Wrap | None = None

    @classmethod
    def of(cls, sample: BandSample, nodata: float | None, is_heights: bool, like: Fill | None = None) -> _Values:
        """`like` is the fill of a measured band of the same stack, for a sample that is too small to show its own."""
        kind: Literal["measured", "classes", "flags"] = "measured"
        if holds_flags(sample):
            kind = "flags"
        elif sample.raster.dataset.colorinterp[sample.band - 1] == ColorInterp.palette or holds_classes(sample):
            kind = "classes"
        fill = (like or Fill.of(sample, kind != "measured", is_heights)) if nodata is None else Fill((nodata,))
        if kind != "measured":
            return cls(fill, kind)
        # At its jump, an angle ends as abruptly as fill does. So there, fill must also fill corners, or lie far off.
        there = [each for each in fill.apart if each in sample.values]
        angles = {each for each in there if each not in sample.corners and not sample.stays_clear_of(each)}
        apart = tuple(each for each in fill.apart if each not in angles)
        if wrap := Wrap.of(sample, (*fill.missing, *apart)):
            fill = Fill(fill.missing, apart, None if fill.guess in angles else fill.guess)
        return cls(fill, kind, wrap)


class Resampled(NamedTuple):
    """Some bands in a window of the output.

    Attributes:
        values: (bands, rows, cols), with the output's nodata in place.
        is_filled: (rows, cols): where a mask band would show data.
        has_data: Whether any band has any.
        has_valid_nodata: Whether valid pixels hold the value that was guessed to be nodata.
    """

    values: np.ndarray
    is_filled: np.ndarray
    has_data: bool
    has_valid_nodata: bool


@dataclass(frozen=True)
class Resampler:
    """A raster, and how each of its bands is to be read between its pixels.

    Attributes:
        source: The open raster.
        method: The kernel.
        nodata: The output's value for missing pixels. None if it needs a mask band instead.
        bands: What each holds, but for alpha.
        nearest: The bands that take the nearest value whatever the method.
        collar: Its fill, if that was guessed.
        is_nodata_guessed: Whether `nodata` is the collar's value. Valid pixels may then hold it too, and keep it.
    """

    source: Raster
    method: str
    nodata: float | None
    bands: Mapping[int, _Values]
    nearest: frozenset[int]
    collar: Collar | None = None
    is_nodata_guessed: bool = False

    @classmethod
    def of(cls, source: Raster, method: str | None, nodata: float | None, is_heights: bool = False) -> Resampler:
        """`nodata` is the user's word on the fill, and `is_heights` on what the values are."""
        dataset, dtype = source.dataset, np.dtype(source.dataset.dtypes[0])
        if len(set(dataset.dtypes)) > 1:
            raise InputError(
                f"{source.path}: its bands differ in type, which a GeoTIFF cannot hold; apply to each alone"
            )
        if nodata is not None and not math.isnan(nodata) and not fits(nodata, dtype):
            raise InputError(f"{source.path}: its type {dtype} cannot hold the nodata value {nodata:g}; give another")
        bands, collar = _survey(source, nodata, is_heights)
        kinds = {each.kind for each in bands.values()}
        unmixed = {"flags"} if method else {"flags", "classes"}
        method = "nearest" if kinds <= unmixed else method or "cubic"
        nearest = frozenset(band for band, each in bands.items() if each.kind in unmixed)
        if nodata is not None:
            return cls(source, method, nodata if fits(nodata, dtype) else None, bands, nearest)
        if has_unlike_tags(source):
            return cls(source, method, shared_nodata(source), bands, nearest, collar)
        tag = tag_of(source, next(iter(bands)))
        sentinels = [value for each in bands.values() for value in each.fill.missing if str(value) != str(tag)]
        guesses = sentinels + ([collar.value] if collar else [])
        if tag is not None and guesses:
            message = "%s: its nodata tag is %g, but %g looks like its fill, and is taken as such; --nodata overrides"
            _log.warning(message, printable(source.path), tag, guesses[0])
        choices = [tag, *sentinels, math.nan if dtype.kind == "f" else None]
        sure = next((each for each in choices if each is not None), None)
        if sure is None and collar:
            return cls(source, method, collar.value, bands, nearest, collar, is_nodata_guessed=True)
        return cls(source, method, sure, bands, nearest, collar)

    def at(
        self, positions: np.ndarray, bands: Sequence[int], stretch: float, offsets: Sequence[Transform] = ()
    ) -> Resampled:
        """These bands at positions (2, rows, cols). They are read together.

        `offsets`, if given, hold for each of the raster's bands a transform from the positions to its own.
        """
        source, box = self.source, Box.around(positions)
        is_anywhere = box != Box(0, 0, 0, 0)
        if offsets and box.area:
            distinct = {id(each := offsets[band - 1]): each for band in bands}.values()
            box = Box.around(np.stack([offset(box.lattice(33)) for offset in distinct], 1))
        box = box.grown(math.ceil(resampling.margin(self.method, stretch)) + 1).within(source.grid.box)
        values = np.zeros((len(bands), *positions.shape[1:]), source.dataset.dtypes[0])
        valid = np.zeros(values.shape, bool)
        has_valid_nodata = False
        if box.area and is_anywhere:
            theirs, known = source.read(bands, box)
            if self.collar:
                are_data = [band in self.bands for band in bands]
                known[are_data] &= ~self.collar.within(box, bands, theirs)
                has_valid_nodata = self.is_nodata_guessed and bool((known & (theirs == self.nodata))[are_data].any())
            for own, some in _runs(positions, bands, offsets):
                values[some], valid[some] = self._resample(theirs[some], known[some], box, own, bands[some], stretch)
        for index, band in enumerate(bands):
            if has_valid_nodata and band in self.bands:
                values[index][~valid[index]] = self.nodata
            else:
                resampling.mark_missing(values[index], valid[index], self.nodata if band in self.bands else None)
        is_filled = np.asarray(valid.all(0)) if offsets else valid[0].copy()
        return Resampled(values, is_filled, bool(valid.any()), has_valid_nodata)

    def _resample(
        self, values: np.ndarray, valid: np.ndarray, box: Box, at: np.ndarray, bands: Sequence[int], stretch: float
    ) -> tuple[np.ndarray, np.ndarray]:
        resample = partial(resampling.resample, indices=at[::-1], first=(box.top + 0.5, box.left + 0.5))
        held = [self.bands.get(band, _Values(Fill())) for band in bands]
        for index, each in enumerate(held):
            valid[index] &= ~equal_to(values[index], each.fill.missing)
        if self.method == "nearest":
            return resample(values, valid, method="nearest")
        unmixed = valid.copy()
        for index, (band, each) in enumerate(zip(bands, held, strict=True)):
            if band not in self.nearest:
                is_apart = equal_to(values[index], each.fill.apart)
                unmixed[index] &= is_apart | ~each.wrap.holds(values[index]) if each.wrap else is_apart
        mixed = valid & ~unmixed
        result, found = resample(values, mixed, method=self.method, stretch=stretch)
        for index, each in enumerate(held):
            if each.wrap and each.wrap.is_crossed(values[index], mixed[index]):
                circle = each.wrap.on_circle(np.where(mixed[index], values[index], 0))
                circle = resample(circle, mixed[[index, index]], method=self.method, stretch=stretch)[0]
                result[index] = each.wrap.from_circle(circle, values.dtype)
        if unmixed.any():
            nearest, kept = resample(values, unmixed, method="nearest")
            np.copyto(result, nearest, where=kept)
            found |= kept
        return result, found


def _runs(
    positions: np.ndarray, bands: Sequence[int], offsets: Sequence[Transform]
) -> Iterator[tuple[np.ndarray, slice]]:
    """A few neighbouring bands at a time, with the positions that they share."""
    for _, run in groupby(range(len(bands)), lambda at: offsets and id(offsets[bands[at] - 1])):
        start, *rest = run
        own, end = offsets[bands[start] - 1](positions) if offsets else positions, start + len(rest) + 1
        yield from ((own, slice(first, min(first + _TOGETHER, end))) for first in range(start, end, _TOGETHER))


def _survey(source: Raster, nodata: float | None, is_heights: bool) -> tuple[dict[int, _Values], Collar | None]:
    """What each band but alpha holds, and where the fill lies if one of them suggests a value for it."""
    every = [band for band in source.dataset.indexes if band != source.alpha]
    closely, has_unlike = every, has_unlike_tags(source)
    if len(every) > _MOST_SAMPLED_BANDS and not has_unlike:
        closely = sorted({next((band for band in every if not source.is_blank(band)), every[0]), every[-1]})
    samples = [BandSample.of(source, band) for band in closely]
    bands = {sample.band: _Values.of(sample, nodata, is_heights) for sample in samples}
    usual = next((each.fill for each in bands.values() if each.kind == "measured"), bands[closely[0]].fill)
    others = [band for band in every if band not in bands]
    # What has a wavelength was measured, which spares a spectrometer's cube the look at every band.
    bands |= {band: _Values(usual) for band in others if (info := source.described.get(band)) and info.wavelength_nm}
    for sample in BandSample.of_each(source, [band for band in others if band not in bands]):
        is_named = is_named_as_angle(sample) or is_named_as_flags(source, sample.band)
        is_usual = sample.is_constant or (sample.is_plainly_a_picture and not is_named)
        bands[sample.band] = _Values(usual) if is_usual else _Values.of(sample, nodata, is_heights, usual)
    sentinels = {value for each in bands.values() for value in each.fill.missing}
    for band, each in bands.items():  # a band's own sample may have missed the sentinel that another shows
        shared = sentinels.intersection(each.fill.apart) if not has_unlike else ()
        bands[band] = replace(each, fill=replace(each.fill, missing=tuple({*each.fill.missing, *shared})))
    guess = next((each.fill.guess for each in bands.values() if each.fill.guess is not None), None)
    if guess is None:
        return bands, None
    return bands, Collar(source, guess, every, not any(sample.stays_clear_of(guess) for sample in samples))
