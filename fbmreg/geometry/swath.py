"""A swath: an image in its sensor's geometry, with a position on the ground for every pixel.

A polynomial follows those positions only roughly, as the platform rolls and the ground has relief. A pixel's
*straightened* position is the one that the polynomial takes to the pixel's true place.

Where a scan covers ground of the one before, the positions step back. The swath is *torn* there: nothing is
interpolated across the tear, and ground that is shown twice is taken from the scan in which it lies deeper.
"""

from __future__ import annotations

import base64
import math
import zlib
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Annotated, Any, ClassVar, Protocol, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, FiniteFloat, model_validator

from fbmreg._runtime.compiled import kernel, per_pixel
from fbmreg.geometry.pixels import Box, along
from fbmreg.geometry.steps import Chain
from fbmreg.geometry.transforms import PlaneMap, Polynomial

MOST_NODES = 4_000_000

_PARTS = 512  # of a pixel, that an offset is rounded to
_INVERTED_PX = 1e-5
_MOST_STEPS = 40
_LEAST_ADVANCE = 0.25  # of the usual one, from one node to the next
_NO_TEAR = 127  # nodes away; none is nearer
_MOST_SCANS = 4  # that cover one place
_MIXED_DEGREE = 5  # follows the placement and a curved map together

_Step = Annotated[float, Field(ge=1e-3, le=1e9)]
_Count = Annotated[int, Field(ge=2)]


class Straightening(Protocol):
    """From an image's pixels to positions that a polynomial can place, and back. Both are shaped (2, ...)."""

    def straightened(self, pixels: np.ndarray) -> np.ndarray: ...

    def pixels(self, straightened: np.ndarray) -> np.ndarray: ...

    def stored(self) -> dict[str, Any]: ...


class Swath(BaseModel):
    """The offsets from a swath's pixels to their straightened positions. They are bilinear between nodes.

    As a `Step`, it leads from the straightened pixels of a reference to its own.

    Attributes:
        origin: The (column, row) of the first node.
        step: From one node to the next, along columns and along rows.
        shape: How many rows and columns of nodes there are.
        offsets: Along columns and then along rows, in whole 512ths of a pixel, and differenced along both axes. They
            are little-endian 32-bit integers, whose first bytes come first, compressed by zlib, in base 64.
    """

    model_config = ConfigDict(frozen=True, defer_build=True)

    origin: tuple[FiniteFloat, FiniteFloat]
    step: tuple[_Step, _Step]
    shape: tuple[_Count, _Count]
    offsets: str = Field(repr=False)

    smooth_px: ClassVar[float] = 0.0

    @classmethod
    def of(cls, origin: np.ndarray, step: np.ndarray, offsets: np.ndarray) -> Swath:
        """From offsets in pixels, shaped (2, rows, cols)."""
        whole = np.rint(offsets * _PARTS).astype("<i4")
        differences = np.diff(np.diff(whole, axis=1, prepend=0), axis=2, prepend=0).astype("<i4")
        packed = zlib.compress(differences.reshape(-1, 1).view(np.uint8).T.tobytes(), 3)
        text = base64.b64encode(packed).decode()
        return cls(origin=origin.tolist(), step=step.tolist(), shape=offsets.shape[1:], offsets=text)

    def straightened(self, pixels: np.ndarray) -> np.ndarray:
        """Of pixels shaped (2, ...)."""
        return self._carried(pixels, is_back=False)

    def pixels(self, straightened: np.ndarray) -> np.ndarray:
        """The inverse of `straightened`. NaN where the swath is so crumpled that none is found."""
        return self._carried(straightened, is_back=True)

    def forward(self, moving: np.ndarray, before: Chain) -> np.ndarray:
        return self.pixels(before.forward(moving))

    def back(self, reference: np.ndarray, before: Chain) -> np.ndarray:
        return before.back(self.straightened(reference))

    def stored(self) -> dict[str, Any]:
        return self.model_dump()

    def _carried(self, points: np.ndarray, is_back: bool) -> np.ndarray:
        origin = along(self.origin, points)
        step = along(self.step, points)
        nodes = np.ascontiguousarray(((points - origin) / step).reshape(2, -1), float)
        lattice = self.offsets, self.shape, self.step
        return _carry(_unpacked(*lattice), _tears(*lattice), nodes, is_back).reshape(points.shape) * step + origin

    @model_validator(mode="after")
    def _check(self) -> Self:
        _unpacked(self.offsets, self.shape, self.step)
        return self


@dataclass(frozen=True)
class SwathPlacement(PlaneMap):
    """A polynomial of an image's straightened pixels."""

    swath: Straightening

    smooth_px = 0.0

    @cached_property
    def smooth(self) -> Polynomial:
        return Polynomial(self.origin, self.unit, self.coefficients)

    @property
    def model(self) -> str:
        return "polynomial"

    @property
    def matrix(self) -> np.ndarray:
        return self.smooth.matrix

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return self.smooth(self.swath.straightened(points))

    def inverse(self, points: np.ndarray) -> np.ndarray:
        return self.swath.pixels(self.smooth.inverse(points))

    def refitted(self, source: np.ndarray, target: np.ndarray) -> PlaneMap:
        return of_swath(self.smooth.refitted(self.swath.straightened(source), target), self.swath)

    def then(self, second: PlaneMap) -> PlaneMap:
        nodes = Box(-1, -1, 1, 1).lattice(21) * self.unit + np.reshape(self.origin, (2, 1, 1))
        degree = self.smooth.degree if second.model == "affine" else max(self.smooth.degree, _MIXED_DEGREE)
        return of_swath(Polynomial.through(nodes, second(self.smooth(nodes)), degree), self.swath)

    def stored(self) -> dict[str, Any]:
        return super().stored() | {"swath" if isinstance(self.swath, Swath) else "reprojection": self.swath.stored()}


def of_swath(placement: PlaneMap, swath: Straightening | None) -> PlaneMap:
    """The map of a swath's own pixels, from a polynomial of its straightened ones."""
    return SwathPlacement(placement.origin, placement.unit, placement.coefficients, swath) if swath else placement


@lru_cache(4)
def _unpacked(text: str, shape: tuple[int, int], step: tuple[float, float]) -> np.ndarray:
    """(rows, cols, 2), in steps between nodes."""
    size = 8 * math.prod(shape)
    try:
        raw = zlib.decompressobj().decompress(base64.b64decode(text), min(size, 8 * MOST_NODES))
    except (zlib.error, ValueError):
        raw = b""
    if len(raw) != size:
        raise ValueError("its offsets are not whole")
    differences = np.frombuffer(raw, np.uint8).reshape(4, -1).T.copy().view("<i4").reshape(2, *shape)
    whole = differences.cumsum(1, np.int32).cumsum(2, np.int32)
    return np.ascontiguousarray(np.moveaxis(whole, 0, -1) / np.multiply(step, _PARTS), np.float32)


@lru_cache(4)
def _tears(text: str, shape: tuple[int, int], step: tuple[float, float]) -> np.ndarray:
    """(rows, cols, 2): how many nodes on, along columns and along rows, the nearest tear follows. Empty if whole."""
    offsets = _unpacked(text, shape, step)
    tears = np.full(offsets.shape, _NO_TEAR, np.int8)
    for axis in range(2):
        along_first = np.swapaxes(offsets[..., axis], 0, 1 - axis)
        steps_back = np.pad(np.diff(along_first, axis=0) < _LEAST_ADVANCE - 1, ((1, 1), (0, 0)), constant_values=True)
        is_torn = steps_back[1:-1] & ~steps_back[:-2] & ~steps_back[2:]  # several in a row are a true fold
        nearest = np.swapaxes(tears[..., axis], 0, 1 - axis)
        edges, lines = np.nonzero(is_torn)
        for away in sorted(range(1 - _NO_TEAR, _NO_TEAR), key=lambda away: -abs(away + 0.5)) if edges.size else ():
            is_inside = (edges >= away) & (edges - away < len(nearest))
            nearest[edges[is_inside] - away, lines[is_inside]] = away
    return tears if (tears != _NO_TEAR).any() else tears[:0]


@per_pixel
def _cell(at: float, count: int) -> tuple[int, float, float]:
    """The node before a position, the way on from it, and whether the offset still changes there."""
    held = min(max(at, -1.0), float(count))  # the last cell's slope holds for one more
    first = min(max(math.floor(held), 0), count - 2)
    return first, held - first, 1.0 if held == at else 0.0


@per_pixel
def _offset(offsets: np.ndarray, tears: np.ndarray, col: float, row: float, axis: int) -> tuple[float, float, float]:
    """Along one axis, with its slopes along columns and rows. In a torn cell, the nearer whole one runs on."""
    left, across, changes_across = _cell(col, offsets.shape[1])
    top, down, changes_down = _cell(row, offsets.shape[0])
    if len(tears):
        if tears[top, left, 1] == 0 or tears[top, left + 1, 1] == 0:
            top, down = (top - 1, down + 1) if down <= 0.5 else (top + 1, down - 1)
        if tears[top, left, 0] == 0 or tears[top + 1, left, 0] == 0:
            left, across = (left - 1, across + 1) if across <= 0.5 else (left + 1, across - 1)
    corner = offsets[top, left, axis]
    right = offsets[top, left + 1, axis] - corner
    below = offsets[top + 1, left, axis] - corner
    twist = offsets[top + 1, left + 1, axis] - corner - right - below
    value = corner + right * across + (below + twist * across) * down
    return value, (right + twist * down) * changes_across, (below + twist * across) * changes_down


@per_pixel
def _inverted(
    offsets: np.ndarray, tears: np.ndarray, x: float, y: float, col: float, row: float
) -> tuple[float, float]:
    """Newton's method from (col, row). At a fold, and once that has failed to settle, it takes half steps."""
    for count in range(_MOST_STEPS):
        along_col, a, b = _offset(offsets, tears, col, row, 0)
        along_row, c, d = _offset(offsets, tears, col, row, 1)
        miss_x, miss_y = x - col - along_col, y - row - along_row
        area = (1 + a) * (1 + d) - b * c
        is_settled = max(abs(miss_x), abs(miss_y)) < _INVERTED_PX
        if area < _LEAST_ADVANCE or (8 <= count < _MOST_STEPS - 8 and not is_settled):
            col, row = col + miss_x / 2, row + miss_y / 2
        else:
            col, row = col + ((1 + d) * miss_x - b * miss_y) / area, row + ((1 + a) * miss_y - c * miss_x) / area
        if is_settled:
            return col, row
    return np.nan, np.nan


@per_pixel
def _nearest_tear(tears: np.ndarray, col: float, row: float) -> tuple[float, float, float]:
    """How deep a position lies in its scan, and the (column, row) of the node just beyond the nearest tear."""
    rows, cols = tears.shape[:2]
    left, top = min(max(round(col), 0), cols - 1), min(max(round(row), 0), rows - 1)
    across, down = left + tears[top, left, 0] + 0.5 - col, top + tears[top, left, 1] + 0.5 - row
    if abs(across) < abs(down):
        return min(abs(across), col + 0.5, cols - 0.5 - col), col + across + math.copysign(0.5, across), row
    return min(abs(down), row + 0.5, rows - 0.5 - row), col, row + down + math.copysign(0.5, down)


@per_pixel
def _deepest(offsets: np.ndarray, tears: np.ndarray, x: float, y: float) -> tuple[float, float]:
    """Of the pixels that are straightened to (x, y), the one that is farthest from a tear."""
    col, row, depth, start_col, start_row = np.nan, np.nan, -np.inf, x, y
    for _ in range(_MOST_SCANS):
        other_col, other_row = _inverted(offsets, tears, x, y, start_col, start_row)
        if not len(tears):
            return other_col, other_row
        if math.isnan(other_col):
            break
        other_depth, start_col, start_row = _nearest_tear(tears, other_col, other_row)
        if other_depth < depth + _INVERTED_PX:
            break
        col, row, depth = other_col, other_row, other_depth
    return col, row


@kernel
def _carry(offsets: np.ndarray, tears: np.ndarray, nodes: np.ndarray, is_back: bool) -> np.ndarray:
    result = np.empty_like(nodes)
    for point in range(nodes.shape[1]):
        col, row = nodes[0, point], nodes[1, point]
        if math.isnan(col + row):
            col = row = np.nan
        elif is_back:
            col, row = _deepest(offsets, tears, col, row)
        else:
            col, row = col + _offset(offsets, tears, col, row, 0)[0], row + _offset(offsets, tears, col, row, 1)[0]
        result[0, point], result[1, point] = col, row
    return result
