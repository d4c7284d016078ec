"""The mapping from moving to reference pixels."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from fbmreg.geometry.band_offset import BandOffset
from fbmreg.geometry.field import Field
from fbmreg.geometry.flow import Flow
from fbmreg.geometry.pixels import Box
from fbmreg.geometry.relief import Relief
from fbmreg.geometry.reprojection import with_pointing
from fbmreg.geometry.steps import Chain, Step
from fbmreg.geometry.swath import Swath
from fbmreg.geometry.transforms import IDENTITY, PlaneMap, jacobian, pixel_size


@dataclass(frozen=True)
class Mapping:
    """A chain of steps, which run in the order of these fields. A stage file stores each under the same name.

    Attributes:
        placement: Where the headers put a moving pixel.
        correction: The global model that was fitted: a polynomial or a homography.
        field: The local displacement.
        ref_swath: Of a reference that is a swath. The steps before it lead to its straightened pixels.
        relief: The raw image's camera, and the heights. Without it, all ground counts as level.
        flow: Of ground that moved, if that is followed.
        offset: Of one band, if the mapping is not the matched band's.
    """

    placement: PlaneMap
    correction: PlaneMap = IDENTITY
    field: Field | None = None
    ref_swath: Swath | None = None
    relief: Relief | None = None
    flow: Flow | None = None
    offset: BandOffset | None = None

    @cached_property
    def steps(self) -> dict[str, Step]:
        return {each.name: step for each in fields(self) if (step := getattr(self, each.name)) is not None}

    def forward(self, moving: np.ndarray) -> np.ndarray:
        """The reference pixels of moving pixels, both shaped (2, ...)."""
        return Chain(tuple(self.steps.values())).forward(moving)

    def inverse(self, reference: np.ndarray) -> np.ndarray:
        """The moving pixels of reference pixels, both shaped (2, ...). NaN where there are none."""
        return Chain(tuple(self.steps.values())).back(reference)

    def sides(self, moving: np.ndarray, reference: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Matched points as the correction should map them: placed, and rid of relief."""
        if self.relief is not None:
            moving, reference = self.relief.removed(moving, reference)
        return self.placement(moving), self.ref_swath.straightened(reference) if self.ref_swath else reference

    @property
    def header(self) -> Mapping:
        """What the headers alone say of level ground."""
        return Mapping(self.uncorrected.placement, ref_swath=self.ref_swath)

    @property
    def uncorrected(self) -> Mapping:
        """Without all that was fitted, but with its relief."""
        return replace(self, placement=with_pointing(self.placement, None), correction=IDENTITY, field=None)

    @property
    def level(self) -> Mapping:
        """The global part alone."""
        return Mapping(self.placement, self.correction)

    @property
    def smooth(self) -> Mapping:
        """The global part, of a swath's straightened pixels. Its slope at one point stands for that around it."""
        return Mapping(self.placement.smooth, self.correction)

    @property
    def without_relief(self) -> Mapping:
        """The mapping of still ground, without its relief."""
        return replace(self, relief=None, flow=None)

    @property
    def steepest(self) -> float:
        """A bound on the field's slope, in moving pixels. Under 1, the mapping is one to one."""
        if self.field is None:
            return 0.0
        return self.field.steepest(np.linalg.inv(jacobian(self.smooth.forward, np.array(self.placement.origin))))

    @property
    def smooth_px(self) -> float:
        """Moving pixels over which a cubic follows the mapping closely enough to stand in for it."""
        return min(step.smooth_px for step in self.steps.values())

    def corrected(self, correction: PlaneMap, field: Field | None = None) -> Mapping:
        """The mapping with another correction and field."""
        return replace(self, correction=correction, field=field)

    def followed_by(self, move: PlaneMap) -> Mapping:
        """The mapping with a further correction, in reference pixels. The field stays as it is."""
        return replace(self, correction=self.correction.then(move))

    def with_relief(self, relief: Relief | None, part: Box) -> Mapping:
        """The mapping with this relief that stays nearest to the present one over a part of the moving image."""
        return self if relief is self.relief else replace(self, relief=relief).nearest_to(self, part)

    def nearest_to(self, other: Mapping, part: Box) -> Mapping:
        """With a correction of the other's kind, that brings it nearest to that one over a part of the image."""
        points = part.lattice(25)
        return self.corrected(other.correction.refitted(*self.sides(points, other.forward(points))))

    def pixel_size(self, moving: np.ndarray) -> float:
        """The side of a moving pixel at one point, in reference pixels."""
        return pixel_size(self.smooth.forward, moving)
