"""Relief displacement in a raw, off-nadir push-broom image (§4.1).

Each column is one detector, so ground at height h appears h·tan(incidence) farther from the track along its row.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from fbmreg.geometry.pixels import Box, along, to_index

_EARTH_KM = 6371.0


@dataclass(frozen=True)
class Heights:
    """Metres, with no gaps, over a part of the map-projected image, at every `step` of its pixels."""

    values: np.ndarray
    region: Box
    step: float

    def at(self, points: np.ndarray) -> np.ndarray:
        """Bilinear, and level beyond the region."""
        from scipy import ndimage

        cells = (points - along(self.region.corner, points)) / self.step
        indices = np.nan_to_num(to_index(cells, Box.of(self.values.shape))).reshape(2, -1)
        return ndimage.map_coordinates(self.values, indices, float, order=1, mode="nearest").reshape(points.shape[1:])


@dataclass(frozen=True)
class Camera:
    look_deg: float  # off nadir at the middle column; positive looking east
    altitude_km: float
    columns: int
    column_m: float  # the ground that one column spans; negative if columns run westwards

    def parallax(self, col: np.ndarray) -> np.ndarray:
        """Columns of displacement for each metre of height."""
        middle, half = math.radians(self.look_deg), self.columns / 2
        per_column = self.column_m * math.cos(middle) ** 2 / (1000 * self.altitude_km)
        look = middle + np.clip(col - half, -half, half) * per_column
        # The Earth's curve makes the incidence steeper than the look.
        sine = np.clip(np.sin(look) * (1 + self.altitude_km / _EARTH_KM), -0.95, 0.95)
        return sine / np.sqrt(1 - sine**2) / self.column_m


@dataclass(frozen=True)
class Relief:
    raw: Literal["moving", "reference"]  # the other image is the map-projected one
    camera: Camera
    heights: Heights

    def remove(self, raw: np.ndarray, mapped: np.ndarray) -> np.ndarray:
        """Where raw pixels would be if their ground, at `mapped` in the other image, were at height zero."""
        return np.array([raw[0] - self.camera.parallax(raw[0]) * self.heights.at(mapped), raw[1]])

    def add(self, level: np.ndarray, mapped: np.ndarray) -> np.ndarray:
        """The inverse of `remove`. The parallax barely changes from column to column, so this settles at once."""
        heights, col = self.heights.at(mapped), level[0]
        for _ in range(3):
            col = level[0] + self.camera.parallax(col) * heights
        return np.array([col, level[1]])
