"""Growing a network from the pairs that were planned: more are matched where it is broken, weak or in dispute."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from fbmreg.fitting.neighbours import connected
from fbmreg.network.adjustment import Adjustment, adjust
from fbmreg.network.links import Link, Node

Matched = TypeVar("Matched")

_ACROSS_A_BREAK, _FOR_A_WEAK_IMAGE, _THOROUGH_AT_ONCE = 3, 5, 2  # the nearest pairs that are tried


class Attempt(NamedTuple):
    """A pair to match, with the lower number first. A thorough attempt searches in every way, and is slow to fail."""

    first: int
    second: int
    is_thorough: bool = False

    @classmethod
    def of(cls, one: int, other: int, is_thorough: bool = False) -> Attempt:
        return cls(int(min(one, other)), int(max(one, other)), is_thorough)


Match = Callable[[list[Attempt]], Iterable[Link | None]]  # in their order


def grow(
    nodes: Sequence[Node], planned: Iterable[Attempt], distances: np.ndarray, match: Match, model: str = "affine"
) -> Adjustment:
    """Match the planned pairs, and further ones for as long as they may help. Then adjust the network.

    Args:
        nodes: The images. The first stays fixed.
        planned: The pairs to begin with.
        distances: (images, images): how unlikely each pair is to match; infinite if it cannot.
        match: Gives each attempt's link, or None if the pair does not match.
        model: Of the adjustment's corrections.
    """
    growth = Growth(distances, match)
    links = growth.connect(planned)
    adjustment = adjust(nodes, [links[ends] for ends in sorted(links)], model)
    if growth.strengthen({end for link in adjustment.disputed for end in link.ends if end}):
        return adjust(nodes, [links[ends] for ends in sorted(links)], model)
    return adjustment


@dataclass
class Growth(Generic[Matched]):
    """The pairs that have been tried, and what those that matched gave. See `grow` for the first two fields."""

    distances: np.ndarray
    match: Callable[[list[Attempt]], Iterable[Matched | None]]
    links: dict[tuple[int, int], Matched] = field(default_factory=dict)
    tried: set[Attempt] = field(default_factory=set)

    def connect(self, planned: Iterable[Attempt]) -> dict[tuple[int, int], Matched]:
        """Match the planned pairs, then others across any break, and then more for an image that has only one."""
        self._attempt(planned)
        while self._attempt(_across_breaks(self._groups(), self.distances)) or self._attempt(
            _thorough(self._groups(), self.distances, self.tried)
        ):
            pass
        degrees = Counter(end for ends in self.links for end in ends)
        self.strengthen([node for node, degree in degrees.items() if node and degree == 1])
        return self.links

    def strengthen(self, weak: Iterable[int]) -> bool:
        """Match these images with their nearest. Returns whether any such pair was new."""
        return self._attempt(_to_nearest(weak, self.distances, self._groups()))

    def _attempt(self, wanted: Iterable[Attempt]) -> bool:
        untried = set(wanted) - self.tried
        new = sorted(each for each in untried if each[:2] not in self.links and self.distances[each[:2]] < np.inf)
        self.tried.update(new)
        found = zip(new, self.match(new) if new else (), strict=True)
        self.links.update((each[:2], link) for each, link in found if link)
        return bool(new)

    def _groups(self) -> np.ndarray:
        ends = np.reshape(list(self.links), (-1, 2)).astype(int).T
        return connected(ends[0], ends[1], len(self.distances))


def _nearest_across(groups: np.ndarray, distances: np.ndarray, count: int) -> Iterable[tuple[int, int]]:
    """For each group that is apart from the fixed image's, its nearest pairs with that."""
    connected = np.flatnonzero(groups == groups[0])
    for group in set(groups.tolist()) - {groups[0]}:
        members = np.flatnonzero(groups == group)
        nearest = np.argsort(distances[np.ix_(members, connected)], axis=None, kind="stable")[:count]
        yield from zip(members[nearest // len(connected)], connected[nearest % len(connected)], strict=True)


def _across_breaks(groups: np.ndarray, distances: np.ndarray) -> list[Attempt]:
    return [Attempt.of(*pair) for pair in _nearest_across(groups, distances, _ACROSS_A_BREAK)]


def _thorough(groups: np.ndarray, distances: np.ndarray, tried: set[Attempt]) -> list[Attempt]:
    """The nearest pair across each break; and in time, every image that is apart against the fixed one."""
    wanted, taken = [Attempt.of(*pair, True) for pair in _nearest_across(groups, distances, 1)], Counter[int]()
    for node in np.argsort(distances[0], kind="stable"):
        direct = Attempt.of(0, node, True)
        if groups[node] != groups[0] and direct not in tried and taken[groups[node]] < _THOROUGH_AT_ONCE:
            taken[groups[node]] += 1
            wanted.append(direct)
    return wanted


def _to_nearest(weak: Iterable[int], distances: np.ndarray, groups: np.ndarray) -> list[Attempt]:
    within = np.where(groups == groups[0], distances, np.inf)
    nearest = {node: np.argsort(within[node], kind="stable")[:_FOR_A_WEAK_IMAGE] for node in weak}
    pairs = ((node, other) for node in nearest if groups[node] == groups[0] for other in nearest[node])
    return [Attempt.of(*pair) for pair in pairs if within[pair] < np.inf]
