"""Every band of a raster, sorted into groups whose members lie on each other."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from fbmreg._runtime.workers import Workers
from fbmreg.bands.comparison import SCORED, SIDE, TOGETHER_PX, Comparer, Comparison, Detail
from fbmreg.fine_stage.verified import PART_PX, VerifiedGround
from fbmreg.fitting.uncertainty import SHARED_BY_UNLIKE
from fbmreg.geometry.image import Image, shrunk
from fbmreg.geometry.pixels import Box, centres
from fbmreg.geometry.transforms import PlaneMap, Polynomial
from fbmreg.io.raster.values.classes import are_classes
from fbmreg.scenes.scene import Scene
from fbmreg.sensor.contrast import shows_ground

_WINDOWS = 40
_FEW = 16  # bands
_AT_ONCE = 12  # bands that a thread reads and whitens
_NEAREST = 3  # groups that a band is compared with, beside the first and the latest


@dataclass(frozen=True)
class Member:
    """A band in its group.

    Attributes:
        index: In its raster.
        weight: Of its values in the group's mean. It is negative if the band is dark where the others are bright.
        has_gaps: Whether it lacks pixels that the raster's matched band has.
        parameters: Of the affine from its pixels to those of the group's first band, as measured.
        variance: The mean squared error of that.
        correlation: Of its detail with the group's; zero for the first band.
    """

    index: int
    weight: float
    has_gaps: bool
    parameters: np.ndarray
    variance: float
    correlation: float = 0.0


@dataclass(eq=False)
class Group:
    """Bands that lie on each other. `windows` and `detail` are their mean's."""

    members: list[Member]
    windows: np.ndarray
    detail: Detail
    parameters: np.ndarray  # of where that mean lies, as a member's
    variance: float = 0.0  # the mean squared error of that, which all later members share
    total: float = 1.0  # of the members' shares in it
    near: dict[Group, Comparison] = field(default_factory=dict)  # the groups that it was found within two pixels of
    holds_classes: bool = False

    @cached_property
    def _first_shows_ground(self) -> bool:
        return shows_ground(self.windows)

    @property
    def is_sound(self) -> bool:
        """Whether it is more than one band of noise."""
        return len(self.members) > 1 or self._first_shows_ground

    @property
    def shows_ground(self) -> bool:
        """Whether it is a picture of anything. Noise is not, and nor are classes and flags."""
        return (bool(self.near) or shows_ground(self.windows)) and not self.holds_classes

    def distance_to(self, index: int) -> int:
        return min(abs(member.index - index) for member in self.members)


@dataclass(frozen=True)
class Grouping:
    """The groups of a raster's bands. The first holds the scene's own band. A blank band is in none."""

    groups: list[Group]
    comparer: Comparer
    boxes: list[Box]  # of the windows
    factor: int  # the side of their pixel, in the raster's

    def detail_of(self, image: Image, scene: Scene) -> Detail:
        """Of any mixture of the scene's bands, in the same windows."""
        windows = without_levels(np.array([shrunk(image.read(box), self.factor) for box in self.boxes]), scene)
        return Detail.of(windows / np.float32(_usual_step(windows) or 1))

    def between(self, group: Group, other: Group) -> tuple[PlaneMap, float] | None:
        """The affine from one group's pixels to another's and its RMS error, if the quick look could measure that."""
        seen = group.near.get(other)
        if seen is None or seen.parameters is None:
            return None
        error_px = math.sqrt(
            seen.variance + group.variance + other.variance + (SHARED_BY_UNLIKE * seen.scatter_px) ** 2
        )
        return self._affine(seen.parameters + group.parameters), error_px * self.factor

    def _affine(self, parameters: np.ndarray) -> PlaneMap:
        enlarged, reduced = (Polynomial.affine(np.eye(2, 3) * each) for each in (self.factor, 1 / self.factor))
        return reduced.then(self.comparer.model.correction(parameters)).then(enlarged)

    def within(self, group: Group) -> dict[int, tuple[PlaneMap, float, float]]:
        """How far each member is likely to lie from its group's mean, or in the first group from the scene's band.

        What the members show beyond their errors is taken as their true spread, and each measurement is shrunk to that.

        Returns:
            By the band's index: the affine from its pixels; the mean square of that displacement; and of its error.
        """
        measured = np.array([member.parameters for member in group.members])
        noise = np.array([member.variance for member in group.members]) + 1e-12
        noise[0] = noise[min(1, len(noise) - 1)]  # the first was measured when the second was
        apart = measured - np.average(measured, 0, 1 / noise)
        squares = self.comparer.mean_square(apart)
        spread = max(np.average(squares - noise, 0, 1 / noise), np.median(noise) / math.sqrt(len(noise)))
        spreads = np.maximum(spread, squares - 4 * noise)  # one band may be an exception
        trust = spreads / (spreads + noise)
        expected, variances = trust[:, None] * apart, trust * noise
        if group is self.groups[0]:
            expected, variances = expected - expected[0], np.r_[0, variances[1:] + max(variances[0], group.variance)]
        return {
            member.index: (
                self._affine(parameters),
                float(self.comparer.mean_square(parameters)) * self.factor**2,
                float(variance) * self.factor**2,
            )
            for member, parameters, variance in zip(group.members, expected, variances, strict=True)
        }


@dataclass(frozen=True)
class _Seen:
    """One band's windows: their `values`, and those less their levels and divided by the usual step between pixels."""

    index: int
    values: np.ndarray
    windows: np.ndarray
    step: float
    valid: float  # the share of its pixels
    detail: Detail


def group_bands(
    scene: Scene, indices: Sequence[int], ground: VerifiedGround, factor: int, workers: Workers
) -> Grouping:
    """Compare each band with the groups that the bands before it made, going outwards from the scene's own.

    Args:
        scene: The image.
        indices: The bands of its raster to sort, with its own.
        ground: Where to compare them.
        factor: So many pixels a side are averaged into one, as in an image that was enlarged.
        workers: The threads to work on.
    """
    own = scene.unmasked.index
    order = sorted(indices, key=lambda index: (index < own, abs(index - own)))
    boxes = _boxes(ground, scene.raster.part, factor)
    # A band that is wrongly set apart costs only the time of a closer look, so about one such is allowed.
    comparer = Comparer(np.array([box.middle for box in boxes]).T / factor, false_alarm=1 / (len(order) + 1))
    groups: list[Group] = []
    most_valid = 0.0
    for band in _seen(scene, order, boxes, ground, factor, workers):
        most_valid = most_valid or band.valid
        near = _compared(band, _candidates(groups, band.index), comparer)
        has_gaps, likest = band.valid < 0.99 * most_valid, min(near, key=lambda each: near[each].variance, default=None)
        # A band that is too noisy or unlike to be sure of gets a closer look, unless there are too many for that.
        if likest and near[likest].agrees and (near[likest].variance < TOGETHER_PX**2 or len(order) > _FEW):
            _join(likest, band, near[likest], has_gaps)
        else:
            first = Member(band.index, 1 / band.step, has_gaps, np.zeros(6), 0.0)
            is_classes = are_classes(list(band.values.astype(float)))
            groups.append(Group([first], band.windows, band.detail, np.zeros(6), near=near, holds_classes=is_classes))
    return Grouping(groups, comparer, boxes, factor)


def _candidates(groups: list[Group], index: int) -> list[Group]:
    sound = sorted((group for group in groups if group.is_sound), key=lambda group: group.distance_to(index))
    return list(dict.fromkeys([*sound[:_NEAREST], *groups[-1:], *groups[:1]]))


def _compared(band: _Seen, groups: list[Group], comparer: Comparer) -> dict[Group, Comparison]:
    """With those that it lies near, up to the first that it is sure to agree with."""
    near = {}
    for group in groups:
        if (found := comparer(group.detail, band.detail)).is_near:
            near[group] = found
        if found.agrees and found.variance < TOGETHER_PX**2:
            break
    return near


def _join(group: Group, band: _Seen, found: Comparison, has_gaps: bool) -> None:
    """`found` is how the band lies on the group's mean so far."""
    assert found.parameters is not None
    parameters = group.parameters + found.parameters
    weight = found.correlation / band.step
    group.members.append(Member(band.index, weight, has_gaps, parameters, found.variance, found.correlation))
    group.total += abs(found.correlation)
    share = found.correlation / group.total
    group.parameters = group.parameters + abs(share) * found.parameters
    group.variance += share**2 * found.variance
    group.detail = group.detail.joined(band.detail, share)
    if not has_gaps:
        group.windows = (1 - abs(share)) * group.windows + share * band.windows


def _boxes(ground: VerifiedGround, image: Box, factor: int) -> list[Box]:
    side = SIDE * factor
    corners = ground.spread(SCORED * factor, _WINDOWS).T - side / 2
    inside = np.maximum(np.minimum(corners, np.subtract(image[2:], side)), image[:2]).astype(int)
    return [Box(left, top, left + side, top + side) for left, top in inside.tolist()]


def _seen(
    scene: Scene, order: Sequence[int], boxes: list[Box], ground: VerifiedGround, factor: int, workers: Workers
) -> Iterator[_Seen]:
    """Each band that is not blank. Those of a file that stores them apart are read while others are compared."""
    pixels = centres(Box(0, 0, SIDE, SIDE)) * factor
    hidden = np.array([ground.hidden(pixels + box.corner[:, None, None]) for box in boxes])
    every = _read(scene, order, boxes, factor) if scene.raster.is_interleaved else None

    def prepared(first: int) -> list[_Seen | None]:
        some = slice(first, first + _AT_ONCE)
        windows = _read(scene, order[some], boxes, factor) if every is None else every[some]
        windows[:, hidden] = np.nan
        return [_prepared(*each, scene) for each in zip(order[some], windows, strict=True)]

    for bands in workers.map("Comparing bands", prepared, range(0, len(order), _AT_ONCE)):
        yield from filter(None, bands)


def _read(scene: Scene, indices: Sequence[int], boxes: list[Box], factor: int) -> np.ndarray:
    """(bands, windows, `SIDE`, `SIDE`). Windows that lie together are read together, so a file is decoded once."""
    windows = np.empty((len(indices), len(boxes), SIDE, SIDE), np.float32)
    for at in sorted(range(len(boxes)), key=lambda at: (boxes[at].top // PART_PX, boxes[at].left)):
        windows[:, at] = [shrunk(each, factor) for each in scene.unmasked.read_bands(indices, boxes[at])]
    return windows


def _prepared(index: int, windows: np.ndarray, scene: Scene) -> _Seen | None:
    """None if the band is blank."""
    is_valid = np.isfinite(windows)
    levelled = without_levels(windows, scene)
    if not (step := _usual_step(levelled)):
        return None
    levelled /= step
    return _Seen(index, windows, levelled, step, float(is_valid.mean()), Detail.of(levelled))


def _usual_step(windows: np.ndarray) -> float:
    """Between neighbouring pixels that differ; zero if none do."""
    steps = np.abs(np.diff(windows[:, ::3]))
    steps = steps[steps > 0]
    return float(np.median(steps[::3])) if steps.size else 0.0


def without_levels(windows: np.ndarray, scene: Scene) -> np.ndarray:
    """Windows (..., rows, cols) of a scene, less their means; or if it is raw, less those of their detectors.

    The stripes of neighbouring bands are alike, and would hold them together.
    """
    along_track = -1 if scene.source.has_detectors_in_rows else -2
    axes = along_track if scene.is_striped else (-2, -1)
    is_valid = np.isfinite(windows)
    sums = np.where(is_valid, windows, 0).sum(axes, float, keepdims=True)
    return windows - (sums / np.maximum(is_valid.sum(axes, keepdims=True), 1)).astype(np.float32)
