"""The mapping from moving to reference pixels."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from fbmreg.geometry.field import Field
from fbmreg.geometry.flow import Flow
from fbmreg.geometry.pixels import Box, Transform
from fbmreg.geometry.relief import Relief
from fbmreg.geometry.transforms import IDENTITY, Polynomial, jacobian, pixel_size

_SETTLED_PX = 1e-4
_MOST_STEPS = 30
_INVERTED_PX, _MOST_INVERSION_STEPS = 1e-6, 200


@dataclass(frozen=True)
class Mapping:
    """Where the headers place a pixel, then the measured correction and field. All are for ground at height zero."""

    placement: Polynomial
    correction: Polynomial = IDENTITY
    relief: Relief | None = None
    field: Field | None = None
    flow: Flow | None = None  # of ground that moved, if that is followed

    def forward(self, moving: np.ndarray) -> np.ndarray:
        """The reference pixels of moving pixels, both shaped (2, ...)."""
        still = self._carry(moving, self._level_forward, "moving")
        return self.flow.undo(still) if self.flow else still

    def inverse(self, reference: np.ndarray) -> np.ndarray:
        """The moving pixels of reference pixels, both shaped (2, ...). NaN where there are none."""
        moved = reference + self.flow(reference) if self.flow else reference
        return self._carry(moved, self._level_inverse, "reference")

    def sides(self, moving: np.ndarray, reference: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Matched points as the correction should map them: placed, and rid of relief."""
        if self.relief is None:
            return self.placement(moving), reference
        if self.relief.raw == "moving":
            return self.placement(self.relief.remove(moving, reference)), reference
        return self.placement(moving), self.relief.remove(reference, moving)

    @property
    def level(self) -> Mapping:
        """The global part alone."""
        return replace(self, relief=None, field=None, flow=None)

    @property
    def steepest(self) -> float:
        """A bound on the field's slope, in moving pixels. Under 1, the mapping is one to one."""
        if self.field is None:
            return 0.0
        return self.field.steepest(np.linalg.inv(jacobian(self.level.forward, np.array(self.placement.origin))))

    @property
    def smooth_px(self) -> float:
        """Moving pixels over which a cubic follows the mapping closely enough to stand in for it."""
        return 0 if self.relief or self.flow else min(self.field.step) / 3 if self.field else math.inf

    def corrected(self, correction: Polynomial, field: Field | None = None) -> Mapping:
        """The mapping with another correction and field."""
        return replace(self, correction=correction, field=field)

    def with_relief(self, relief: Relief | None, part: Box) -> Mapping:
        """The mapping with this relief that stays nearest to the present one over a part of the moving image."""
        if relief is None and self.relief is None:
            return self
        changed, points = replace(self, relief=relief), part.lattice(25)
        return changed.corrected(
            Polynomial.through(*changed.sides(points, self.forward(points)), self.correction.degree)
        )

    def pixel_size(self, moving: np.ndarray) -> float:
        """The side of a moving pixel at one point, in reference pixels."""
        return pixel_size(self.level.forward, moving)

    def _level_forward(self, moving: np.ndarray) -> np.ndarray:
        placed = self.correction(self.placement(moving))
        return placed if self.field is None else placed + self.field(moving)

    def _level_inverse(self, reference: np.ndarray) -> np.ndarray:
        """With a field, by iteration to a millionth of a pixel. NaN where that fails."""
        if self.field is None:
            return self.placement.inverse(self.correction.inverse(reference))
        wanted, undo = reference.reshape(2, -1), self.level.inverse
        found, active = undo(wanted), np.arange(wanted.shape[1])
        for _ in range(_MOST_INVERSION_STEPS):
            before = found[:, active]
            found[:, active] = undo(wanted[:, active] - self.field(before))
            active = active[np.abs(found[:, active] - before).max(0) > _INVERTED_PX]
            if not active.size:
                break
        found[:, active] = np.nan
        return found.reshape(reference.shape)

    def _carry(self, points: np.ndarray, level: Transform, origin: str) -> np.ndarray:
        if self.relief is None:
            return level(points)
        if self.relief.raw != origin:
            return self.relief.add(level(points), points)
        # The height belongs to the position that is being sought: follow the line of sight down to the ground.
        start = points.reshape(2, -1)
        found, active = level(start), np.arange(start.shape[1])
        for step in range(_MOST_STEPS):
            move = level(self.relief.remove(start[:, active], found[:, active])) - found[:, active]
            found[:, active] += move if step < 6 else move / 2  # steep slopes make whole steps overshoot
            active = active[np.abs(move).max(0) > _SETTLED_PX]
            if not active.size:
                break
        return found.reshape(points.shape)
