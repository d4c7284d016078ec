"""Relief displacement: the step by which a camera and the ground's heights move the pixels of a raw image (§4.1)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Literal, Protocol

import numpy as np

from fbmreg.geometry.pixels import Box, Transform, along, to_index
from fbmreg.geometry.steps import Chain, fixed_point

_STEP_SHARES = [1.0] * 6 + [0.5] * 24  # steep slopes make whole steps overshoot


class Camera(Protocol):
    """How height displaces the pixels of a raw image. The kinds are in `fbmreg.cameras`.

    A *level* pixel is where a raw one would be if its ground were at height zero. Both are shaped (2, ...), and
    heights are in metres.
    """

    def to_level(self, raw: np.ndarray, heights: np.ndarray) -> np.ndarray: ...

    def from_level(self, level: np.ndarray, heights: np.ndarray) -> np.ndarray: ...

    def stored(self) -> dict[str, Any]:
        """Its fields of the relief's record in a stage file."""

    def rescaled(self, to_lon_lat: Transform) -> Camera:
        """The camera once a fit has said where its level pixels lie. It is the same object if that changes nothing."""
        return self


@dataclass(frozen=True)
class Heights:
    """Metres, with no gaps, over a part of the map-projected image, at every `step` of its pixels."""

    values: np.ndarray
    region: Box
    step: float
    tiles: tuple[Any, ...] = ()  # the records of the files that they were read from

    def at(self, points: np.ndarray) -> np.ndarray:
        """Bilinear, and level beyond the region."""
        from scipy import ndimage

        cells = (points - along(self.region.corner, points)) / self.step
        indices = np.nan_to_num(to_index(cells, Box.of(self.values.shape))).reshape(2, -1)
        return ndimage.map_coordinates(self.values, indices, float, order=1, mode="nearest").reshape(points.shape[1:])


@dataclass(frozen=True)
class Relief:
    """A `Step`. The chain before it maps ground at height zero."""

    raw: Literal["moving", "reference"]  # the other image is the map-projected one
    camera: Camera
    heights: Heights

    smooth_px = 0.0

    def remove(self, raw: np.ndarray, mapped: np.ndarray) -> np.ndarray:
        """The level pixels of raw ones whose ground lies at `mapped` in the other image."""
        return self.camera.to_level(raw, self.heights.at(mapped))

    def forward(self, moving: np.ndarray, before: Chain) -> np.ndarray:
        return (self._from_raw if self.raw == "moving" else self._to_raw)(moving, before.forward)

    def back(self, reference: np.ndarray, before: Chain) -> np.ndarray:
        return (self._to_raw if self.raw == "moving" else self._from_raw)(reference, before.back)

    def stored(self) -> dict[str, Any]:
        heights = {"region": self.heights.region, "step": self.heights.step, "dem": self.heights.tiles}
        return {"raw": self.raw} | self.camera.stored() | heights

    def _to_raw(self, mapped: np.ndarray, level: Transform) -> np.ndarray:
        return self.camera.from_level(level(mapped), self.heights.at(mapped))

    def _from_raw(self, raw: np.ndarray, level: Transform) -> np.ndarray:
        """The height belongs to the position that is being sought: follow the line of sight down to the ground."""
        start = raw.reshape(2, -1)

        def ground(which: np.ndarray, found: np.ndarray) -> np.ndarray:
            return level(self.remove(start[:, which], found))

        return fixed_point(ground, level(start), _STEP_SHARES).reshape(raw.shape)
