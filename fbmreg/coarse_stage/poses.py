"""One tile of an image, correlated with the other image at one scale and at every angle and shift.

What is correlated is the direction of the edges, pooled into cells of several pixels. Pooling keeps what fine detail
says of direction, such as the run of streets or furrows, which unlike sensors share.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import cv2
import numpy as np
from scipy import fft

from fbmreg.geometry.filters.orientation import SINGLE_WEIGHT, agreements, orientation, spectra
from fbmreg.geometry.image import LoadedView, shrunk
from fbmreg.geometry.pixels import Box

STEP_CELLS = 2.0  # that the tile's rim moves from one angle or scale to the next

_MOST_POOLED = 4  # pixels across a cell; a larger cell is made from a coarser image
_DETAIL_CELLS = 9
_CORNERS = 1.12  # the frame that a tile is rotated in, over its side
_BATCH_CELLS = 60_000


class Tile(NamedTuple):
    """A square of an overview. Lengths are in its pixels."""

    view: LoadedView
    centre: np.ndarray
    side: float
    cell: float


class Peak(NamedTuple):
    """The best shift of one pose."""

    score: float  # in standard deviations of chance, if the cells were independent
    matrix: np.ndarray  # 3×3, from the placed moving image to the reference overview


@dataclass(frozen=True)
class TileSearch:
    """A tile, and the window of the other overview that it may lie in."""

    tile: Tile
    within: LoadedView
    window: Box
    ratio: float  # a pixel of the tile, in pixels of the window
    is_swapped: bool  # whether the tile is the reference's

    @classmethod
    def of(cls, tile: Tile, within: LoadedView, scale: float, is_swapped: bool, reach: float) -> TileSearch:
        """`scale` is a placed pixel in reference pixels, and `reach` how far the header may be off."""
        ratio = 1 / scale if is_swapped else scale
        middle = within.from_image(tile.view.part.middle)
        radius = ratio * (np.hypot(*(tile.centre - tile.view.box.middle)) + tile.side / 2) + reach
        window = Box.around(middle, radius).within(within.box)
        has_room = min(window.shape) > 4 * tile.cell * ratio
        return cls(tile, within, window if has_room else Box(0, 0, 0, 0), ratio, is_swapped)

    @property
    def cost(self) -> float:
        """Cells of window times angles; zero if there is no window."""
        return self.window.area and math.prod(self._size) * len(self._angles)

    @property
    def _half(self) -> int:
        return math.ceil(_CORNERS * self.tile.side / self.tile.cell / 2)

    @property
    def _size(self) -> tuple[int, ...]:
        cell = self.tile.cell * self.ratio
        return tuple(fft.next_fast_len(math.ceil(side / cell) + self._half, True) for side in self.window.shape)

    @property
    def _angles(self) -> np.ndarray:
        """Over half a turn, as each stands for its opposite too."""
        count = math.ceil(math.pi * self.tile.side / self.tile.cell / 2 / STEP_CELLS)
        return np.arange(count) * math.pi / count

    def batches(self) -> list[Callable[[], list[Peak]]]:
        """Tasks that each try a few angles. They share the window's spectrum."""
        tile, cell = self.tile, self.tile.cell * self.ratio
        pooled = int(np.clip(min(tile.cell, cell), 1, _MOST_POOLED))
        box = Box.around(tile.centre, self._half * tile.cell).within(tile.view.box)
        if min(box.shape) < 4 * tile.cell:
            return []
        ours = _structure(tile.view.read(box), tile.cell, pooled)
        theirs = _structure(self.within.read(self.window), cell, pooled)
        spectrum = spectra(np.moveaxis(theirs, 2, 0), self._size)
        parts = np.array_split(self._angles, min(math.ceil(self.cost / _BATCH_CELLS), len(self._angles)))
        return [partial(self._peaks, spectrum, ours, (tile.centre - box.corner) / tile.cell, part) for part in parts]

    def _peaks(self, spectrum: np.ndarray, cells: np.ndarray, centre: np.ndarray, angles: np.ndarray) -> list[Peak]:
        half, size = self._half, self._size
        rotations = np.array([[np.cos(angles), -np.sin(angles)], [np.sin(angles), np.cos(angles)]]).transpose(2, 0, 1)
        # OpenCV counts from the first pixel's centre.
        moves = (np.column_stack([each, half - 0.5 - each @ (centre - 0.5)]) for each in rotations)
        tiles = np.array([cv2.warpAffine(cells, move, (2 * half, 2 * half)) for move in moves])
        tiles.view(np.complex64)[:] *= np.exp(1j * np.outer(angles, [1, 2]))[:, None, None].astype(np.complex64)
        energies = np.sqrt(np.einsum("arcb,arcb->a", tiles, tiles)) + 1e-9
        both, peaks = agreements(spectrum[:, None], spectra(np.moveaxis(tiles, 3, 0), size), size), []
        for scores, sign, to_middle in zip(both, (1, -1), (half, 1 - half), strict=True):
            flat = scores.reshape(len(angles), -1)
            for each, at, rotation, energy in zip(flat, flat.argmax(1).tolist(), rotations, energies, strict=True):
                found = (at % size[1] + to_middle) % size[1], (at // size[1] + to_middle) % size[0]
                peaks.append(Peak(float(each[at] / energy), self._matrix(sign * rotation, np.array(found))))
        return peaks

    def _matrix(self, rotation: np.ndarray, found: np.ndarray) -> np.ndarray:
        matrix, position = np.eye(3), found * self.tile.cell * self.ratio + self.window.corner
        matrix[:2, :2] = self.ratio * rotation
        matrix[:2, 2] = position - matrix[:2, :2] @ self.tile.centre
        return np.linalg.inv(matrix) if self.is_swapped else matrix


def _structure(values: np.ndarray, cell: float, pooled: int) -> np.ndarray:
    """The orientation's four channels in cells, shaped (rows, cols, 4), each pair brought to a fixed energy."""
    cells = np.stack(list(orientation(shrunk(values, cell / pooled), _DETAIL_CELLS * pooled, pooled)), 2)
    energies = np.square(cells).sum((0, 1)).reshape(2, 2).sum(1) / max(np.count_nonzero(cells[..., 0]), 1)
    return cells * np.repeat([SINGLE_WEIGHT**0.5, 1] / np.sqrt(energies + 1e-12), 2).astype(np.float32)
