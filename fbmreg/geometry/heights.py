"""The ground's heights, laid on the pixels of the map-projected image."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import cv2
import numpy as np

from fbmreg.geometry.pixels import Box, Transform, along, from_index
from fbmreg.geometry.voids import distance_to, filled, without_pinholes

_MARGIN_M = 1.0  # above and below all ground, where a ray starts and ends
_CORNERS = np.array([[-1, 1, -1, 1], [-1, -1, 1, 1]])
_AROUND = Box(-2, -2, 2, 2).lattice(4).reshape(2, 1, -1)


@dataclass(frozen=True)
class Heights:
    """Metres, with no gaps, over a part of the map-projected image, at every `step` of its pixels.

    Attributes:
        values: (rows, columns).
        region: That they cover. Points are that image's pixels, shaped (2, ...).
        step: Between the values, in those pixels.
        tiles: The records of the files that they were read from.
        units_m: Metres to a unit of each of those files' heights.
        voids: Which values lie in a void of the DEM that is more than a pinhole; None if it has no gap at all.
        gaps: How far each value lies from one that the DEM has, in steps up to 255; None likewise.
        dem_px: The side of the DEM's own pixel, in those pixels.
        metres: (2, 2). Takes a step in those pixels to metres east and north.
    """

    values: np.ndarray
    region: Box
    step: float
    tiles: tuple[Any, ...] = ()
    units_m: tuple[float, ...] = ()
    voids: np.ndarray | None = None
    gaps: np.ndarray | None = None
    dem_px: float = 0.0
    metres: np.ndarray = field(default_factory=lambda: np.diag([1.0, -1.0]))

    @classmethod
    def filling(cls, values: np.ndarray, region: Box, step: float, dem_px: float, metres: np.ndarray) -> Heights:
        """From values that have NaN wherever the DEM has no height."""
        heights = cls(filled(values), region, step, dem_px=dem_px, metres=metres)
        if not (missing := np.isnan(values)).any():
            return heights
        gaps = np.ceil(distance_to(~missing).clip(max=255)).astype(np.uint8)
        return replace(heights, voids=without_pinholes(missing, max(dem_px / step, 1)), gaps=gaps)

    @cached_property
    def limits(self) -> tuple[float, float]:
        """Just under the lowest ground, and just over the highest."""
        return float(self.values.min()) - _MARGIN_M, float(self.values.max()) + _MARGIN_M

    @cached_property
    def mean(self) -> float:
        return round(float(self.values.mean(dtype=float)), 1)

    def at(self, points: np.ndarray) -> np.ndarray:
        """Bilinear, and level beyond the region."""
        from fbmreg.geometry.sight import look_up  # which imports numba

        return look_up(self.values, self._indices(points)).reshape(points.shape[1:])

    def roughness(self, points: np.ndarray, side: np.ndarray | float) -> np.ndarray:
        """Square metres, near points (2, n): how far the middle of a square lies from the mean of its corners."""
        sides = np.reshape(side, (-1, 1))
        near = points[..., None] + _AROUND * sides
        corners = self.at(near[..., None] + _CORNERS[:, None, None] * sides[..., None] / 2).mean(-1)
        return np.mean((self.at(near) - corners) ** 2, -1)

    def filled_variances(self, points: np.ndarray, reach: float = 0) -> np.ndarray:
        """Square metres, of the heights that were filled in at points (2, n); or the most within `reach` pixels.

        A height that lies so far from known ones errs as much as the terrain around it bends over that distance.
        """
        if self.gaps is None:
            return np.zeros(points.shape[1])
        side = 2 * round(reach / self.step) + 1
        gaps = cv2.dilate(self.gaps, np.ones((side, side), np.uint8)) if side > 1 else self.gaps
        nearest = np.nan_to_num(self._indices(points) + 0.5).clip(0, np.reshape(gaps.shape, (2, 1)) - 1)
        distances = gaps[*nearest.astype(np.intp)] * self.step
        return np.where(distances > 0, self.roughness(points, 2 * distances + self.dem_px), 0)

    def are_known(self, points: np.ndarray) -> np.ndarray:
        """Whether the DEM has a height there, or lacks it only in a pinhole."""
        inside = self.region.holds(points)
        if self.voids is None or not self.voids[self._cells(Box.around(points))].any():
            return inside
        rows, cols = np.where(inside.ravel(), self._indices(points) + 0.5, 0).astype(np.intp)
        return inside & ~self.voids[rows, cols].reshape(inside.shape)

    def where_met(self, rays: Callable[[float], np.ndarray]) -> np.ndarray:
        """The heights at which lines of sight first meet the ground. `rays` gives where they pass a height."""
        from fbmreg.geometry.sight import first_hits

        low, high = self.limits
        passes = [rays(height) for height in (high, (low + high) / 2, low)]
        indices = np.array([self._indices(each) for each in passes])
        return first_hits(self.values, indices, high, high - low, self._steepest).reshape(passes[0].shape[1:])

    def are_hidden(self, points: np.ndarray, box: Box, upwards: Transform) -> np.ndarray:
        """Whether higher ground stands in the way of points in a box. `upwards` is a ray's move for a metre's rise."""
        from fbmreg.geometry.sight import are_hidden

        box = box.within(self.region)
        lean = float(np.hypot(*upwards(box.lattice(2))).max())
        if box.area and self._steepest * lean > self.step:
            # Only the ground that a ray from here can pass over counts, and most of it is too gentle to hide any.
            near = self.values[self._cells(box)]
            lowest, top = float(near.min()), self.limits[1]
            for _ in range(2):
                near = self.values[self._cells(box.grown(math.ceil(lean * (top - lowest))))]
                top = float(near.max())
            if (steepest := _steepest(near)) * lean > self.step:
                leans = np.ascontiguousarray(upwards(points)[::-1].reshape(2, -1) / self.step)
                hidden = are_hidden(self.values, self._indices(points), leans, top, steepest)
                return hidden.reshape(points.shape[1:])
        return np.zeros(points.shape[1:], bool)

    @cached_property
    def _steepest(self) -> float:
        return _steepest(self.values)

    def _indices(self, points: np.ndarray) -> np.ndarray:
        first = from_index(np.zeros(2), Box.of(self.values.shape)) * self.step + self.region.corner
        indices = np.subtract(points[::-1], along(first[::-1], points), order="C").reshape(2, -1)
        indices /= self.step
        return indices

    def _cells(self, box: Box) -> tuple[slice, slice]:
        whole = Box.of(self.values.shape)
        cells = Box.around((box.lattice(2) - self.region.corner[:, None, None]) / self.step, 1)
        cells = cells.within(whole)
        return (cells if cells.area else Box(0, 0, 0, 0)).slices_in(whole)


def _steepest(values: np.ndarray) -> float:
    """A bound on the slope in any direction, in metres for each cell."""
    return math.hypot(*(np.abs(np.diff(values, axis=axis)).max(initial=0) for axis in range(2)))
