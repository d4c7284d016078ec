"""Where one band lies in the band that was matched."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fbmreg.geometry.pixels import Box, Transform
from fbmreg.geometry.steps import Chain
from fbmreg.geometry.transforms import IDENTITY, PlaneMap


class Seam(NamedTuple):
    """Where a band's detector has a second half: its first column, and its own offset."""

    col: float
    onto_matched: PlaneMap


@dataclass(frozen=True)
class BandOffset:
    """A `Step` that takes a band's pixels to the matched band's, which are those that all other steps know."""

    onto_matched: PlaneMap = IDENTITY
    seam: Seam | None = None

    smooth_px = math.inf

    def __call__(self, own: np.ndarray) -> np.ndarray:
        first = self.onto_matched(own)
        return np.where(own[0] < self.seam.col, first, self.seam.onto_matched(own)) if self.seam else first

    def inverse(self, matched: np.ndarray) -> np.ndarray:
        first = self.onto_matched.inverse(matched)
        if self.seam is None:
            return first
        return np.where(first[0] < self.seam.col, first, self.seam.onto_matched.inverse(matched))

    def quick_inverse(self, box: Box, to_moving: PlaneMap) -> Transform:
        """`inverse` by polynomials, between the pixels of a raster with this box and this map to the moving image's."""
        own = box.lattice(9)

        def inverted(side: PlaneMap) -> PlaneMap:
            return side.refitted(to_moving.inverse(side(to_moving(own))), own)

        first = inverted(self.onto_matched)
        if self.seam is None:
            return first
        second, col = inverted(self.seam.onto_matched), to_moving.inverse(np.array([self.seam.col, 0.0]))[0]

        def on_either_side(matched: np.ndarray) -> np.ndarray:
            found = first(matched)
            return np.where(found[0] < col, found, second(matched))

        return on_either_side

    def forward(self, moving: np.ndarray, before: Chain) -> np.ndarray:
        return before.forward(self(moving))

    def back(self, reference: np.ndarray, before: Chain) -> np.ndarray:
        return self.inverse(before.back(reference))

    def stored(self) -> dict[str, Any]:
        seam = {"col": self.seam.col, "offset": self.seam.onto_matched.stored()} if self.seam else None
        return {"offset": self.onto_matched.stored(), "seam": seam}
