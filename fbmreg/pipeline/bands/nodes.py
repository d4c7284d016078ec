"""A group of bands as an image to register, and the images of two groups that are best registered on each other."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import compress

import numpy as np

from fbmreg.bands.channels import Mixture
from fbmreg.bands.comparison import Detail, is_near, likeness
from fbmreg.bands.grouping import Group
from fbmreg.bands.places import Alignment
from fbmreg.geometry.image import Image
from fbmreg.geometry.transforms import PlaneMap, Polynomial, pixel_size
from fbmreg.io.raster.band_info import BandInfo
from fbmreg.pipeline.bands.links import as_scene
from fbmreg.scenes.scene import Scene

_MUCH_MORE = 1.2  # the factor by which a part of a group must be more alike, to be matched in place of the whole


@dataclass(eq=False)
class Part:
    """The mean of some channels of a group. Nothing of it is read until it is needed.

    `weights` has a 1 for each of them, among all the channels of the alignment.
    """

    alignment: Alignment
    group: Group
    weights: np.ndarray

    @cached_property
    def image(self) -> Image:
        return self.alignment.channels.mixed(self.weights)

    def scene(self) -> Scene:
        """A new one for each link. Links run side by side, and a scene keeps what has been worked out about it."""
        return as_scene(self.alignment.channels.scene, self.image, self.alignment.to_matched)

    @cached_property
    def detail(self) -> Detail:
        channels = self.alignment.channels
        return self.alignment.grouping.detail_of(Mixture(channels.stack, self.weights), channels.scene)

    @cached_property
    def in_group(self) -> tuple[PlaneMap, float]:
        """The affine from its pixels to where its group is taken to be, and the RMS error of that, in those pixels."""
        grouping, corners = self.alignment.grouping, self.alignment.channels.stack.box.lattice(2)
        within, channels = grouping.within(self.group), compress(self.alignment.channels.channels, self.weights)
        own = [within[member.index] for channel in channels for member in channel.members]
        affine = Polynomial.through(corners, np.mean([each[0](corners) for each in own], 0), 1)
        variance = np.mean([each[2] for each in own]) * (1 / len(own) - 1 / len(within))
        of_frame = self.group.variance * grouping.factor**2 * (self.group is grouping.groups[0])
        return affine, math.sqrt(variance + of_frame)


@dataclass(eq=False)
class Node:
    """A group in the network of a scene's bands."""

    alignment: Alignment
    group: Group

    @cached_property
    def parts(self) -> list[Part]:
        """The whole group, and then each of its channels, if it has several."""
        is_own = np.array([channel.group is self.group for channel in self.alignment.channels.channels], float)
        singles = list(np.diag(is_own)[is_own > 0]) if is_own.sum() > 1 else []
        return [Part(self.alignment, self.group, weights) for weights in (is_own, *singles)]

    @cached_property
    def bands(self) -> list[BandInfo]:
        return [self.alignment.channels.scene.bands[member.index] for member in self.group.members]

    @property
    def is_good(self) -> bool:
        """Whether it should show the ground well."""
        return any(band.use == "good" for band in self.bands)

    @property
    def seam(self) -> int | None:
        seams = {band.seam for band in self.bands}
        return seams.pop() if len(seams) == 1 else None

    @property
    def to_matched(self) -> PlaneMap:
        return self.alignment.to_matched

    @property
    def pixel_px(self) -> float:
        """The side of its pixel, in the matched band's."""
        return pixel_size(self.to_matched, np.zeros(2))

    def likeness_to(self, other: Node) -> float:
        """Zero unless they were seen to lie near each other."""
        return likeness(self.group.detail, other.group.detail) if self.is_near(other) else 0.0

    def is_near(self, other: Node) -> bool:
        return self.alignment is other.alignment and is_near(self.group.detail, other.group.detail)

    def distance_to(self, other: Node) -> float:
        """Between their nearest bands, by their wavelengths, or else by their numbers."""
        ours, theirs = ([band.wavelength_nm or band.number for band in each.bands] for each in (self, other))
        return float(np.abs(np.subtract.outer(ours, theirs)).min())


def most_alike(first: Node, second: Node) -> tuple[Part, Part]:
    """A part of each. The bands at which two spectrometers meet show the same, where their means may not."""
    if first.alignment is not second.alignment:
        return first.parts[0], second.parts[0]

    def best(parts: list[Part], other: Part) -> Part:
        if len(parts) == 1:
            return parts[0]
        return max(
            parts, key=lambda part: likeness(part.detail, other.detail) * (_MUCH_MORE if part is parts[0] else 1)
        )

    ours = best(first.parts, second.parts[0])
    return ours, best(second.parts, ours)
