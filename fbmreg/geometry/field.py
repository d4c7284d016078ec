"""A smooth local displacement, on top of the global correction."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fbmreg.geometry.pixels import along


@dataclass(frozen=True)
class Field:
    """Reference pixels as a cubic B-spline over moving pixels. It stays level beyond its knots."""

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

    def steepest(self, linear: np.ndarray) -> float:
        """A bound on its slope, once `linear` has taken its values to moving pixels. Under 1, it can be inverted."""
        moves = np.tensordot(linear, self.coefficients, 1)
        slopes = [np.abs(np.diff(moves, axis=2 - axis)).max((1, 2), initial=0) / self.step[axis] for axis in range(2)]
        return float(np.linalg.norm(slopes, 2))
