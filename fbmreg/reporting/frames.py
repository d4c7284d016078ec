"""The frame of a map: its coordinates, its scale, and the panels that a long strip is cut into."""

from __future__ import annotations

import json
import math
from dataclasses import dataclass

import numpy as np
from pyproj import CRS

from fbmreg.geometry.grid import Grid
from fbmreg.geometry.metres import east_and_north, has_metres
from fbmreg.geometry.pixels import Box, along, centres

_PAGE_ASPECT = 1.25  # the width of the room for a map, over its height
_MOST_PANELS = 8
_LEAST_GAIN = 1.5  # in scale, for which a map is cut up
_CURVED_NODES = 17  # a side, where coordinates are no affine of the pixels


@dataclass(frozen=True)
class MapFrame:
    """All is in pixels of one image.

    Attributes:
        box: What is shown.
        panels: That in one piece, or a strip in several of one size.
        coordinates: JSON, from which `page.js` draws the ticks and the scale bar at any zoom.
    """

    box: Box
    panels: list[Box]
    coordinates: str

    @classmethod
    def of(cls, grid: Grid, box: Box, ground: np.ndarray | None = None) -> MapFrame:
        """`ground` are points (2, n) all over what matters in the box. A slanted strip's panels are cropped to them."""
        nodes = box.lattice(2 if grid.gcps is None else _CURVED_NODES)
        x, y = grid.on_map(nodes) if grid.is_placed else nodes
        kind = "pixels" if not grid.is_placed else "degrees" if grid.crs and CRS(grid.crs).is_geographic else "map"
        column_m = math.hypot(*east_and_north(grid, box, box.middle)[:, 0]) if has_metres(grid) else math.nan
        content = {"box": box, "x": x.tolist(), "y": y.tolist(), "kind": kind}
        content["metres"] = column_m if math.isfinite(column_m) else None
        return cls(box, _panels(box, box.lattice(65).reshape(2, -1) if ground is None else ground), json.dumps(content))

    @property
    def is_tall(self) -> bool:
        return self.box.shape[0] > self.box.shape[1]

    @property
    def side(self) -> float:
        """That of a square which fills the page as this map does. Marks are sized and spaced by it."""
        height, width = self.panels[0].shape
        count = len(self.panels)
        return max(count * width, height) if self.is_tall else max(width, count * height)

    def spread(self, count: int) -> np.ndarray:
        """(2, rows, cols): the middles of squares that fill the box, so many to a `side`."""
        shape = tuple(max(round(side * count / self.side), 2) for side in self.box.shape)
        points = centres(Box.of(shape))
        return points * along(np.divide(self.box.shape, shape)[::-1], points) + along(self.box.corner, points)


def _panels(box: Box, ground: np.ndarray) -> list[Box]:
    """As many as show the ground largest, side by side for a tall box, and one under another for a wide one."""
    axis = int(box.shape[0] > box.shape[1])
    room = (_PAGE_ASPECT, 1)[axis], (_PAGE_ASPECT, 1)[1 - axis]
    ground = ground[:, np.isfinite(ground).all(0)]
    start, length, width = box[axis], box.shape[1 - axis], box.shape[axis]
    margin = max(width - np.ptp(ground[1 - axis]), 0) if ground.size else 0
    best, largest = [box], _LEAST_GAIN * min(room[0] / length, room[1] / width)
    for count in range(2, _MOST_PANELS + 1):
        piece = math.ceil(length / count)
        numbers = np.clip((ground[axis] - start) // piece, 0, count - 1)
        parts = [ground[1 - axis, numbers == number] for number in range(count)]
        if not all(part.size for part in parts):
            break
        across = min(math.ceil(max(map(np.ptp, parts)) + margin) + 1, width)
        if (scale := min(room[0] / piece, room[1] / (count * across))) > largest:
            best, largest = [], scale
            for number, part in enumerate(parts):
                first = round(np.clip((part.min() + part.max() - across) / 2, box[1 - axis], box[3 - axis] - across))
                ends = [(start + number * piece, first), (start + (number + 1) * piece, first + across)]
                best.append(Box(*(each for end in ends for each in end[:: 1 - 2 * axis])))
    return best
