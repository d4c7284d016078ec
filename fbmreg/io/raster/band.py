"""One band of a raster as an `Image` to match."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from rasterio.enums import ColorInterp

from fbmreg.geometry.image import ArrayImage
from fbmreg.geometry.pixels import Box
from fbmreg.io.raster.datasets import Raster, equal_to
from fbmreg.io.raster.values.band_sample import BandSample
from fbmreg.io.raster.values.fill import suspects
from fbmreg.io.raster.values.kinds import ANY_RADAR, recognise
from fbmreg.sensor.speckle import Logarithm

_LUMINANCE = (0.299, 0.587, 0.114)
# The kernels work in float32. Values are brought to a spread of about `_SPREAD` if theirs, or their level, is extreme.
_SPREADS, _MOST_LEVEL, _SPREAD = (1e-4, 1e7), 1e4, 256
_WILD = 1e12  # in spreads
_MOST_HELD_PIXELS = 4_000_000  # a band this small is read whole sooner than in a thousand windows


@dataclass(frozen=True)
class Reading:
    """How a band's stored values become those that are matched."""

    fill: tuple[float, ...]
    greys: np.ndarray | None = None  # of a colour table
    offset: float = 0.0
    gain: float = 1.0  # what is read is (value − offset) × gain
    wild: float = 1e30  # and is missing beyond this
    kind: str = "plain"
    logarithm: Logarithm | None = None  # of radar's power or amplitude, in place of the offset and gain
    if_radar: Logarithm | None = None  # to try on what is read, where that may be radar

    @classmethod
    def of(cls, raster: Raster, index: int, nodata: float | None, kind: str = "auto") -> Reading:
        sample = BandSample.of(raster, index)
        fill = suspects(sample) if nodata is None else (nodata,)
        if raster.dataset.colorinterp[index - 1] == ColorInterp.palette:
            return cls(fill, _greys(raster, index))
        values = sample.values[~np.isin(sample.values, fill)]
        may_be_radar = False
        if kind in ("auto", ANY_RADAR):
            windows = [np.where(np.isin(each, fill), np.nan, each) for each in sample.windows.values()]
            kind, may_be_radar = recognise(raster, index, windows, kind == ANY_RADAR)
        if kind == "radar" and values.size:
            return cls(fill, kind=kind, logarithm=Logarithm.of(values))
        low, level, high = np.quantile(values, [0.1, 0.5, 0.9], method="nearest") if values.size else (0, 0, 0)
        if not 0 < (spread := float(high) - float(low)) < math.inf:
            return cls(fill, kind=kind)
        offset = float(level) if abs(level) > _MOST_LEVEL * spread else 0.0
        gain = 1.0 if _SPREADS[0] < spread < _SPREADS[1] else _SPREAD / spread
        if_radar = Logarithm.of((values.astype(float) - offset) * gain) if may_be_radar else None
        return cls(fill, None, offset, gain, _WILD * spread * gain, kind, if_radar=if_radar)


@dataclass(frozen=True)
class Band:
    raster: Raster
    index: int
    reading: Reading
    may_be_held: bool = True  # whether enough of it will be read to make that worth while

    @classmethod
    def for_matching(cls, raster: Raster, index: int, nodata: float | None, kind: str = "auto") -> Band:
        return cls(raster, index, Reading.of(raster, index, nodata, kind))

    @property
    def box(self) -> Box:
        return self.raster.grid.box

    def thinned_validity(self) -> np.ndarray:
        """Whether evenly spread pixels of the raster's `part` hold data."""
        part = self.raster.part
        if part.area <= _MOST_HELD_PIXELS:
            return np.isfinite(self.read(part))
        values = self.raster.thinned(self.index)
        return np.isfinite(values) & ~equal_to(values, self.reading.fill)

    def read(self, box: Box) -> np.ndarray:
        is_held = self.may_be_held and self.box.area <= _MOST_HELD_PIXELS
        return self._held.read(box) if is_held else self._from_file(box)

    @cached_property
    def _held(self) -> ArrayImage:
        return ArrayImage(self._from_file(self.box))

    def _from_file(self, box: Box) -> np.ndarray:
        return self.read_bands([self.index], box)[0]

    def read_bands(self, indices: Sequence[int], box: Box) -> np.ndarray:
        """(bands, rows, cols): any bands of its raster, each read as this one is."""
        result, inside = np.empty((len(indices), *box.shape), np.float32), box.within(self.raster.part)
        if inside != box:
            result.fill(np.nan)
        if inside.area:
            values, valid = self.raster.read(indices, inside, self.reading.fill)
            for at, index in enumerate(indices):
                if (tags := self.raster.tags[index - 1]) != self.raster.tags[self.index - 1]:
                    valid[at] &= ~equal_to(values[at], tags)
            self._convert(values, valid, result[:, *inside.slices_in(box)])
        return result

    def thinned(self, box: Box, shape: tuple[int, int]) -> np.ndarray:
        """Evenly spread pixels of a box inside the raster, from its overviews if it has any."""
        values, result = self.raster.thinned(self.index, box, shape), np.empty(shape, np.float32)
        self._convert(values, ~equal_to(values, self.reading.fill), result)
        return result

    def _convert(self, values: np.ndarray, valid: np.ndarray, result: np.ndarray) -> None:
        reading = self.reading
        if reading.greys is not None:
            values = reading.greys.take(values.astype(np.intp, casting="unsafe"), mode="clip")
        elif reading.logarithm:
            values = reading.logarithm(values)
        elif reading.offset or reading.gain != 1:
            with np.errstate(over="ignore", invalid="ignore"):
                values = (values.astype(float) - reading.offset) * reading.gain
        if values.dtype.kind == "f":
            valid &= np.abs(values) < reading.wild
        with np.errstate(over="ignore", invalid="ignore"):  # a masked copy takes three times as long
            np.copyto(result, values, "unsafe")
        if not valid.all():
            np.copyto(result, np.nan, where=~valid)


def _greys(raster: Raster, index: int) -> np.ndarray | None:
    try:
        colours = np.array(list(raster.dataset.colormap(index).values()))
    except ValueError:  # the table is missing
        return None
    return np.where(colours[:, 3] > 0, colours[:, :3] @ _LUMINANCE, np.nan)
