"""Where every band of a scene lies: its bands are grouped, and each group is registered on the matched band's."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fbmreg._runtime.workers import Workers
from fbmreg.bands.channels import Channels
from fbmreg.bands.grouping import group_bands
from fbmreg.bands.places import Alignment
from fbmreg.fine_stage.verified import VerifiedGround
from fbmreg.geometry.grid import header_placement
from fbmreg.geometry.transforms import IDENTITY, PlaneMap, Polynomial, pixel_size
from fbmreg.pipeline.bands.cloud import without_cloud
from fbmreg.pipeline.bands.links import settings_between_bands
from fbmreg.pipeline.bands.network import Network
from fbmreg.pipeline.bands.nodes import Node
from fbmreg.records.settings import Settings
from fbmreg.scenes.scene import Scene

_ALL_FRAGMENTS = 2000  # shared among the groups
_FRAGMENTS = (150, 500)  # within these limits for each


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
        ground, level = without_cloud(scene, nodes, ground, sample_px, workers)
    network = Network(nodes, scene.raster.grid.box, ground, settings_between_bands(settings, most), may_search)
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
