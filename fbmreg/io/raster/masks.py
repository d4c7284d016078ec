"""Leaving out the pixels that a mask flags, on whatever grid it lies."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from pyproj.exceptions import ProjError

from fbmreg.errors import InputError
from fbmreg.geometry.grid import Grid, header_placement
from fbmreg.geometry.image import Image
from fbmreg.geometry.pixels import Box
from fbmreg.geometry.transforms import IDENTITY, Polynomial, at_centres, pixel_size
from fbmreg.io.raster.datasets import Raster, open_raster
from fbmreg.io.raster.polygons import Polygons, is_geojson

Rule = Callable[[np.ndarray], np.ndarray]  # from a quality band's values to which pixels are left out

_WINDOW = 2048  # pixels of the mask a side, at a time


class Mask(Protocol):
    @property
    def path(self) -> str: ...

    @property
    def grid(self) -> Grid: ...

    def flagged(self, box: Box) -> np.ndarray:
        """Which pixels of a box inside its grid are to be left out."""


@dataclass(frozen=True)
class _RasterMask:
    path: str
    grid: Grid
    raster: Raster
    rule: Rule | None

    def flagged(self, box: Box) -> np.ndarray:
        values = self.raster.read([1], box)[0][0]
        return self.rule(values) if self.rule else np.nan_to_num(values) != 0


@contextmanager
def open_mask(path: str, image: Grid, rule: Rule | None = None) -> Iterator[Mask]:
    """Polygons, or a raster that flags by a rule of quality bits, or else by not being zero."""
    if is_geojson(path):
        yield Polygons.over(path, image)
        return
    with open_raster(path) as raster:
        if rule and np.dtype(raster.dataset.dtypes[0]).kind == "f":
            raise InputError(f"{path}: holds fractions, not quality bits; fetch it again, or set quality_mask = false")
        yield _RasterMask(path, raster.grid, raster, rule)


@dataclass(frozen=True)
class Masked:
    image: Image
    mask: Mask
    to_mask: Polynomial

    @classmethod
    def of(cls, image: Image, grid: Grid, mask: Mask) -> Masked:
        to_mask = IDENTITY if grid.box == mask.grid.box else None
        if grid.is_placed and mask.grid.is_placed:
            try:
                to_mask = header_placement(grid, mask.grid)
            except ProjError:
                to_mask = None
        if to_mask is None or not Box.around(to_mask(grid.box.lattice(5))).within(mask.grid.box).area:
            raise InputError(f"{mask.path}: does not lie on the image that it should mask; check its georeferencing")
        return cls(image, mask, to_mask)

    @property
    def box(self) -> Box:
        return self.image.box

    def read(self, box: Box) -> np.ndarray:
        values = self.image.read(box)
        side = math.ceil(_WINDOW / max(pixel_size(self.to_mask, self.box.middle), 4))
        for part in box.within(self.box).tiles(side, side):
            positions = at_centres(self.to_mask, part, 32)
            window = Box.around(positions, 1e-6).within(self.mask.grid.box)
            if window.area:
                # A rim of False stands for everything outside the mask.
                flagged = np.pad(self.mask.flagged(window), 1)
                cols = np.clip(positions[0] - (window.left - 1), 0, flagged.shape[1] - 1).astype(np.intp)
                rows = np.clip(positions[1] - (window.top - 1), 0, flagged.shape[0] - 1).astype(np.intp)
                values[part.slices_in(box)][flagged[rows, cols]] = np.nan
        return values
