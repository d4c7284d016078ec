"""Where the fragments lie: side by side over the overlap, or in evenly spread clusters if that would be too many."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from fbmreg.geometry.coverage import GOLDEN
from fbmreg.geometry.image import Image
from fbmreg.geometry.mapping import Mapping
from fbmreg.geometry.pixels import Box, Transform
from fbmreg.sensor.resolution import CommonResolution

LEAST_VALID = 0.5  # share of a fragment's pixels

_CLUSTER = 3  # fragments a side that are read and matched together
_AT_ONCE, _DENSE = 12, 2.5  # clusters, and the most pixels to read for them, over their own
_LEAST_FILLED = 0.7  # share of the budget below which the clusters are drawn closer


@dataclass(frozen=True)
class Cluster:
    """Up to 3×3 adjacent fragments, and the moving pixels of the box that holds them."""

    box: Box
    values: np.ndarray
    fragments: list[Box]
    offset: tuple[float, float] = (0.0, 0.0)  # from where the mapping puts them to where to search, in reference pixels

    def singles(self) -> list[Cluster]:
        """Each of its fragments as a cluster of its own."""
        return [Cluster(box, self.values[box.slices_in(self.box)], [box]) for box in self.fragments]


def fragment_values(clusters: list[Cluster]) -> np.ndarray:
    return np.array([each.values[box.slices_in(each.box)] for each in clusters for box in each.fragments], float)


def clusters_at(image: Image, positions: np.ndarray, side: int) -> list[Cluster]:
    """A cluster of one fragment around each of the positions (2, n), as near as whole pixels allow."""
    corners = np.floor(positions - side / 2 + 0.5).astype(int).T.tolist()
    boxes = [Box(left, top, left + side, top + side) for left, top in corners]
    return [Cluster(box, image.read(box), [box]) for box in boxes]


def count_fragments(clusters: list[Cluster]) -> int:
    return sum(len(cluster.fragments) for cluster in clusters)


@dataclass(frozen=True)
class Tiling:
    """No fragments of one tiling overlap, so their errors are nearly independent."""

    reference: Image
    moving: Image
    forward: Transform
    shared: Box  # of the moving image
    side: int

    @classmethod
    def of(cls, pair: CommonResolution, mapping: Mapping, side: int) -> Tiling:
        """Over the overlap that a mapping gives to a pair, with fragments of this side in its matched pixels."""
        shared = pair.moving.box.under(pair.reference.box, pair.inverse(mapping))
        return cls(pair.reference, pair.moving, pair.forward(mapping), shared, side)

    @property
    def span(self) -> int:
        return self.side * _CLUSTER

    def pitch(self, count: float) -> int:
        """Between clusters that hold so many fragments, if all of the overlap is valid."""
        return max(self.span, math.ceil(math.sqrt(self.shared.area / count) * _CLUSTER))

    def even(self, most: int) -> list[Cluster]:
        """About `most` fragments at most."""
        pitch = self.pitch(most)
        clusters = list(self.read(self.boxes(pitch)))
        # Fill, masks and a rotated footprint leave part of the box empty; give their share to the rest.
        for _ in range(2):
            filled = count_fragments(clusters) / most
            if filled > _LEAST_FILLED or pitch == self.span:
                break
            pitch = max(self.span, math.ceil(pitch * math.sqrt(max(filled, 0.1))))
            clusters = list(self.read(self.boxes(pitch)))
        return clusters

    def interleaved(self) -> list[Cluster]:
        """Three further tilings, half a fragment to the left of and above the densest. These overlap it."""
        half = self.side // 2
        moves = (half, 0), (0, half), (half, half)
        tilings = (
            replace(
                self,
                shared=Box(self.shared.left - x, self.shared.top - y, self.shared.right + x, self.shared.bottom + y),
            )
            for x, y in moves
        )
        return [cluster for each in tilings for cluster in each.read(each.boxes(self.span))]

    def boxes(self, pitch: int) -> list[Box]:
        """Row by row. Staggered, so that together they see every line, and jitter cannot hide between their rows."""
        shared, span = self.shared, self.span
        (tops, down), (lefts, across) = (_starts(shared[axis], shared[axis + 2], self.side, pitch) for axis in (1, 0))
        corners = (
            (left + _stagger(row, across), top + _stagger(col, down))
            for row, top in enumerate(tops)
            for col, left in enumerate(lefts)
        )
        return [Box(left, top, left + span, top + span) for left, top in corners]

    def read(self, boxes: list[Box]) -> Iterator[Cluster]:
        """The boxes in which some fragment has pixels in both images."""
        for first in range(0, len(boxes), _AT_ONCE):
            yield from self._read_some(boxes[first : first + _AT_ONCE])

    def _read_some(self, boxes: list[Box]) -> Iterator[Cluster]:
        side, parts = self.side, list(Box(0, 0, self.span, self.span).tiles(self.side, self.side))
        offsets = np.array([part.middle for part in parts]).T
        every = self.forward(np.reshape(boxes, (-1, 4)).T[:2, :, None] + offsets[:, None])
        most, within = _DENSE * len(boxes) * self.span**2, self.reference.box.holds(every)
        # Boxes that lie side by side come in one read, and need no second look at a reference without gaps.
        around, whole = Box.around(every[:, within], 3), Box.around(np.reshape(boxes, (-1, 2)).T.astype(float))
        is_complete = around.area < most and bool(np.isfinite(self.reference.read(around)).all())
        held = self.moving.read(whole) if whole.area < most else None
        for box, positions, inside in zip(boxes, every.swapaxes(0, 1), within, strict=True):
            if not inside.any():
                continue
            values = self.moving.read(box) if held is None else held[box.slices_in(whole)]
            if not (valid := np.isfinite(values)).all():
                inside &= valid.reshape(_CLUSTER, side, _CLUSTER, side).mean((1, 3)).ravel() >= LEAST_VALID
            if not is_complete and inside.any():
                window = Box.around(positions[:, inside], 3)
                if not (theirs := np.isfinite(self.reference.read(window))).all():
                    for k in np.flatnonzero(inside):
                        inside[k] = theirs[Box.around(positions[:, k], 3).slices_in(window)].any()
            if inside.any():
                left, top = box[:2]
                kept = compress(parts, inside)
                yield Cluster(box, values, [Box(left + a, top + b, left + c, top + d) for a, b, c, d in kept])


def _stagger(number: int, room: int) -> int:
    return round(room * ((number * GOLDEN + 0.5) % 1 - 0.5))


def _starts(low: int, high: int, side: int, pitch: int) -> tuple[list[int], int]:
    """Where the clusters start along one axis, and the room that each has to move in."""
    span = side * _CLUSTER
    if side <= high - low < 2 * side:  # one straight line of fragments would not show a stretch across it
        return [(low + high - side) // 2], max(high - low - side, side // 3)
    if pitch == span:
        return list(range(low + (high - low) % side // 2, high - side + 1, span)), 0
    count = max(min(round((high - low) / pitch), (high - low) // span), 1)
    starts = [low + round((index + 0.5) * (high - low) / count - span / 2) for index in range(count)]
    return starts, max((high - low) // count - span - 2, 0)
