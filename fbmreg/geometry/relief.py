"""Relief displacement: the step by which a camera and the ground's heights move the pixels of a raw image (§4.1)."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, Literal, Protocol

import numpy as np

from fbmreg.geometry.heights import Heights
from fbmreg.geometry.pixels import Box, Transform
from fbmreg.geometry.rays import Rays
from fbmreg.geometry.steps import Chain, fixed_point
from fbmreg.geometry.transforms import Polynomial

_STEP_SHARES = [1.0] * 6 + [0.5] * 24  # steep slopes make whole steps overshoot


class Camera(Protocol):
    """How height displaces pixels: those of the raw image, or those of the map-projected one. See `fbmreg.cameras`.

    A *level* pixel is where one would be if all ground lay at one height. Both are shaped (2, ...), and heights are in
    metres.
    """

    @property
    def acts_on(self) -> str:
        """ "raw" or "mapped"."""

    def to_level(self, pixels: np.ndarray, heights: np.ndarray, /) -> np.ndarray: ...

    def from_level(self, level: np.ndarray, heights: np.ndarray, /) -> np.ndarray: ...

    def stored(self) -> dict[str, Any]:
        """Its fields of the relief's record in a stage file."""

    def rescaled(self, to_lon_lat: Transform) -> Camera:
        """The camera once a fit has said where its level pixels lie. It is the same object if that changes nothing."""


@dataclass(frozen=True)
class Relief:
    """A `Step`. The chain before it maps level pixels.

    Attributes:
        raw: Which image is the raw one. The other is map-projected.
        camera: The raw image's.
        heights: On the other image.
        guess: Where no metadata gives the camera, the raw image as a push-broom. The tie points then choose between
            that and the other kinds.
    """

    raw: Literal["moving", "reference"]
    camera: Camera
    heights: Heights
    guess: Camera | None = None

    @property
    def smooth_px(self) -> float:
        return math.inf if self.is_idle else 0.0

    @property
    def is_idle(self) -> bool:
        """Whether the tie points showed that heights displace nothing."""
        return isinstance(self.camera, Rays) and self.camera.kind == "none"

    @property
    def rays(self) -> Rays | None:
        """The camera, if it has lines of sight that lean."""
        return self.camera if isinstance(self.camera, Rays) and not self.is_idle else None

    @property
    def end(self) -> int:
        """Whose pixels the camera acts on: 0 for the moving image, and 1 for the reference."""
        return int((self.raw == "moving") == (self.camera.acts_on == "mapped"))

    def mapped(self, moving: np.ndarray, reference: np.ndarray) -> np.ndarray:
        """Of matched points, those in the map-projected image."""
        return reference if self.raw == "moving" else moving

    def removed(
        self, moving: np.ndarray, reference: np.ndarray, heights: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Matched points as they would lie on level ground. By default their heights are looked up."""
        heights = self.heights.at(self.mapped(moving, reference)) if heights is None else heights
        if self.end:
            return moving, self.camera.to_level(reference, heights)
        return self.camera.to_level(moving, heights), reference

    def forward(self, moving: np.ndarray, before: Chain) -> np.ndarray:
        return (self._from_raw if self.raw == "moving" else self._to_raw)(moving, before.forward)

    def back(self, reference: np.ndarray, before: Chain) -> np.ndarray:
        return (self._to_raw if self.raw == "moving" else self._from_raw)(reference, before.back)

    def are_known(self, mapped: np.ndarray) -> np.ndarray:
        """Whether the DEM has the heights of these pixels of the map-projected image, or none are needed."""
        return np.ones(mapped.shape[1:], bool) if self.is_idle else self.heights.are_known(mapped)

    def are_seen(self, mapped: np.ndarray) -> np.ndarray:
        """Whether the DEM has the heights of these pixels of the map-projected image, and no relief hides them."""
        box = Box.around(mapped)
        if (rays := self.rays) is None or not box.area:
            return self.are_known(mapped)
        nodes = box.lattice(3)
        upwards = Polynomial.through(nodes, rays.upwards(nodes, float(self.heights.at(nodes).mean())), 1)
        return self.heights.are_known(mapped) & ~self.heights.are_hidden(mapped, box, upwards)

    def stored(self) -> dict[str, Any]:
        heights = {"region": self.heights.region, "step": self.heights.step, "dem": self.heights.tiles}
        units = {"units_m": self.heights.units_m} if set(self.heights.units_m) - {1} else {}
        return {"raw": self.raw} | self.camera.stored() | heights | units

    def _to_raw(self, mapped: np.ndarray, across: Transform) -> np.ndarray:
        """`across` takes level pixels of the map-projected image to those of the raw one."""
        if self.is_idle:
            return across(mapped)
        if rays := self.rays:
            return across(rays.to_level(mapped, self.heights.at(mapped)))
        return self.camera.from_level(across(mapped), self.heights.at(mapped))

    def _from_raw(self, raw: np.ndarray, across: Transform) -> np.ndarray:
        """The height belongs to the position that is being sought: follow the line of sight down to the ground."""
        if self.is_idle:
            return across(raw)
        if rays := self.rays:
            level = across(raw)
            return rays.from_level(level, self.heights.where_met(lambda height: rays.from_level(level, height)))
        start = raw.reshape(2, -1)

        def ground(which: np.ndarray, found: np.ndarray) -> np.ndarray:
            return across(self.camera.to_level(start[:, which], self.heights.at(found)))

        return fixed_point(ground, across(start), _STEP_SHARES).reshape(raw.shape)
