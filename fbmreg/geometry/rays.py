"""A camera's lines of sight, drawn on the pixels of the map-projected image."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from fbmreg.geometry.pixels import Box, along
from fbmreg.geometry.transforms import Polynomial, monomials

RayKind = Literal["rpc", "parallel", "frame", "none"]

_SETTLED_PX = 1e-6
_MOST_STEPS = 60
_REACH = 1.2  # units from the origin, beyond which a curved polynomial is held level


@dataclass(frozen=True)
class Rays:
    """A `Camera` that acts on mapped pixels. Each ray is named by its *level* pixel: where the raw image's pixel lies
    on the map before any relief. So whatever corrects the level pixels corrects the image, and leaves the rays alone.

    Attributes:
        kind: What gave the rays. Each kind has its file in `fbmreg.cameras`.
        heights: One to three, in metres. Between and beyond them, a ray follows the line or parabola through them.
        offsets: For each height, from a level pixel to where its ray passes that height, less that pixel. They share
            their origin, unit and degree.
        described: Further fields of the relief's record, for people.
    """

    kind: RayKind
    heights: tuple[float, ...]
    offsets: tuple[Polynomial, ...]
    described: dict[str, Any] = field(default_factory=dict)

    acts_on = "mapped"

    @classmethod
    def through(
        cls, kind: RayKind, level: np.ndarray, heights: Sequence[float], passes: Sequence[np.ndarray], degree: int
    ) -> Rays:
        """From level pixels (2, ...), and where their rays pass each height."""
        return cls(kind, tuple(heights), tuple(Polynomial.through(level, each - level, degree) for each in passes))

    def from_level(self, level: np.ndarray, heights: np.ndarray | float) -> np.ndarray:
        return level + self._offset(level, self._weights(heights))

    def to_level(self, mapped: np.ndarray, heights: np.ndarray | float) -> np.ndarray:
        """Each step gains the ratio of the camera's distance to the relief, which is thousands for a satellite."""
        weights = self._weights(heights)
        level = mapped
        for _ in range(_MOST_STEPS):
            last = level
            level = mapped - self._offset(last, weights)
            if not (np.abs(level - last) > _SETTLED_PX).any():
                break
        return level

    def upwards(self, mapped: np.ndarray, height: float) -> np.ndarray:
        """The pixels (2, ...) that the rays through this ground move for each metre that they rise."""
        level = self.to_level(mapped, height)
        return self.from_level(level, height + 0.5) - self.from_level(level, height - 0.5)

    def describing(self, image: Box, height: float, metres: np.ndarray, **more: Any) -> Rays:
        """With the direction of the ray at the middle of a box. `metres` takes pixels to metres east and north."""
        east, north = -metres @ self.upwards(image.middle, height)
        angle = math.copysign(math.degrees(math.atan(math.hypot(east, north))), east)
        azimuth = math.degrees(math.atan2(east, north)) % 360
        source = "metadata" if self.kind == "rpc" else "estimated"
        look = {"look_angle_deg": round(angle, 2) + 0.0, "look_azimuth_deg": round(azimuth, 1) if angle else None}
        return replace(self, described=look | {"look_angle_source": source} | more)

    def stored(self) -> dict[str, Any]:
        first = self.offsets[0]
        col, row = np.stack([each.coefficients for each in self.offsets], 1).tolist()
        rays = {"heights": self.heights, "origin": first.origin, "unit": first.unit, "col": col, "row": row}
        return self.described | {"kind": self.kind, "rays": rays}

    def rescaled(self, to_lon_lat: Any) -> Rays:
        return self

    def _weights(self, heights: np.ndarray | float) -> list[Any]:
        """Of each of its own heights, in the polynomial through all of them."""
        nodes = self.heights
        return [math.prod((heights - other) / (node - other) for other in nodes if other != node) for node in nodes]

    def _offset(self, level: np.ndarray, weights: list[Any]) -> np.ndarray:
        first = self.offsets[0]
        unit = (level - along(first.origin, level)) / first.unit
        terms = monomials(np.clip(unit, -_REACH, _REACH) if first.degree > 1 else unit, first.degree)
        parts = np.tensordot([each.coefficients for each in self.offsets], terms, 1)
        return sum((weight * part for weight, part in zip(weights, parts, strict=True)), np.zeros(level.shape))
