"""A sample of a band, from nine windows: the range of its values, and which of them look like nodata."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fbmreg.geometry.pixels import Box
from fbmreg.io.raster.datasets import Raster

_SIDE, _SMALL_SIDE = 192, 48  # of a window
_BANDS_AT_ONCE = 256
_MOST_PAIRS = 40_000  # of neighbours along each axis
_CORNER = 3  # pixels a side that a corner must have of one value
_CANDIDATES = 4
_SELDOM = 0.03
_ABRUPT = 2.0  # the step onto a nodata value, in steps between the next two pixels
_LEAST_STEPS, _MOST_STEPS = 8, 50_000


@dataclass(frozen=True)
class BandSample:
    """Windows at the corners, the middles of the edges and the centre, with NaN where pixels are masked."""

    raster: Raster
    band: int
    windows: dict[Box, np.ndarray]

    @classmethod
    def of(cls, raster: Raster, band: int) -> BandSample:
        """The raster keeps its latest, as the matched band is looked at again before it is resampled."""
        boxes, latest = _boxes(raster, _SIDE), raster.latest_sample
        if latest is None or (latest.band, list(latest.windows)) != (band, boxes):
            raster.latest_sample = latest = cls(raster, band, {box: _read(raster, band, box) for box in boxes})
        return latest

    @classmethod
    def of_each(cls, raster: Raster, bands: Sequence[int]) -> Iterator[BandSample]:
        """Smaller samples, for a large stack. Many bands are read at once, as the file may hold them together."""
        for first in range(0, len(bands), _BANDS_AT_ONCE):
            some = bands[first : first + _BANDS_AT_ONCE]
            read = {box: raster.read(some, box) for box in _boxes(raster, _SMALL_SIDE)}
            for at, band in enumerate(some):
                yield cls(raster, band, {box: _marked(values[at], valid[at]) for box, (values, valid) in read.items()})

    @cached_property
    def values(self) -> np.ndarray:
        return np.concatenate([window[np.isfinite(window)] for window in self.windows.values()])

    @property
    def is_constant(self) -> bool:
        return not self.values.size or self.values.min() == self.values.max()

    @property
    def is_plainly_a_picture(self) -> bool:
        """Whether its pixels seldom equal the next, and never jump by half its range. Classes, flags and angles do."""
        steps = np.abs(np.concatenate([np.diff(lines).ravel() for lines in self._lines()]))
        steps = steps[np.isfinite(steps)]
        return bool(steps.size and np.mean(steps == 0) < _SELDOM and steps.max() < np.ptp(self.values) / 2)

    @cached_property
    def corners(self) -> list[float]:
        """The values that fill two corners or more."""
        return sorted({value for value in self.corner_values if self.corner_values.count(value) > 1})

    @cached_property
    def corner_values(self) -> list[float]:
        """The value of each corner that is filled by one."""
        whole, found = self.raster.part, []
        for position in whole.lattice(2).reshape(2, -1).T:
            corner = Box.around(position, _CORNER).within(whole)
            box = next(box for box in self.windows if corner.within(box) == corner)
            if np.ptp(values := self.windows[box][corner.slices_in(box)]) == 0:
                found.append(float(values[0, 0]))
        return found

    @cached_property
    def inferred_nodata(self) -> list[float]:
        """Values that come in runs and end in an abrupt step, as fill does. Saturated cloud and calm water fade out."""
        runs = np.concatenate([lines[:, 1:][lines[:, 1:] == lines[:, :-1]] for lines in self._lines()])
        distinct, counts = np.unique(runs, return_counts=True)
        candidates = {*distinct[np.argsort(-counts)[:_CANDIDATES]], *distinct[:1], *distinct[-1:]}
        return sorted(float(value) for value in candidates | self._rims if self._ends_abruptly(value))

    def stays_clear_of(self, value: float) -> bool:
        """Whether it has other values, and none so near this one that the ground could have given this one too."""
        others = self.values[self.values != value]
        return bool(others.size and np.abs(others - value).min() > self._usual_step(value))

    def touches_border(self, value: float) -> bool:
        return any((lines[:, 0] == value).any() for lines in self._borders)

    @cached_property
    def _borders(self) -> list[np.ndarray]:
        """Where a window meets the raster's border: the lines of three pixels that run inwards from it."""
        return [
            lines[:, :3]
            for box, window in self.windows.items()
            for side, lines in enumerate((window, window.T, window[:, ::-1], window.T[:, ::-1]))
            if box[side] == self.raster.part[side]
        ]

    @cached_property
    def _rims(self) -> set[float]:
        """The values that fill most of such a stretch of the border."""
        middles = [np.sort(lines[:, 0])[len(lines) // 2] for lines in self._borders]
        sides = zip(middles, self._borders, strict=True)
        return {value for value, lines in sides if np.mean(lines[:, 0] == value) > 0.5}

    def _lines(self, *more: np.ndarray) -> list[np.ndarray]:
        return [lines for window in (*self.windows.values(), *more) for lines in (window, window.T)]

    def _ends_abruptly(self, value: float) -> bool:
        # A rim of one pixel is no run across the border, until it is repeated outwards.
        rims = [np.pad(lines, ((0, 0), (1, 0)), "edge") for lines in self._borders] if value in self._rims else []
        steps = _steps_from(value, self._lines() + rims)
        if steps.shape[1] < _LEAST_STEPS:
            steps = _steps_from(value, self._lines(*self._at_rim(value)))
        if steps.shape[1] < _LEAST_STEPS:
            return False
        return bool(np.median(steps[0]) > _ABRUPT * max(np.median(steps[1]), self._usual_step(value)))

    def _usual_step(self, apart_from: float) -> float:
        """Whole numbers, and pixels that were repeated, move in steps however gentle the slope."""
        with np.errstate(over="ignore"):
            steps = np.abs(np.diff(self.values[self.values != apart_from][:_MOST_STEPS]))
        return float(np.median(steps[steps > 0])) if steps.any() else 0.0

    def _at_rim(self, value: float) -> list[np.ndarray]:
        """A window on the edge of a value that fills whole windows, found by halving the way to one that lacks it."""
        shares = {box: np.mean(window == value) for box, window in self.windows.items()}
        full, empty = (pick(shares, key=shares.__getitem__) for pick in (max, min))
        if shares[full] < 0.5 or shares[empty] > 0.5:
            return []
        inside, outside = full.middle, empty.middle
        while np.abs(inside - outside).max() > _SIDE / 4:
            middle = (inside + outside) / 2
            if (_read(self.raster, self.band, Box.around(middle, 0.5).within(self.raster.part)) == value).all():
                inside = middle
            else:
                outside = middle
        return [_read(self.raster, self.band, Box.around(inside, _SIDE / 2).within(self.raster.part))]


def neighbours(windows: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Valid pixels and the next, (2, n): along evenly spread rows of the windows, and then along their columns."""
    stride = 1 + sum(window.size for window in windows) // _MOST_PAIRS
    found = []
    for lines in ([window[::stride] for window in windows], [window.T[::stride] for window in windows]):
        pairs = np.concatenate([[each[:, :-1].ravel(), each[:, 1:].ravel()] for each in lines], 1)
        found.append(pairs[:, np.isfinite(pairs).all(0)])
    return found


def _boxes(raster: Raster, side: int) -> list[Box]:
    across, down = _spans(*raster.part[::2], side), _spans(*raster.part[1::2], side)
    return [Box(left, top, right, bottom) for top, bottom in down for left, right in across]


def _spans(first: int, end: int, side: int) -> list[tuple[int, int]]:
    if end - first <= 3 * side:
        return [(first, end)]
    return [(start, start + side) for start in (first, (first + end - side) // 2, end - side)]


def _read(raster: Raster, band: int, box: Box) -> np.ndarray:
    (values,), (valid,) = raster.read([band], box)
    return _marked(values, valid)


def _marked(values: np.ndarray, valid: np.ndarray) -> np.ndarray:
    return np.where(valid, values.astype(float), np.nan)


def _steps_from(value: float, windows: list[np.ndarray]) -> np.ndarray:
    """Wherever a run of the value ends, along a row: the step off it, and the step after that."""
    found = [np.empty((2, 0))]
    for lines in (each for window in windows for each in (window, window[:, ::-1])):
        if not (same := lines == value).any():
            continue
        ends = same[:, :-3] & same[:, 1:-2] & ~same[:, 2:-1] & ~same[:, 3:]
        first, second = lines[:, 2:-1][ends], lines[:, 3:][ends]
        with np.errstate(over="ignore"):
            found.append(np.abs([first - value, second - first]))
    steps = np.concatenate(found, 1)
    return steps[:, ~np.isnan(steps).any(0)]
