"""Where every band of a scene lies: its bands are grouped, and each group is registered on the matched band's."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from fbmreg._runtime.workers import Workers
from fbmreg.bands.channels import Channels
from fbmreg.bands.drift import cloud_level
from fbmreg.bands.grouping import Group, group_bands
from fbmreg.bands.places import Alignment, OffsetErrors, Place
from fbmreg.fine_stage.matching import MatchOptions, match
from fbmreg.fine_stage.verified import VerifiedGround
from fbmreg.fitting.calibration import LEAST_POINTS
from fbmreg.geometry.grid import header_placement
from fbmreg.geometry.mapping import Mapping
from fbmreg.geometry.pixels import Box
from fbmreg.geometry.transforms import IDENTITY, PlaneMap, Polynomial, pixel_size
from fbmreg.pipeline.bands.links import Link, link, settings_between_bands
from fbmreg.pipeline.bands.nodes import Node, Part, most_alike
from fbmreg.records.settings import Settings
from fbmreg.scenes.scene import Scene, Scenes
from fbmreg.sensor.sampling import Sampling

_ALL_FRAGMENTS = 2000  # shared among the groups
_FRAGMENTS = (150, 500)  # within these limits for each
_ROUGH_PX = 0.1  # a group that is measured no better is tried on its neighbour too; in its own pixels


def align_bands(
    scene: Scene,
    ground: VerifiedGround,
    sample_px: float,
    settings: Settings,
    workers: Workers,
    may_search: bool = True,
) -> list[Alignment]:
    """Measure where each band of a scene lies in its matched band.

    Args:
        scene: With any other grids.
        ground: Where to compare them, in its pixels.
        sample_px: Its true resolution, in those pixels.
        settings: The user's.
        workers: The threads to work on.
        may_search: Whether a band that lies more than a few pixels off is worth the seconds that it takes to find.

    Returns:
        One alignment for its raster, and one for each other grid. None at all if its own band is blank on that ground.
    """
    grids = [(scene, IDENTITY), *((each, _placement(each, scene)) for each in scene.other_grids)]
    alignments = [_grouped(*each, ground, sample_px, workers) for each in grids]
    first = alignments[0].grouping.groups[:1]
    if not first or first[0].members[0].index != scene.unmasked.index:
        return []
    nodes = [Node(each, group) for each in alignments for group in each.channels.groups]
    most = int(np.clip(_ALL_FRAGMENTS / len(nodes), *_FRAGMENTS))
    level = None
    if ground.may_be_cloud or ground.is_cloudy:
        ground, level = _without_cloud(scene, nodes, ground, sample_px, workers)
    network = _Network(nodes, scene.raster.grid.box, ground, settings_between_bands(settings, most), may_search)
    places = network.solved(workers)
    return [
        replace(
            each, places={group: places[group] for group in each.channels.groups if group in places}, cloud_level=level
        )
        for each in alignments
    ]


def _placement(other: Scene, matched: Scene) -> PlaneMap:
    """The bands of one product cover the same ground, if their headers do not say more."""
    own, target = other.raster.grid, matched.raster.grid
    placement = header_placement(own, target) if own.transform and target.transform else None
    corners = own.box.lattice(2)
    return Polynomial.through(corners, placement(corners) if placement else target.box.lattice(2), 1)


def _grouped(
    scene: Scene, to_matched: PlaneMap, ground: VerifiedGround, sample_px: float, workers: Workers
) -> Alignment:
    scale = pixel_size(to_matched, np.zeros(2))
    own = ground.carried(to_matched.inverse, 1 / scale)
    grouping = group_bands(scene, scene.pictures, own, max(round(sample_px / scale), 1), workers)
    is_matched = to_matched is IDENTITY
    shown = [group for at, group in enumerate(grouping.groups) if (is_matched and not at) or group.shows_ground]
    return Alignment(grouping, Channels.of(scene, shown), {}, to_matched)


def _without_cloud(
    scene: Scene, nodes: list[Node], ground: VerifiedGround, sample_px: float, workers: Workers
) -> tuple[VerifiedGround, float | None]:
    """The part of some ground that does not drift from band to band, and the brightness from which the rest does."""
    first, *others = (node for node in nodes if node.alignment is nodes[0].alignment)
    others.sort(key=first.distance_to)
    sampling, factor = Sampling(sample_px), max(round(sample_px), 1)
    options = MatchOptions(samplings=(sampling, sampling))
    # If the mapping has followed the cloud, it is the ground that was not verified.
    positions = replace(ground, middles=ground.overlap).spread(options.fragment_px * factor, _FRAGMENTS[1])
    # Cloud drifts most to the farthest band, unless that is beyond the reach of a fragment.
    for node in [*others[-1:], *others[:-1][:1]]:
        points = match(node.parts[0].scene.image, scene.image, Mapping(IDENTITY), positions, options, workers)
        if (level := cloud_level(points, factor)) is not None:
            is_clear = points.levels[1] < level
            if not ground.may_be_cloud:  # then the reference has shown where cloud is, but for its thin edges
                is_clear &= ground.holds(points.moving)
            clear = points.moving[:, is_clear] if is_clear.sum() >= LEAST_POINTS else ground.middles
            cleared = VerifiedGround(
                clear, options.fragment_px * factor, ground.overlap, failed_share=1 - is_clear.mean()
            )
            return cleared, level if ground.may_be_cloud else None
    return ground, None


@dataclass(frozen=True)
class _Network:
    """The groups of a scene, the matched band's first. `box` and `ground` are in that band's pixels."""

    nodes: list[Node]
    box: Box
    ground: VerifiedGround
    settings: Settings
    may_search: bool

    def solved(self, workers: Workers) -> dict[Group, Place]:
        """Each group is registered on the first, if they are alike enough.

        A chain through many like neighbours would seem more precise. But what unlike content draws a match aside by
        adds up along it unseen, and no loop shows that. So a neighbour serves only where the direct way is poor.
        """
        first, *others = self.nodes
        places = {first.group: Place()}
        within = workers if len(others) == 1 else Workers(1)
        found = workers.map(
            "Aligning bands", lambda node: self._place(node, first, places[first.group], within), others
        )
        places |= {node.group: place for node, place in zip(others, list(found), strict=True) if place}
        for node in others:
            if node.group in places and places[node.group].error_px < _ROUGH_PX * max(node.pixel_px, 1):
                continue
            placed = [each for each in self.nodes if each.group in places and each is not node]
            nearest = max(placed, key=lambda each: (node.likeness_to(each), -node.distance_to(each)))
            anchor, options = places[nearest.group], [places.get(node.group)]
            options += [self._place(node, nearest, anchor, workers)] if nearest is not first else []
            if not any(options) and node.is_good and self.may_search:
                options.append(self._place(node, nearest, anchor, workers, is_thorough=True))
            if known := [each for each in options if each]:
                places[node.group] = min(known, key=lambda each: each.error_px)
        return places

    def _place(
        self, node: Node, anchor: Node, known: Place, workers: Workers, is_thorough: bool = False
    ) -> Place | None:
        """Of a group, from its link with another whose place is known."""
        ground = self.ground.carried(
            lambda at: anchor.to_matched.inverse(known.offset.inverse(at)), 1 / anchor.pixel_px
        )
        seam = (node.seam or anchor.seam) if node.seam != anchor.seam else None
        theirs, ours = most_alike(anchor, node)
        best: Link | None = None
        for search in ["thorough"] if is_thorough else _searches(node, anchor, self.may_search):
            found = link(Scenes(theirs.scene, ours.scene), ground, seam, self.settings, workers, search)
            best = max(filter(None, (best, found)), key=lambda each: each.matched, default=None)
            if best and not best.is_weak:
                break
        options = [best and _between_groups(best, theirs, ours, node.pixel_px / anchor.pixel_px)]
        # Where bright and dark trade places from one field to the next, the quick look does better than fragments.
        if glance := node.alignment.grouping.between(node.group, anchor.group):
            options.append(Link(glance[0], OffsetErrors(glance[1], glance[1]), matched=1))
        chosen = min(filter(None, options), key=lambda each: each.errors.still_px, default=None)
        if chosen is None:
            return None

        def measured(pixels: np.ndarray) -> np.ndarray:
            return known.offset(anchor.to_matched(chosen.forward(node.to_matched.inverse(pixels))))

        errors = known.errors.plus(chosen.errors.times(anchor.pixel_px))
        return Place.through(measured, self.box, node.seam or anchor.seam, self.ground, errors)


def _between_groups(found: Link, theirs: Part, ours: Part, scale: float) -> Link:
    """From the link between a part of each. `scale` is the side of our pixel, in theirs."""
    (onto_theirs, first), (onto_ours, second) = theirs.in_group, ours.in_group
    aside_px = math.hypot(first, second * scale)
    errors = found.errors.plus(OffsetErrors(aside_px, aside_px))
    return Link(lambda pixels: onto_theirs(found.forward(onto_ours.inverse(pixels))), errors, found.matched)


def _searches(node: Node, anchor: Node, may_search: bool) -> Iterator[str | None]:
    """Bands lie within a few pixels of each other, unless each has its own lens. Then they are searched for."""
    if node.is_near(anchor) or not node.is_good or node.alignment is not anchor.alignment:
        yield None
    if node.is_good and may_search:
        yield "quick"
