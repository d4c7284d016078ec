"""The place of each group of bands, from its link with the matched band's group or with one that is placed."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from fbmreg._runtime.workers import Workers
from fbmreg.bands.grouping import Group
from fbmreg.bands.places import OffsetErrors, Place
from fbmreg.fine_stage.verified import VerifiedGround
from fbmreg.fitting.calibration import APART_PX
from fbmreg.fitting.uncertainty import rms
from fbmreg.geometry.pixels import Box
from fbmreg.pipeline.bands.links import Link, link
from fbmreg.pipeline.bands.nodes import Node, Part, most_alike
from fbmreg.records.settings import Settings
from fbmreg.scenes.scene import Scenes

_ROUGH_PX = 0.05  # a group that is measured no better is tried on a neighbour too; in its own pixels
_BETTER = 0.8  # the share of its error that the neighbour may have


@dataclass(frozen=True)
class Network:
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
            error_px = places[node.group].measured_error_px if node.group in places else math.inf
            if error_px < _ROUGH_PX * max(node.pixel_px, 1):
                continue
            placed = [
                each
                for each in self.nodes
                if each.group in places and places[each.group].measured_error_px < _BETTER * error_px
            ]
            nearest = max(placed, key=lambda each: (node.likeness_to(each), -node.distance_to(each)))
            anchor, options = places[nearest.group], [places.get(node.group)]
            options += [self._place(node, nearest, anchor, workers)] if nearest is not first else []
            if not any(options) and node.is_good and self.may_search:
                options.append(self._place(node, nearest, anchor, workers, is_thorough=True))
            if known := [each for each in options if each]:
                places[node.group] = min(known, key=lambda each: each.measured_error_px)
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
            found = link(Scenes(theirs.scene(), ours.scene()), ground, seam, self.settings, workers, search)
            best = max(filter(None, (best, found)), key=lambda each: each.matched, default=None)
            if best and not best.is_weak:
                break
        if best and self.ground.cloud_drifts:
            # Unlike bands may share nothing but a last trace of that cloud. What lies apart from the rest is cloud too.
            at = node.to_matched.inverse(self.ground.middles)
            is_apart = rms((anchor.to_matched(best.forward(at)) - node.to_matched(at)) ** 2) > APART_PX
            best = None if is_apart and best.matched < 1 / 2 else replace(best, errors=best.errors._replace(moved_px=0))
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
