"""The mapping from moving to reference pixels."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from fbmreg.geometry import IDENTITY, Box, Polynomial, Transform, pixel_size
from fbmreg.relief import Relief

_SETTLED_PX = 1e-4
_MOST_STEPS = 30


@dataclass(frozen=True)
class Mapping:
    """Where the headers place a pixel, then the correction that was measured. Both are for ground at height zero."""

    placement: Polynomial
    correction: Polynomial = IDENTITY
    relief: Relief | None = None

    def forward(self, moving: np.ndarray) -> np.ndarray:
        return self._carry(moving, lambda points: self.correction(self.placement(points)), "moving")

    def inverse(self, reference: np.ndarray) -> np.ndarray:
        return self._carry(
            reference, lambda points: self.placement.inverse(self.correction.inverse(points)), "reference"
        )

    def sides(self, moving: np.ndarray, reference: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Matched points as the correction should map them: placed, and rid of relief."""
        if self.relief is None:
            return self.placement(moving), reference
        if self.relief.raw == "moving":
            return self.placement(self.relief.remove(moving, reference)), reference
        return self.placement(moving), self.relief.remove(reference, moving)

    @property
    def level(self) -> Mapping:
        return replace(self, relief=None)

    def corrected(self, correction: Polynomial) -> Mapping:
        return replace(self, correction=correction)

    def with_relief(self, relief: Relief | None, part: Box) -> Mapping:
        """The mapping with this relief that stays nearest to the present one over a part of the moving image."""
        if relief is None and self.relief is None:
            return self
        changed, points = replace(self, relief=relief), part.lattice(25)
        return changed.corrected(Polynomial.through(*changed.sides(points, self.forward(points)), 1))

    def pixel_size(self, moving: np.ndarray) -> float:
        """The side of a moving pixel at one point, in reference pixels."""
        return pixel_size(self.level.forward, moving)

    def _carry(self, points: np.ndarray, level: Transform, origin: str) -> np.ndarray:
        if self.relief is None:
            return level(points)
        if self.relief.raw != origin:
            return self.relief.add(level(points), points)
        # The height belongs to the place that is being sought: follow the line of sight down to the ground.
        start = points.reshape(2, -1)
        found, active = level(start), np.arange(start.shape[1])
        for step in range(_MOST_STEPS):
            move = level(self.relief.remove(start[:, active], found[:, active])) - found[:, active]
            found[:, active] += move if step < 6 else move / 2  # steep slopes make whole steps overshoot
            active = active[np.abs(move).max(0) > _SETTLED_PX]
            if not active.size:
                break
        return found.reshape(points.shape)
