"""Where each band of a raster lies in the band that was matched, how well that is known, and whether to act on it."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from fbmreg.bands.channels import Channels
from fbmreg.bands.comparison import TOGETHER_PX
from fbmreg.bands.grouping import Group, Grouping
from fbmreg.fine_stage.verified import VerifiedGround
from fbmreg.geometry.band_offset import BandOffset, Seam
from fbmreg.geometry.pixels import Box, Transform
from fbmreg.geometry.transforms import PlaneMap, Polynomial

_FALSE_ALARM = 2e-3  # that a band which lies in place gets a mapping of its own
_BEYOND_ERROR = math.sqrt(-math.log(_FALSE_ALARM))  # times the RMS error
# All fragments between two bands lie at about one fraction of a pixel, so nothing averages their pixel-locking bias
# out. A second run on the output shows it: `scripts/benchmark networks-bands`.
_LOCKING_PX = 0.03
_DEGREES = (1, 2, 3)  # of an offset: the lowest that follows what was measured, or else the last with a field


class OffsetErrors(NamedTuple):
    """The RMS errors of a measured offset.

    Attributes:
        still_px: Over the overlap, on the ground that it follows.
        chance_px: How far chance and unlike content may have drawn it aside, where it was measured.
        moved_px: From ground that follows another offset, as things near a camera with several lenses do.
    """

    still_px: float = 0.0
    chance_px: float = 0.0
    moved_px: float = 0.0

    def plus(self, other: OffsetErrors) -> OffsetErrors:
        return OffsetErrors(*map(math.hypot, self, other))

    def times(self, factor: float) -> OffsetErrors:
        return OffsetErrors(*(each * factor for each in self))


@dataclass(frozen=True)
class Place:
    """Of a group of bands. Lengths are in pixels of the matched band.

    Attributes:
        offset: As it was measured.
        errors: Of that.
        size_px: How far it moves a pixel of the verified ground, as an RMS.
    """

    offset: BandOffset = field(default_factory=BandOffset)
    errors: OffsetErrors = field(default_factory=OffsetErrors)
    size_px: float = 0.0

    @classmethod
    def through(
        cls, measured: Transform, box: Box, seam: float | None, ground: VerifiedGround, errors: OffsetErrors
    ) -> Place:
        """With the simplest polynomials that follow a mapping over a box, on either side of any seam's column."""
        tolerance_px = max(errors.chance_px / 2, _LOCKING_PX / 3)

        def fitted(part: Box) -> tuple[PlaneMap, float]:
            points = part.grown(-1).lattice(33).reshape(2, -1)
            targets = measured(points)
            for degree in _DEGREES:
                offset = Polynomial.through(points, targets, degree)
                if (misfit := _length(offset(points) - targets)) < tolerance_px:
                    break
            return offset, misfit

        whole, misfit = fitted(box)
        offset = BandOffset(whole)
        if seam is not None:
            (left, first), (right, second) = fitted(box._replace(right=int(seam))), fitted(box._replace(left=int(seam)))
            along = Box(int(seam), box.top, int(seam), box.bottom).lattice(9).reshape(2, -1)
            if _length(left(along) - right(along)) > max(_BEYOND_ERROR * errors.chance_px, TOGETHER_PX):
                offset, misfit = BandOffset(left, Seam(seam, right)), max(first, second)
        if offset.seam is None and misfit > tolerance_px:
            offset = BandOffset.with_field(whole, measured, box)
            misfit = _length(offset(ground.overlap) - measured(ground.overlap))
        moves = offset(ground.middles) - ground.middles
        locking = _LOCKING_PX * _length(np.sin(2 * np.pi * moves))
        return cls(offset, errors.plus(OffsetErrors(math.hypot(misfit, locking))), _length(moves))

    @property
    def is_apart(self) -> bool:
        """Whether it lies off the matched band by more than chance and unlike content explain."""
        return self.size_px > max(_BEYOND_ERROR * self.errors.chance_px, TOGETHER_PX)

    @property
    def measured_error_px(self) -> float:
        """Of its offset, over all the ground."""
        return math.hypot(self.errors.still_px, self.errors.moved_px)

    @property
    def error_px(self) -> float:
        """If its offset is acted on only where it lies apart. One that is not may be real, beyond its error."""
        left = 0 if self.is_apart else max(self.size_px**2 - self.errors.chance_px**2, 0)
        return math.hypot(self.measured_error_px, math.sqrt(left))


@dataclass(frozen=True)
class Placed:
    """How a band is written: by an offset, or by None if it follows the matched band; and its RMS error then.

    `size_px` is how far it was found to lie apart, which is zero if that is within its error.
    """

    offset: BandOffset | None
    error_px: float
    size_px: float


@dataclass(frozen=True)
class Alignment:
    """What is known of one raster's bands.

    Attributes:
        grouping: Its bands.
        channels: Of the groups that show anything.
        places: Of those that could be measured.
        to_matched: From its pixels to the matched band's, by the headers.
        cloud_level: The brightness of the matched band from which it shows cloud, if its bands showed any to drift.
    """

    grouping: Grouping
    channels: Channels
    places: Mapping[Group, Place]
    to_matched: PlaneMap
    cloud_level: float | None = None

    @property
    def unmatched(self) -> list[int]:
        """The bands that show something, and whose place was not found."""
        groups = set(self.channels.groups) - self.places.keys()
        return sorted(member.index for group in groups for member in group.members)

    def aligned(self) -> Channels:
        """The channels that are fit to be mixed, each where its group was measured to lie.

        An offset is used here even where it is within its error. Whatever unlike content has drawn it aside by, it
        draws the other image's bands aside by too.
        """
        aligned = self.channels.aligned(
            {group: place.offset if place.size_px else None for group, place in self.places.items()}
        )
        within = {index: sum(own[1:]) for group in self.places for index, own in self.grouping.within(group).items()}
        # The channels of a group share the error of its offset, and each has a little of its own.
        groups = np.array([list(self.places).index(each.group) for each in aligned.channels])
        shared = np.array([self.places[each.group].measured_error_px ** 2 for each in aligned.channels])
        own = [np.mean([within[member.index] for member in each.members]) for each in aligned.channels]
        return replace(aligned, covariance=(groups[:, None] == groups) * shared + np.diag(own))

    def bands(self, is_each_own: bool) -> dict[int, Placed]:
        """By its index, each band that was measured. All get an offset of their own, or only those that lie apart."""
        scale = math.sqrt(abs(np.linalg.det(self.to_matched.as_affine()[:, :2])))
        from_matched = Polynomial.affine(np.linalg.inv([*self.to_matched.as_affine(), (0, 0, 1)]))
        placed = {}
        for group, place in self.places.items():
            size_px = place.size_px * place.is_apart
            for index, (own, square, variance) in self.grouping.within(group).items():
                if is_each_own:
                    offset = _after(from_matched.then(own).then(self.to_matched), place.offset)
                    error_px = math.hypot(place.measured_error_px, math.sqrt(variance) * scale)
                    placed[index] = Placed(offset, error_px, size_px)
                else:
                    error_px = math.hypot(place.error_px, math.sqrt(square + variance) * scale)
                    placed[index] = Placed(place.offset if place.is_apart else None, error_px, size_px)
        return placed


def _after(first: PlaneMap, offset: BandOffset) -> BandOffset:
    seam = offset.seam and offset.seam._replace(onto_matched=first.then(offset.seam.onto_matched))
    return replace(offset, onto_matched=first.then(offset.onto_matched), seam=seam)


def _length(vectors: np.ndarray) -> float:
    return math.sqrt(np.nanmean(np.sum(vectors**2, 0)))
