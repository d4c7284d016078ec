"""Reading a raster at any positions, with its fill, classes and alpha each treated as they must be."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from rasterio.enums import ColorInterp

from fbmreg.errors import InputError
from fbmreg.geometry import resampling
from fbmreg.geometry.pixels import Box, Transform
from fbmreg.io.raster.band_sample import BandSample
from fbmreg.io.raster.datasets import Raster, equal_to, fits
from fbmreg.io.raster.fill import Fill, has_unlike_tags, shared_nodata
from fbmreg.io.raster.flags import holds_flags, is_named_as_flags

# A larger stack is taken to be all of one kind, but for its last band and any that is named as flags.
_MOST_MIXED_BANDS = 24
_TOGETHER = 4  # bands, whose floats then stay in the processor's cache


@dataclass(frozen=True)
class Resampler:
    source: Raster
    method: str
    fill: Fill
    classes: frozenset[int]  # bands that take the nearest value whatever the method
    own_fills: Mapping[int, Fill] = field(default_factory=dict)  # where the bands differ in that

    @classmethod
    def of(cls, source: Raster, method: str | None, nodata: float | None) -> Resampler:
        dataset, dtype = source.dataset, np.dtype(source.dataset.dtypes[0])
        if len(set(dataset.dtypes)) > 1:
            raise InputError(
                f"{source.path}: its bands differ in type, which a GeoTIFF cannot hold; apply to each alone"
            )
        if nodata is not None and not math.isnan(nodata) and not fits(nodata, dtype):
            raise InputError(f"{source.path}: its type {dtype} cannot hold the nodata value {nodata:g}; give another")
        bands = [band for band in dataset.indexes if band != source.alpha]
        is_unlike = nodata is None and has_unlike_tags(source)
        if len(bands) > _MOST_MIXED_BANDS and not is_unlike:
            first = next((band for band in bands if not source.is_blank(band)), 1)
            bands = sorted({first, bands[-1], *(band for band in bands if is_named_as_flags(source, band))})
        classes, flags, own_fills, measured = set(), set(), {}, None
        for band in bands:
            sample = BandSample.of(source, band)
            if holds_flags(sample):
                flags.add(band)
            elif dataset.colorinterp[band - 1] == ColorInterp.palette or sample.holds_classes():
                classes.add(band)
            else:
                measured = measured or sample
            if is_unlike:
                own_fills[band] = Fill.of(sample, None, band in classes | flags)
        fill = Fill(shared_nodata(source)) if is_unlike else Fill.of(measured or sample, nodata, measured is None)
        if method is None or not (measured or classes):
            method, flags = "cubic" if measured else "nearest", flags | classes
        return cls(source, method, fill, frozenset(flags), own_fills)

    def at(
        self, positions: np.ndarray, bands: Sequence[int], stretch: float, offsets: Sequence[Transform] = ()
    ) -> tuple[np.ndarray, np.ndarray]:
        """Values with the output's nodata in place, and where they are valid. The bands are read together.

        `offsets`, if given, hold for each of the raster's bands a transform from the positions to its own.
        """
        source, box = self.source, Box.around(positions)
        is_anywhere = box != Box(0, 0, 0, 0)
        if offsets and box.area:
            box = Box.around(np.stack([offsets[band - 1](box.lattice(5)) for band in bands], 1))
        box = box.grown(math.ceil(resampling.margin(self.method, stretch)) + 1).within(source.grid.box)
        values = np.zeros((len(bands), *positions.shape[1:]), source.dataset.dtypes[0])
        valid, together = np.zeros(values.shape, bool), 1 if offsets else _TOGETHER
        if box.area and is_anywhere:
            theirs, known = source.read(bands, box)
            for first in range(0, len(bands), together):
                some = slice(first, first + together)
                own = offsets[bands[first] - 1](positions) if offsets else positions
                values[some], valid[some] = self._resample(theirs[some], known[some], box, own, bands[some], stretch)
        for index, band in enumerate(bands):
            resampling.mark_missing(values[index], valid[index], None if band == source.alpha else self.fill.nodata)
        return values, valid

    def _resample(
        self, values: np.ndarray, valid: np.ndarray, box: Box, at: np.ndarray, bands: Sequence[int], stretch: float
    ) -> tuple[np.ndarray, np.ndarray]:
        resample = partial(resampling.resample, values, indices=at[::-1], first=(box.top + 0.5, box.left + 0.5))
        fills = [self.own_fills.get(band, self.fill) for band in bands]
        for index, (band, fill) in enumerate(zip(bands, fills, strict=True)):
            if band != self.source.alpha:
                tag = self.source.tags[band - 1] if fill.tagged else ()
                valid[index] &= ~equal_to(values[index], (*fill.missing, *tag))
        if self.method == "nearest":
            return resample(valid, method="nearest")
        unmixed = valid & [equal_to(each, fill.apart) for each, fill in zip(values, fills, strict=True)]
        are_classes = [band in self.classes for band in bands]
        unmixed[are_classes] = valid[are_classes]
        result, found = resample(valid & ~unmixed, method=self.method, stretch=stretch)
        if unmixed.any():
            nearest, kept = resample(unmixed, method="nearest")
            np.copyto(result, nearest, where=kept)
            found |= kept
        return result, found
