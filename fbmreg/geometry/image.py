"""One band as the mathematics sees it: windows of float32, with NaN wherever a pixel is missing."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import cv2
import numpy as np

from fbmreg.geometry.pixels import Box, along, centres, to_index

_STRIP_PIXELS = 4_000_000  # read at a time while reducing
_MOST_KEPT = 3
_AS_FINE = 1.5
_TABLE = 2**15  # steps between the darkest and the brightest level of a stretch
_REMAP_SIDE = 32_767  # OpenCV's limit


class Image(Protocol):
    @property
    def box(self) -> Box: ...

    def read(self, box: Box) -> np.ndarray:
        """A new array. The box may reach outside the image. Safe to call from several threads."""


@dataclass(frozen=True)
class ArrayImage:
    values: np.ndarray
    corner: tuple[int, ...] = (0, 0)  # the column and row of its first value

    @property
    def box(self) -> Box:
        (left, top), (rows, cols) = self.corner, self.values.shape
        return Box(left, top, left + cols, top + rows)

    def read(self, box: Box) -> np.ndarray:
        result, inside = np.full(box.shape, np.nan, np.float32), box.within(self.box)
        if inside.area:
            result[inside.slices_in(box)] = self.values[inside.slices_in(self.box)]
        return result


@dataclass(frozen=True)
class Remembered:
    """An image that keeps its latest overviews, by part and factor. Scenes of one place ask for the same ones."""

    image: Image
    overviews: dict[tuple[Box, int], np.ndarray]
    shortcut: Callable[[View], np.ndarray | None] | None = None  # to a view's values, without reading every pixel

    @property
    def box(self) -> Box:
        return self.image.box

    def read(self, box: Box) -> np.ndarray:
        return self.image.read(box)


@dataclass(frozen=True)
class View:
    """A part of an image, with each `factor` × `factor` pixels averaged into one."""

    image: Image
    part: Box
    factor: int = 1

    @property
    def box(self) -> Box:
        return Box.of(tuple(side // self.factor for side in self.part.shape))

    def to_image(self, points: np.ndarray) -> np.ndarray:
        return points * self.factor + along(self.part.corner, points)

    def from_image(self, points: np.ndarray) -> np.ndarray:
        return (points - along(self.part.corner, points)) / self.factor

    def read(self, box: Box) -> np.ndarray:
        if self.factor == 1 and self.part == self.image.box:
            return self.image.read(box)
        result, inside = np.full(box.shape, np.nan, np.float32), box.within(self.box)
        cols = max(inside.shape[1], 1)
        for strip in inside.tiles(max(_STRIP_PIXELS // (cols * self.factor**2), 1), cols):
            source = Box.around(self.to_image(np.reshape(strip, (2, 2)).T))
            result[strip.slices_in(box)] = shrunk(self.image.read(source), self.factor)
        return result

    def loaded(self) -> LoadedView:
        kept, key = self.image.overviews if isinstance(self.image, Remembered) else {}, (self.part, self.factor)
        values = kept.pop(key, None)
        if values is None and isinstance(self.image, Remembered) and self.image.shortcut:
            values = self.image.shortcut(self)
        kept[key] = values = self.read(self.box) if values is None else values
        if len(kept) > _MOST_KEPT:
            del kept[next(iter(kept))]
        return LoadedView(self.image, self.part, self.factor, values)

    def for_display(self) -> LoadedView:
        """As `loaded`, or roughly that from a kept overview which is about as fine, so that nothing is read again."""
        for (part, factor), values in list(self.image.overviews.items()) if isinstance(self.image, Remembered) else ():
            if 1 < factor <= _AS_FINE * self.factor and self.part.within(part) == self.part:
                kept = LoadedView(self.image, part, factor, values)
                values = sample(kept, kept.from_image(self.to_image(centres(self.box))))
                return LoadedView(self.image, self.part, self.factor, values)
        return self.loaded()


@dataclass(frozen=True)
class LoadedView(View):
    """A view that has been read once, and is kept."""

    values: np.ndarray = None  # type: ignore[assignment]

    def read(self, box: Box) -> np.ndarray:
        return ArrayImage(self.values).read(box)


def shrunk(values: np.ndarray, factor: float) -> np.ndarray:
    """Means over squares of `factor` pixels a side, from the first corner. It may change `values`.

    A mean counts if half its pixels are valid, so that scattered gaps do not swallow an overview.
    """
    if factor == 1:
        return values
    missing = np.isnan(values)

    def means(each: np.ndarray) -> np.ndarray:
        return cv2.resize(each, None, fx=1 / factor, fy=1 / factor, interpolation=cv2.INTER_AREA)

    if not missing.any():
        return means(values)
    values[missing] = 0
    share = 1 - means(missing.astype(np.float32))
    return means(values) / np.where(share > 0.499, share, np.nan)


def sample(image: Image, points: np.ndarray) -> np.ndarray:
    """Bilinear values at (2, rows, cols) points. For searching and for pictures: not exact enough to measure with."""
    box = Box.around(points, 2).within(image.box.grown(1))
    if not box.area:
        return np.full(points.shape[1:], np.nan, np.float32)
    if max(*box.shape, *points.shape[1:]) >= _REMAP_SIDE or box.area > _STRIP_PIXELS + 16 * points[0].size:
        axis = 1 + int(np.argmax(points.shape[1:]))
        return np.concatenate([sample(image, half) for half in np.array_split(points, 2, axis)], axis - 1)
    rows, cols = np.fmin(np.fmax(to_index(points, box), -9), _REMAP_SIDE).astype(np.float32)  # which NaN is too
    return cv2.remap(image.read(box), cols, rows, cv2.INTER_LINEAR, borderValue=(np.nan,))


def stretch(values: np.ndarray) -> np.ndarray:
    """Eight bits by rank, so that bright cloud leaves the ground its contrast. Missing pixels turn mid-grey."""
    valid = np.isfinite(values)
    kept = values[valid]
    if not kept.size:
        return np.full(values.shape, 128, np.uint8)
    levels = np.quantile(kept[:: max(1, kept.size // 20_000)], np.linspace(0.002, 0.998, 17))
    # A table is many times quicker than a search among the levels for each pixel.
    table = (
        np.interp(np.linspace(levels[0], levels[-1], _TABLE), levels, np.linspace(0, 255, 17)).round().astype(np.uint8)
    )
    steps = (np.fmin(np.fmax(values, levels[0]), levels[-1]) - levels[0]) * ((_TABLE - 1) / (np.ptp(levels) or 1))
    return np.where(valid, table.take(steps.astype(np.uint16), mode="clip"), np.uint8(128))
