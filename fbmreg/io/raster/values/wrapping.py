"""Values that wrap round, such as phase and aspect. A mean across their jump would point the opposite way."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fbmreg.io.raster.values.band_sample import BandSample, neighbours
from fbmreg.io.raster.values.kinds import about_band
from fbmreg.redaction import base_name

_NAME = re.compile(r"(?<![a-z])(phase|wrapped|aspect|azimuth|direction|bearing|hue|radians?|degrees?)(?![a-z])", re.I)
_TURNS = (2 * math.pi, 360.0)
_NEARLY = 0.02  # of a turn, by which a sample's range may miss it
_SECTORS = 8
_AS_OFTEN = 4  # the factor by which the counts of crossings may differ
_LEAST_CROSSINGS = 8


def is_named_as_angle(sample: BandSample) -> bool:
    name = base_name(sample.raster.path) if sample.raster.dataset.count == 1 else ""
    return bool(_NAME.search(f"{about_band(sample.raster, sample.band)} {name}"))


@dataclass(frozen=True)
class Wrap:
    """Stored values from `low` to `low + period`, of which the two ends are the same."""

    low: float
    period: float

    @classmethod
    def of(cls, sample: BandSample, fill: Sequence[float]) -> Wrap | None:
        """None unless the band is named as an angle, or passes from one end of its range to the other.

        An angle does that about as often as it crosses any other value, and a picture hardly ever does. Values in
        `fill` are left out.
        """
        values = sample.values[~np.isin(sample.values, fill)]
        if not values.size or not 0 < (span := float(values.max()) - (low := float(values.min()))) < 1e30:
            return None
        dataset = sample.raster.dataset
        is_named = is_named_as_angle(sample)
        for turn in (each / abs(dataset.scales[sample.band - 1] or 1) for each in _TURNS):
            found = cls(-turn / 2 if low < -_NEARLY * turn else 0.0, turn)
            if span < (1 + _NEARLY) * turn and found.holds(values).mean() > 0.5:
                if is_named:
                    return found
                counts = found._crossings(sample, fill)
                if span > (1 - _NEARLY) * turn and counts[0, -1] > max(counts[0, 1], counts[-1, -2]) / _AS_OFTEN:
                    return found
        # An angle in other units, such as a byte for a whole turn, needs more evidence than its ends.
        found = cls(low, span + (np.dtype(dataset.dtypes[sample.band - 1]).kind != "f"))
        counts = found._crossings(sample, fill)
        borders = [counts[sector, sector - 1] for sector in range(_SECTORS)]
        is_even = min(borders) > max(max(borders) / _AS_OFTEN, _LEAST_CROSSINGS)
        return found if is_even and counts[0, -1] > 1.5 * counts[0, _SECTORS // 2] else None  # which noise does not

    def holds(self, values: np.ndarray) -> np.ndarray:
        """Any other value is a mark, such as the −1 of flat ground, or shows that the band is unwrapped there."""
        rounding = 1e-4 * self.period
        return (values >= self.low - rounding) & (values <= self.low + self.period + rounding)

    def is_crossed(self, values: np.ndarray, valid: np.ndarray) -> bool:
        """Whether a window (rows, cols) has a jump. A slope is in degrees too, and must never come out as 359."""
        known = np.where(valid, values.astype(float), np.nan)
        return any((np.abs(np.diff(known, axis=axis)) > self.period / 2).any() for axis in range(2))

    def on_circle(self, values: np.ndarray) -> np.ndarray:
        """Their cosines and sines, along a new first axis. Those can be interpolated."""
        angles = (values.astype(float) - self.low) * (2 * math.pi / self.period)
        return np.array([np.cos(angles), np.sin(angles)])

    def from_circle(self, circle: np.ndarray, dtype: np.dtype) -> np.ndarray:
        """The inverse of `on_circle`, in the stored type."""
        turned = np.arctan2(circle[1], circle[0]) / (2 * math.pi) % 1 * self.period
        if dtype.kind == "f":
            return (self.low + turned).astype(dtype)
        whole = np.rint(self.low + turned)
        whole = np.where(whole >= self.low + self.period, np.ceil(self.low), whole)
        return whole.clip(np.iinfo(dtype).min, np.iinfo(dtype).max).astype(dtype)

    def _crossings(self, sample: BandSample, fill: Sequence[float]) -> np.ndarray:
        """(sectors, sectors): how often neighbouring pixels lie in each two sectors of the turn, in either order."""
        pairs = np.concatenate(neighbours(list(sample.windows.values())), 1)
        pairs = pairs[:, (self.holds(pairs) & ~np.isin(pairs, fill)).all(0)]
        first, second = ((pairs - self.low) * (_SECTORS / self.period)).astype(int).clip(0, _SECTORS - 1)
        counts = np.bincount(first * _SECTORS + second, minlength=_SECTORS**2).reshape(_SECTORS, _SECTORS)
        return counts + counts.T
