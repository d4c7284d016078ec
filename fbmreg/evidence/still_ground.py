"""The odds that a layer is the still ground, from its size, its rigidity, its brightness and the headers."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from fbmreg.evidence.ground import GroundMap
from fbmreg.evidence.layers import LEAST_TOLERANCE_PX, RigidPart, cloudiness
from fbmreg.evidence.regions import AROUND
from fbmreg.fitting.calibration import APART_PX
from fbmreg.fitting.fit import MappingFit
from fbmreg.fitting.header_prior import shift_density
from fbmreg.fitting.uncertainty import rms
from fbmreg.geometry.mapping import Mapping
from fbmreg.geometry.transforms import Polynomial
from fbmreg.tiepoints import TiePoints

_AREA_POWER = 3.5  # at which a layer of 70% is twenty times as likely to be the still ground as one of 30%


@dataclass(frozen=True)
class Layer:
    """Ground that moves as one.

    Attributes:
        mapping: That fits it.
        points: Its tie points.
        share: Of the matched ground, that they speak for.
        fringe: The share that shades into it, as ice does into the middle of its flow.
        header_px: How far it lies from where the headers put it, as an RMS in pixels of the coarser image. None
            where there are no headers.
        extent: The area that it spans, over that of all the matched ground. Still ground tends to lie round what
            moves. None where the points are too few to say.
        shear_px: The RMS of the part of its correction that is no shift, rotation or scale, in the same pixels.
        plausibility: A factor on its odds from other evidence, such as the other dates of a series.
    """

    mapping: Mapping
    points: TiePoints
    share: float
    fringe: float
    header_px: float | None
    extent: float | None = None
    shear_px: float = 0.0
    plausibility: float = 1.0

    def odds(self, others: list[Layer]) -> float:
        """That it is the still ground, and none of the others, up to a factor that they all share."""
        cloud = sum(max(cloudiness(self.points, each.points), 0) for each in others if each is not self)
        size = self.share if self.extent is None else math.sqrt(self.share * self.extent)
        return self._prior * (size * self._rigidity**2) ** _AREA_POWER * math.exp(-cloud)

    def reason_against(self, other: Layer) -> str:
        """For people: what tells most against another layer that is larger."""
        reasons = {
            "which looks like cloud": cloudiness(other.points, self.points),
            "which flows": 2 * _AREA_POWER * math.log(self._rigidity / other._rigidity),
            "which lies farther from the headers": math.log(self._prior / other._prior),
        }
        return max(reasons, key=lambda reason: reasons[reason])

    @property
    def _prior(self) -> float:
        """Two mapped products seldom differ by a shear, and flowing ice often does."""
        if self.header_px is None:
            return self.plausibility
        return self.plausibility * shift_density(self.header_px) / (1 + (self.shear_px / LEAST_TOLERANCE_PX) ** 2)

    @property
    def _rigidity(self) -> float:
        return (self.share + 1e-12) / (self.share + self.fringe + 1e-12)

    def distance_to(self, mapping: Mapping) -> float:
        """The median distance between its own mapping and another, at its tie points, in reference pixels."""
        at = self.points.moving
        return float(np.median(np.hypot(*(self.mapping.forward(at) - mapping.forward(at)))))


def layers_of(fit: MappingFit, ground: GroundMap, is_placed: bool, rng: np.random.Generator) -> list[Layer]:
    """A fit's own layer, and then the largest rigid part of the ground that lies apart from it, if there is one.

    Args:
        fit: The fitted mapping.
        ground: Its tie points, with those that were found elsewhere.
        is_placed: Whether both images have headers.
        rng: Draws RANSAC's samples.
    """
    points = ground.points
    areas = ground.areas()
    members, fringe, own_fringe = np.zeros((3, len(points)), bool)

    def layer(mapping: Mapping, members: np.ndarray, fringe: np.ndarray) -> Layer:
        own = points[members]
        header_px = rms((own.reference - own.placed) ** 2) / fit.options.pixel_px if is_placed else None
        return Layer(mapping, own, float(areas[members].sum()), float(areas[fringe].sum()), header_px)

    if points.moved.sum() < AROUND:
        return [layer(fit.mapping, points.inliers, own_fringe)]
    base, part = _rigid_elsewhere(fit, rng)
    members[points.moved] = part.members
    fringe[points.moved] = part.fringe
    own_fringe = points.moved & ~members & (np.hypot(*points.residuals) < part.fringe_px)
    if base is not fit.mapping:  # the fit bends where the rest of the image does not
        own_fringe |= points.inliers
    # A fit to a broad flow bends, or keeps points that miss it by far. Those are no part of a rigid layer.
    corrected = fit.mapping.correction(points.placed)
    affine = Polynomial.through(points.placed[:, points.inliers], corrected[:, points.inliers], 1)
    misses = np.hypot(*(points.residuals + corrected - affine(points.placed)))
    is_loose = points.inliers & (misses > max(APART_PX * fit.options.pixel_px, np.min(misses[points.inliers])))
    own = layer(fit.mapping, points.inliers & ~is_loose, own_fringe | is_loose)
    return [own, layer(base.followed_by(part.correction), members, fringe)] if members.sum() >= AROUND else [own]


def _rigid_elsewhere(fit: MappingFit, rng: np.random.Generator) -> tuple[Mapping, RigidPart]:
    """The largest rigid part of the moved ground, and the mapping that it is an affine change of.

    That is the fit's own mapping, or if that was bent to follow a broad flow, the affine that is nearest to it.
    """
    mapping = fit.mapping
    moved = fit.points[fit.points.moved]
    used = fit.points.moving[:, fit.points.inliers]

    def rigid_part(base: Mapping) -> RigidPart:
        mapped = base.forward(moved.moving)
        return RigidPart.of(mapped, moved.reference - mapped, fit.options.pixel_px, rng)

    part = rigid_part(mapping)
    source, target = mapping.sides(used, mapping.forward(used))
    affine = Polynomial.through(source, target, 1)
    if np.hypot(*(target - affine(source))).max() > part.fringe_px:
        unbent = rigid_part(base := mapping.corrected(affine))
        if unbent.members.sum() > part.members.sum() + AROUND:
            return base, unbent
    return mapping, part
