"""Where the fragments lie: side by side over the overlap, or in evenly spread clusters if that would be too many."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from fbmreg.fine_stage.coverage import GOLDEN
from fbmreg.geometry import Box, Transform
from fbmreg.image import Image

LEAST_VALID = 0.5  # share of a fragment's pixels

_CLUSTER = 3  # fragments a side that are read and matched together
_LEAST_FILLED = 0.7  # share of the budget below which the clusters are drawn closer


@dataclass(frozen=True)
class Cluster:
    box: Box
    values: np.ndarray
    fragments: list[Box]


def tile(
    reference: Image, moving: Image, forward: Transform, inverse: Transform, side: int, most: int
) -> list[Cluster]:
    """About `most` fragments at most. None overlap, so their errors are nearly independent."""
    shared = moving.box.under(reference.box, inverse)
    span = side * _CLUSTER
    pitch = max(span, math.ceil(math.sqrt(shared.area / most) * _CLUSTER))
    clusters = _clusters(reference, moving, forward, shared, side, pitch)
    # Fill, masks and a turned footprint leave part of the box empty; spend their share on the rest.
    for _ in range(2):
        filled = sum(len(cluster.fragments) for cluster in clusters) / most
        if filled > _LEAST_FILLED or pitch == span:
            break
        pitch = max(span, math.ceil(pitch * math.sqrt(max(filled, 0.1))))
        clusters = _clusters(reference, moving, forward, shared, side, pitch)
    return clusters


def _clusters(reference: Image, moving: Image, forward: Transform, shared: Box, side: int, pitch: int) -> list[Cluster]:
    clusters, span = [], side * _CLUSTER
    (tops, down), (lefts, across) = (_starts(shared[axis], shared[axis + 2], side, pitch) for axis in (1, 0))
    for row, top in enumerate(tops):
        for col, left in enumerate(lefts):
            # Staggered, so that together the clusters see every line, and jitter cannot hide between their rows.
            corner = (
                left + round(across * ((row * GOLDEN + 0.5) % 1 - 0.5)),
                top + round(down * ((col * GOLDEN + 0.5) % 1 - 0.5)),
            )
            box = Box(*corner, corner[0] + span, corner[1] + span)
            boxes = list(box.tiles(side, side))
            places = forward(np.array([each.middle for each in boxes]).T)
            inside = reference.box.holds(places)
            if not inside.any():
                continue
            window = Box.around(places[:, inside], 3)
            values, theirs = moving.read(box), reference.read(window)
            fragments = [
                each
                for each, place, kept in zip(boxes, places.T, inside, strict=True)
                if kept
                and np.isfinite(values[each.slices_in(box)]).mean() >= LEAST_VALID
                and np.isfinite(theirs[Box.around(place, 3).slices_in(window)]).any()
            ]
            if fragments:
                clusters.append(Cluster(box, values, fragments))
    return clusters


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
