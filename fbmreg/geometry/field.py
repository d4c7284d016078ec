"""A smooth local displacement, on top of the global correction."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from fbmreg.geometry.pixels import along
from fbmreg.geometry.steps import Chain

_INVERTED_PX = 1e-6
_MOST_STEPS = 200


@dataclass(frozen=True)
class Field:
    """A `Step` that adds reference pixels, as a cubic B-spline over moving pixels. It stays level beyond its knots."""

    origin: tuple[float, float]  # the first knot
    step: tuple[float, float]
    coefficients: np.ndarray  # (2, rows, cols)

    @classmethod
    def through(cls, origin: np.ndarray, step: np.ndarray, values: np.ndarray) -> Field:
        """The spline with these values at its knots, rounded as a solution stores it."""
        from scipy import ndimage

        coefficients = np.array([ndimage.spline_filter(each, mode="nearest") for each in values]).round(4) + 0.0
        return cls((float(origin[0]), float(origin[1])), (float(step[0]), float(step[1])), coefficients)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        from scipy import ndimage

        knots = (points - along(self.origin, points)) / along(self.step, points)
        indices = np.clip(np.nan_to_num(knots[::-1].reshape(2, -1)), -1, np.array(self.coefficients.shape[1:])[:, None])
        parts = [ndimage.map_coordinates(each, indices, mode="nearest", prefilter=False) for each in self.coefficients]
        return np.reshape(parts, points.shape)

    @property
    def smooth_px(self) -> float:
        return min(self.step) / 3

    def forward(self, moving: np.ndarray, before: Chain) -> np.ndarray:
        return before.forward(moving) + self(moving)

    def back(self, reference: np.ndarray, before: Chain) -> np.ndarray:
        wanted = reference.reshape(2, -1)
        found = before.back(wanted)
        active = np.arange(wanted.shape[1])
        for _ in range(_MOST_STEPS):
            last = found[:, active]
            found[:, active] = before.back(wanted[:, active] - self(last))
            active = active[np.abs(found[:, active] - last).max(0) > _INVERTED_PX]
            if not active.size:
                break
        found[:, active] = np.nan
        return found.reshape(reference.shape)

    def stored(self) -> dict[str, Any]:
        col, row = self.coefficients.tolist()
        return {"origin": self.origin, "step": self.step, "col": col, "row": row}

    def steepest(self, linear: np.ndarray) -> float:
        """A bound on its slope, once `linear` has taken its values to moving pixels. Under 1, it can be inverted."""
        moves = np.tensordot(linear, self.coefficients, 1)
        slopes = [np.abs(np.diff(moves, axis=2 - axis)).max((1, 2), initial=0) / self.step[axis] for axis in range(2)]
        return float(np.linalg.norm(slopes, 2))
