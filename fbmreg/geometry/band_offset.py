"""Where one band lies in the band that was matched."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fbmreg.geometry.field import Field
from fbmreg.geometry.pixels import Box, Transform, centres
from fbmreg.geometry.steps import Chain
from fbmreg.geometry.transforms import IDENTITY, PlaneMap

_MOST_KNOTS = 4000
_LEAST_STEP_PX = 12


class Seam(NamedTuple):
    """Where a band's detector has a second half: its first column, and its own offset."""

    col: float
    onto_matched: PlaneMap


@dataclass(frozen=True)
class BandOffset:
    """A `Step` that takes a band's pixels to the matched band's, which are those that all other steps know.

    Attributes:
        onto_matched: Its global part.
        seam: Where another takes the place of that.
        field: What is added to it, as between two lenses that see some relief. It is never used with a seam.
    """

    onto_matched: PlaneMap = IDENTITY
    seam: Seam | None = None
    field: Field | None = None

    @classmethod
    def with_field(cls, onto_matched: PlaneMap, whole: Transform, box: Box) -> BandOffset:
        """With the field that makes it follow a transform over a box."""
        step = max(math.sqrt(box.area / _MOST_KNOTS), _LEAST_STEP_PX)
        knots = (centres(Box.of(tuple(math.ceil(side / step) + 1 for side in box.shape))) - 0.5) * step
        knots += box.corner[:, None, None]
        rest = np.nan_to_num(whole(knots) - onto_matched(knots))
        return cls(onto_matched, field=Field.through(box.corner, np.full(2, step), rest))

    @property
    def smooth_px(self) -> float:
        return self.field.smooth_px if self.field else math.inf

    def __call__(self, own: np.ndarray) -> np.ndarray:
        first = self.onto_matched(own)
        if self.seam:
            return np.where(own[0] < self.seam.col, first, self.seam.onto_matched(own))
        return first + self.field(own) if self.field else first

    def inverse(self, matched: np.ndarray) -> np.ndarray:
        if self.field:
            return self.field.back(matched, Chain((self.onto_matched,)))
        first = self.onto_matched.inverse(matched)
        if self.seam is None:
            return first
        return np.where(first[0] < self.seam.col, first, self.seam.onto_matched.inverse(matched))

    def quick_inverse(self, box: Box, to_moving: PlaneMap) -> Transform:
        """`inverse` with no iteration, in the pixels of a raster with this box and this map to the moving image."""
        own = box.lattice(9)

        def inverted(side: PlaneMap) -> PlaneMap:
            return side.refitted(to_moving.inverse(side(to_moving(own))), own)

        first = inverted(self.onto_matched)
        if self.field:
            shown = Box.around(to_moving.inverse(self(to_moving(own))))
            return BandOffset.with_field(first, lambda at: to_moving.inverse(self.inverse(to_moving(at))), shown)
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
        return {"offset": self.onto_matched.stored(), "seam": seam, "field": self.field and self.field.stored()}
