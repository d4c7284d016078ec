"""What an adjusted network says of one scene."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from fbmreg.network.adjustment import Adjusted, Adjustment
from fbmreg.network.links import Node
from fbmreg.notices import Code, Notice
from fbmreg.records.stages import NetworkRecord
from fbmreg.series.flow import Flowing, find_flow

Moved = Mapping[tuple[int, int], float]  # by each link's ends, the RMS of ground that lies apart, in target pixels


@dataclass(frozen=True)
class Placing:
    """One scene's place.

    Attributes:
        adjusted: Its mapping, with its error.
        is_source: Whether it was the moving image of the first link of its chain.
        moved_px: The RMS by which ground lies apart from the mapping, added up along that chain.
        record: Its links, for the solution.
        notices: About them.
        flowing: The ground whose motion added up along the chain, if any did.
    """

    adjusted: Adjusted
    is_source: bool
    moved_px: float
    record: NetworkRecord
    notices: list[Notice]
    flowing: Flowing | None = None

    @classmethod
    def of(
        cls, node: int, adjustment: Adjustment, nodes: Sequence[Node], names: Sequence[str], moved: Moved
    ) -> Placing:
        adjusted = adjustment.images[node]
        assert adjusted.chain.link is not None
        links = [names[link.other_end(node)] for link in adjustment.links if node in link.ends]
        record = NetworkRecord(links=links, chain=[names[other] for other in adjusted.chain.nodes[1:]])
        notices = list(_notices(node, adjustment, names))
        moved_px = _moved_px(node, adjustment, nodes, moved)
        return cls(adjusted, adjusted.chain.link.source == node, moved_px, record, notices)

    def on_still_ground(self, is_placed: bool, seed: int) -> Placing:
        """Without any flow that the chain has followed."""
        flowing = find_flow(self.adjusted, is_placed, np.random.default_rng(seed))
        return replace(self, adjusted=flowing.still, flowing=flowing) if flowing else self


def _moved_px(node: int, adjustment: Adjustment, nodes: Sequence[Node], moved: Moved) -> float:
    """As the link to the reference saw it; or else summed along the chain, as ice keeps its direction."""
    total = 0.0
    for pair in pairwise((node, 0) if (0, node) in moved else adjustment.images[node].chain.nodes):
        ends = pair[::-1] if pair[::-1] in moved else pair
        target = adjustment.images.get(ends[0])
        total += moved[ends] * (target.mapping.pixel_size(nodes[ends[0]].box.middle) if target else 1)
    return total


def _notices(node: int, adjustment: Adjustment, names: Sequence[str]) -> Iterator[Notice]:
    for link in adjustment.dropped:
        if node in link.ends:
            apart = f"{names[link.other_end(node)]} lies {adjustment.loops[link.ends].misclosure_px:.2g} px"
            yield Notice(Code.LINK_DROPPED, f"its match with {apart} from what the other links say, and was left out")
    if any(end in adjustment.images[node].chain.nodes[:-1] for link in adjustment.disputed for end in link.ends):
        text = "its links contradict each other, and nothing tells which is wrong; the claimed error allows for that"
        yield Notice(Code.LINK_DISPUTED, text)
