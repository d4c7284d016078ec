"""A first mapping for each image, along its most accurate chain of links to the fixed one."""

import heapq
import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fbmreg.geometry.field import Field
from fbmreg.geometry.mapping import Mapping
from fbmreg.geometry.pixels import Box, Transform, along, centres
from fbmreg.geometry.transforms import IDENTITY, Polynomial
from fbmreg.network.bends import Bend, bend_variance
from fbmreg.network.links import Link, Node

_EXACT_PX = 2e-3  # RMS; what a simpler form of a mapping may lose
_MOST_KNOTS, _LEAST_KNOTS = 120_000, 16


@dataclass(frozen=True)
class Chain:
    """An image's way to the fixed one. Variances are in square pixels of that.

    Attributes:
        mapping: Of the whole chain.
        link: Its first link; None for the fixed image.
        nodes: The images along it, from this one to the fixed one.
        variance: The sum of its links' mean squared errors.
        bends: Of its links, the first one's first.
    """

    mapping: Mapping
    link: Link | None
    nodes: tuple[int, ...]
    variance: float = 0.0
    bends: tuple[Bend, ...] = ()

    @property
    def other_variance(self) -> float:
        """The part of its variance which is not affine."""
        return sum(each.unfollowed for each in reversed(self.bends))


def shortest_chains(nodes: Sequence[Node], links: Sequence[Link]) -> dict[int, Chain]:
    """For each image that the links connect to the first, by Dijkstra's method."""
    at_node = defaultdict(list)
    for number, link in enumerate(links):
        for end in link.ends:
            at_node[end].append(number)
    chains: dict[int, Chain] = {}
    pending = [(0.0, 0, -1, 0.0)]
    while pending:
        variance, node, number, scale = heapq.heappop(pending)
        if node in chains:
            continue
        if number < 0:
            chain = Chain(Mapping(IDENTITY), None, (0,))
        else:
            link = links[number]
            parent = chains[link.other_end(node)]
            mapping = _joined(nodes[node], link, parent, node)
            matched = (mapping if link.source == node else parent.mapping).level.forward(link.points)
            bend = Bend(matched, scale * bend_variance(link.mapping, link.points), scale * link.other_variance)
            chain = Chain(mapping, link, (node, *parent.nodes), variance, (bend, *parent.bends))
        chains[node] = chain
        for number in at_node[node]:
            if (link := links[number]).other_end(node) not in chains:
                scale = chain.mapping.pixel_size(nodes[node].box.middle) ** 2
                scale /= link.mapping.pixel_size(link.points.mean(1)) ** 2 if link.source == node else 1
                heapq.heappush(pending, (variance + scale * link.variance, link.other_end(node), number, scale))
    return chains


def _joined(node: Node, link: Link, parent: Chain, number: int) -> Mapping:
    if link.ends == (0, number):
        return link.mapping
    step = link.mapping.forward if link.source == number else link.mapping.inverse
    steps = [min(field.step) for field in (link.mapping.field, parent.mapping.field) if field]
    return _as_mapping(node, lambda points: parent.mapping.forward(step(points)), min(steps, default=math.inf))


def _as_mapping(node: Node, transform: Transform, step_px: float) -> Mapping:
    """The simplest mapping that follows a transform. A field gets knots so far apart, if it needs one."""
    step_px = min(max(step_px, math.sqrt(node.box.area / _MOST_KNOTS)), max(node.box.shape) / _LEAST_KNOTS)
    origin, steps = np.full(2, -2 * step_px), np.full(2, step_px)
    knots = (centres(Box.of(tuple(math.ceil(side / step_px) + 5 for side in node.box.shape))) - 0.5) * step_px
    knots += along(origin, knots)
    source, target = node.placement(knots), transform(knots)
    known = np.isfinite(target[0]) & node.box.holds(knots)
    for degree in (1, 2):
        correction = Polynomial.through(source[:, known], target[:, known], degree)
        if np.mean(np.sum((target - correction(source))[:, known] ** 2, 0)) < _EXACT_PX**2:
            return Mapping(node.placement, correction)
    affine = Polynomial.through(source[:, known], target[:, known], 1)
    return Mapping(node.placement, affine, field=Field.through(origin, steps, np.nan_to_num(target - affine(source))))
