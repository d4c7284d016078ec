"""Leaving out the pixels that a mask marks, or all the others, on whatever grid it lies."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Protocol

import numpy as np
from pyproj.exceptions import ProjError

from fbmreg.errors import InputError
from fbmreg.geometry.grid import Grid
from fbmreg.geometry.image import Image
from fbmreg.geometry.pixels import Box, along, centres
from fbmreg.geometry.reprojection import placement_between
from fbmreg.geometry.transforms import IDENTITY, PlaneMap, Polynomial, at_centres, pixel_size
from fbmreg.io.raster.datasets import Raster, equal_to, open_raster
from fbmreg.io.raster.polygons import Polygons
from fbmreg.io.raster.vectors import is_vector

Rule = Callable[[np.ndarray], np.ndarray]  # from a mask's values to which pixels it marks

_WINDOW = 2048  # pixels of the mask a side, at a time
_SHARE_SIDE = 512  # samples a side, for the share that is hidden


class Mask(Protocol):
    @property
    def path(self) -> str: ...

    @property
    def grid(self) -> Grid: ...

    def marked(self, box: Box) -> np.ndarray:
        """Which pixels of a box inside its grid it marks."""

    def thinned(self, box: Box) -> np.ndarray:
        """The same for evenly spread pixels of the box."""


@dataclass(frozen=True)
class RasterMask:
    path: str
    grid: Grid
    raster: Raster
    rule: Rule
    bands: tuple[int, ...] = (1,)  # it marks what the rule does in any of them

    def marked(self, box: Box) -> np.ndarray:
        return np.asarray(self.rule(self.raster.read_values(self.bands, box)).any(0))

    def thinned(self, box: Box) -> np.ndarray:
        return np.logical_or.reduce([self.rule(self.raster.thinned(band, box)) for band in self.bands])

    @property
    def marks_clear_ground(self) -> bool:
        """Planet's UDM2, whose first band is 1 where the ground is clear."""
        dataset = self.raster.dataset
        return dataset.count == 8 and (dataset.descriptions[0] == "clear" or "udm2" in Path(self.path).name.lower())


@contextmanager
def open_mask(path: str, image: Grid, values: Sequence[float] | None = None) -> Iterator[Mask]:
    """Open polygons, or a raster, for as long as the block lasts.

    Args:
        path: A vector file, or any raster.
        image: The grid of the image that it is for.
        values: Those that a raster marks by. By default it marks all that is neither zero nor its background.
    """
    if is_vector(path):
        if values:
            raise InputError(f"{path}: holds polygons, which have no values; leave out the mask's values")
        yield Polygons.over(path, image)
        return
    with open_raster(path) as raster:
        mask = RasterMask(path, raster.grid, raster, partial(equal_to, marks=values or ()))
        yield mask if values else replace(mask, rule=partial(_is_drawn, _background(mask, image)))


def _is_drawn(background: Sequence[float], values: np.ndarray) -> np.ndarray:
    return ~np.isnan(values) & ~equal_to(values, background)


def _background(mask: RasterMask, image: Grid) -> tuple[float, ...]:
    """Zero and the nodata value. But if the mask holds just those two, it is the nodata value that marks."""
    tag = mask.raster.dataset.nodata
    if not tag or math.isnan(tag):
        return (0,)
    seen = mask.raster.thinned(1, _over(mask, _onto(mask, image), image.box))
    return (0,) if (seen == 0).any() and equal_to(seen, (0, tag)).all() else (0, tag)


def _onto(mask: Mask, image: Grid) -> PlaneMap:
    to_mask: PlaneMap | None = IDENTITY if image.box == mask.grid.box else None
    if image.is_placed and mask.grid.is_placed:
        try:
            to_mask = placement_between(image if mask.grid.transform else image.smooth, mask.grid)
        except ProjError:
            to_mask = None
    if to_mask is None or not _over(mask, to_mask, image.box).area:
        raise InputError(f"{mask.path}: does not lie on the image that it should mask; check its georeferencing")
    return to_mask


def _over(mask: Mask, to_mask: PlaneMap, box: Box) -> Box:
    return mask.grid.box.under(box, to_mask)


@dataclass(frozen=True)
class Masked:
    """An image that is missing where a mask marks it, or if `is_inverted`, everywhere else."""

    image: Image
    mask: Mask
    to_mask: PlaneMap
    is_inverted: bool = False

    @classmethod
    def of(cls, image: Image, grid: Grid, mask: Mask, invert: bool = False, part: Box | None = None) -> Masked:
        """`part` is the box of the grid that will be read, if not all of it will."""
        part = part or grid.box
        from_corner = Polynomial.affine(np.column_stack([np.eye(2), -part.corner]))
        to_mask = _onto(mask, grid) if part == grid.box else from_corner.then(_onto(mask, grid.part(part, 1)))
        return cls(image, mask, to_mask, invert)

    @property
    def box(self) -> Box:
        return self.image.box

    def read(self, box: Box) -> np.ndarray:
        values = self.image.read(box)
        step = 32 if self.to_mask.smooth_px else 1
        side = math.ceil(_WINDOW / max(pixel_size(self.to_mask.smooth, box.within(self.box).middle), 4))
        for part in box.within(self.box).tiles(side, side):
            values[part.slices_in(box)][self._hidden(at_centres(self.to_mask, part, step), self.mask.marked)] = np.nan
        return values

    def hidden_share(self, part: Box, valid: np.ndarray) -> float:
        """The share that it leaves out of the valid pixels. `valid` is evenly spread over a part of the image."""
        valid = valid[:: math.ceil(len(valid) / _SHARE_SIDE), :: math.ceil(valid.shape[1] / _SHARE_SIDE)]
        points = centres(Box.of(valid.shape))
        points = points * along(np.divide(part.shape, valid.shape)[::-1], points) + along(part.corner, points)
        return float(self._hidden(self.to_mask(points), self.mask.thinned)[valid].mean()) if valid.any() else 0.0

    def _hidden(self, positions: np.ndarray, marked_in: Callable[[Box], np.ndarray]) -> np.ndarray:
        window = Box.around(positions, 1e-6).within(self.mask.grid.box)
        if not window.area:
            return np.full(positions.shape[1:], self.is_inverted)
        marked = marked_in(window)
        # A rim of False stands for everything outside the mask.
        rows, cols = (
            np.nan_to_num((at - first) * (count / side) + 1).clip(0, count + 1).astype(np.intp)
            for at, first, count, side in zip(positions[::-1], window[1::-1], marked.shape, window.shape, strict=True)
        )
        return np.pad(marked, 1)[rows, cols] != self.is_inverted
