"""Pixel conventions, and boxes of pixels.

Points are arrays shaped (2, ...) of GDAL's (column, row), with (0, 0) at the first pixel's outer corner.
`centres` and `to_index` are the only functions that deal with the half pixel and with NumPy's (row, column) order,
which is also the order of the paper's (t, s).
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

Transform = Callable[[np.ndarray], np.ndarray]


class Box(NamedTuple):
    """A window of whole pixels; `right` and `bottom` are just outside it."""

    left: int
    top: int
    right: int
    bottom: int

    @classmethod
    def of(cls, shape: tuple[int, ...]) -> Box:
        return cls(0, 0, shape[-1], shape[-2])

    @classmethod
    def around(cls, points: np.ndarray, margin: float = 0) -> Box:
        """The smallest box that holds the finite points with a margin; empty if there are none."""
        flat = points.reshape(2, -1)
        low, high = np.fmin.reduce(flat, 1, initial=np.inf), np.fmax.reduce(flat, 1, initial=-np.inf)
        if not np.isfinite([low, high]).all():
            return cls(0, 0, 0, 0)
        return cls(*(math.floor(value - margin) for value in low), *(math.ceil(value + margin) for value in high))

    @property
    def shape(self) -> tuple[int, int]:
        return max(self.bottom - self.top, 0), max(self.right - self.left, 0)

    @property
    def area(self) -> int:
        return math.prod(self.shape)

    @property
    def corner(self) -> np.ndarray:
        return np.array([self.left, self.top], float)

    @property
    def middle(self) -> np.ndarray:
        return np.array([self.left + self.right, self.top + self.bottom]) / 2

    def grown(self, margin: int) -> Box:
        return Box(self.left - margin, self.top - margin, self.right + margin, self.bottom + margin)

    def within(self, other: Box) -> Box:
        return Box(*map(max, self[:2], other[:2]), *map(min, self[2:], other[2:]))

    def under(self, other: Box, transform: Transform) -> Box:
        """The part of this box that another covers, once the transform has carried it here."""
        return self.within(Box.around(other.traced(transform)))

    def traced(self, transform: Transform, count: int = 9) -> np.ndarray:
        """(2, n) points that span what a transform makes of this box, as far as it is defined there."""
        points = transform(self.lattice(count))
        if not np.isfinite(points).all():  # the edge of what is defined must be followed more closely
            points = transform(self.lattice(129))
        return points[:, np.isfinite(points).all(0)]

    def slices_in(self, outer: Box) -> tuple[slice, slice]:
        """Where this box lies in an array that holds `outer`."""
        rows = slice(self.top - outer.top, self.bottom - outer.top)
        return rows, slice(self.left - outer.left, self.right - outer.left)

    def tiles(self, rows: int, cols: int) -> Iterator[Box]:
        for top in range(self.top, self.bottom, rows):
            for left in range(self.left, self.right, cols):
                yield Box(left, top, left + cols, top + rows).within(self)

    def lattice(self, count: int) -> np.ndarray:
        """count × count points from edge to edge."""
        cols = np.linspace(self.left, self.right, count)
        return np.array(np.meshgrid(cols, np.linspace(self.top, self.bottom, count)))

    def outline(self, count: int) -> np.ndarray:
        """Points clockwise round the edge, `count` to a side."""
        nodes = self.lattice(count)
        return np.concatenate([nodes[:, 0], nodes[:, :, -1], nodes[:, -1, ::-1], nodes[:, ::-1, 0]], 1)

    def holds(self, points: np.ndarray) -> np.ndarray:
        return (points[0] >= self.left) & (points[0] < self.right) & (points[1] >= self.top) & (points[1] < self.bottom)


def centres(box: Box) -> np.ndarray:
    """The centre of every pixel of the box, shaped (2, rows, cols)."""
    return np.array(np.meshgrid(np.arange(box.left, box.right) + 0.5, np.arange(box.top, box.bottom) + 0.5))


def to_index(points: np.ndarray, box: Box) -> np.ndarray:
    """Fractional (row, column) indices of the points in an array that holds the box."""
    return np.subtract(points[::-1], along((box.top + 0.5, box.left + 0.5), points), order="C")


def from_index(indices: np.ndarray, box: Box) -> np.ndarray:
    return np.array([indices[1] + (box.left + 0.5), indices[0] + (box.top + 0.5)])


def along(vector: np.ndarray | tuple[float, ...], points: np.ndarray) -> np.ndarray:
    """A vector shaped so that it adds to every point."""
    return np.reshape(vector, (2,) + (1,) * (points.ndim - 1))
