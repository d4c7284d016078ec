"""Leaving out the pixels that another raster flags, on whatever grid it lies."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fbmreg.errors import InputError
from fbmreg.geometry import IDENTITY, Box, Polynomial, at_centres
from fbmreg.grid import Grid, place
from fbmreg.image import Image
from fbmreg.io.rasters import Raster
from fbmreg.io.sensors import Rule


def not_zero(values: np.ndarray) -> np.ndarray:
    return np.nan_to_num(values) != 0


@dataclass(frozen=True)
class Masked:
    image: Image
    mask: Raster
    rule: Rule
    to_mask: Polynomial

    @classmethod
    def of(cls, image: Image, grid: Grid, mask: Raster, rule: Rule) -> Masked:
        if grid.is_placed and mask.grid.is_placed:
            to_mask = place(grid, mask.grid)
        else:
            to_mask = IDENTITY if grid.box == mask.grid.box else None
        if to_mask is None or not Box.around(to_mask(grid.box.lattice(5))).within(mask.grid.box).area:
            raise InputError(f"{mask.path}: does not lie on the image that it should mask; check its georeferencing")
        if rule is not not_zero and np.dtype(mask.dataset.dtypes[0]).kind == "f":
            raise InputError(
                f"{mask.path}: holds fractions, not quality bits; fetch it again, or set quality_mask = false"
            )
        return cls(image, mask, rule, to_mask)

    @property
    def box(self) -> Box:
        return self.image.box

    def read(self, box: Box) -> np.ndarray:
        values = self.image.read(box)
        for part in box.within(self.box).tiles(512, 512):
            places = at_centres(self.to_mask, part, 32)
            window = Box.around(places, 1e-6).within(self.mask.grid.box)
            if window.area:
                # A rim of False stands for everything outside the mask.
                flagged = np.pad(self.rule(self.mask.read([1], window)[0][0]), 1)
                cols = np.clip(places[0] - (window.left - 1), 0, flagged.shape[1] - 1).astype(np.intp)
                rows = np.clip(places[1] - (window.top - 1), 0, flagged.shape[0] - 1).astype(np.intp)
                values[part.slices_in(box)][flagged[rows, cols]] = np.nan
        return values
