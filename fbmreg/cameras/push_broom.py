"""An off-nadir push-broom, such as Hyperion (§4.1).

Each column is one detector, so ground at height h appears h·tan(incidence) farther from the track along its row.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pyproj import Geod

from fbmreg.cameras.viewing import LookSource, Viewing
from fbmreg.geometry.pixels import Box, Transform
from fbmreg.geometry.relief import Camera

_EARTH_KM = 6371.0
_COLUMN_TOLERANCE = 0.002


@dataclass(frozen=True)
class PushBroom(Camera):
    look_deg: float  # off nadir at the middle column; positive looking east
    altitude_km: float
    box: Box  # of the raw image
    column_m: float  # the ground that one column spans; negative if columns run westwards
    look_source: LookSource = "given"

    acts_on = "raw"

    @classmethod
    def of(cls, viewing: Viewing, to_lon_lat: Transform) -> PushBroom:
        box = viewing.grid.box
        return cls(viewing.look_deg or 0.0, viewing.altitude_km, box, _column_m(box, to_lon_lat), viewing.look_source)

    def to_level(self, raw: np.ndarray, heights: np.ndarray) -> np.ndarray:
        return np.array([raw[0] - self.parallax(raw[0]) * heights, raw[1]])

    def from_level(self, level: np.ndarray, heights: np.ndarray) -> np.ndarray:
        col = level[0]
        for _ in range(3):  # the parallax barely changes from column to column, so this settles at once
            col = level[0] + self.parallax(col) * heights
        return np.array([col, level[1]])

    def stored(self) -> dict[str, Any]:
        look = {"look_angle_deg": self.look_deg, "look_angle_source": self.look_source}
        return look | {"altitude_km": self.altitude_km, "column_m": self.column_m}

    def rescaled(self, to_lon_lat: Transform) -> PushBroom:
        """A fit that knew no relief takes the slope of the land for a scale, which would misjudge every parallax."""
        column_m = _column_m(self.box, to_lon_lat)
        is_same = math.isclose(column_m, self.column_m, rel_tol=_COLUMN_TOLERANCE)
        return self if is_same else replace(self, column_m=column_m)

    def parallax(self, col: np.ndarray) -> np.ndarray:
        """Columns of displacement for each metre of height."""
        middle = math.radians(self.look_deg)
        half = self.box.right / 2
        per_column = self.column_m * math.cos(middle) ** 2 / (1000 * self.altitude_km)
        look = middle + np.clip(col - half, -half, half) * per_column
        # The Earth's curve makes the incidence steeper than the look.
        sine = np.clip(np.sin(look) * (1 + self.altitude_km / _EARTH_KM), -0.95, 0.95)
        return sine / np.sqrt(1 - sine**2) / self.column_m


def _column_m(box: Box, to_lon_lat: Transform) -> float:
    ends = to_lon_lat(box.middle[:, None] + [[-0.5, 0.5], [0, 0]])
    azimuth, _, metres = Geod(ellps="WGS84").inv(*ends[:, 0], *ends[:, 1])
    return math.copysign(metres, azimuth)
