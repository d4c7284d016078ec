"""Positions that are spread evenly over some ground, such as those at which the claimed error is taken."""

import math

import numpy as np

from fbmreg.geometry.image import Image
from fbmreg.geometry.pixels import Box

GOLDEN = (math.sqrt(5) - 1) / 2  # its multiples spread most evenly over 0 to 1

_POSITIONS = 1600
_MOST_ROWS = 64
_AT_ONCE = 250_000


def valid_positions(image: Image, part: Box) -> np.ndarray:
    """Pixel centres (2, positions) spread over the valid pixels of a part of the image."""
    height, width = part.shape
    rows = int(np.clip(math.sqrt(_POSITIONS * height / max(width, 1)), 1, _MOST_ROWS))
    count = _POSITIONS // rows
    found = [np.empty((2, 0))]
    for number in range(rows if part.area else 0):
        row = part.top + int((number + 0.5) * height / rows)
        cols = np.unique(((np.arange(count) + number * GOLDEN % 1) * width / count).astype(int))
        cols = cols[np.isfinite(image.read(Box(part.left, row, part.right, row + 1))[0, cols])]
        found.append(np.array([part.left + cols, np.full(len(cols), row)]) + 0.5)
    return np.concatenate(found, 1)


def holds_data(image: Image, positions: np.ndarray) -> np.ndarray:
    """Whether the image has a valid pixel at each of the positions (2, n). Each is read by itself."""
    pixels = (Box(col, row, col + 1, row + 1) for col, row in positions.astype(int).T.tolist())
    return np.array([np.isfinite(image.read(each)).all() for each in pixels], bool)


def spread_over(wanted: np.ndarray, most: int) -> np.ndarray:
    """(2, n) rows and columns of at most so many, spread evenly and in no lattice."""
    flat = np.flatnonzero(wanted)
    if len(flat) > most:
        parts = []
        for first in range(0, len(flat), _AT_ONCE):
            some = flat[first : first + _AT_ONCE]
            turns = np.arange(first, first + len(some)) * GOLDEN
            parts.append(some[turns - np.floor(turns) < most / len(flat)])  # which is far quicker than a remainder
        flat = np.concatenate(parts)[:most]
    return np.array(np.unravel_index(flat, wanted.shape))
