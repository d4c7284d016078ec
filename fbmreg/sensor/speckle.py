"""Radar's values. Speckle multiplies the signal, so it is everywhere, and grows with the brightness.

Some optical ground looks so too, so these tests only propose a candidate. `scripts/benchmark unlike-kinds` lists
what they make of real images.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from fbmreg.geometry.image import Image
from fbmreg.geometry.pixels import Box

_SIDE, _BLOCKS_A_WINDOW, _LEAST_BLOCKS = 8, 64, 30
_LEAST_SPECKLE = 0.14  # of the level, in the smoothest tenth of the blocks; optical land has 0.01 to 0.1
_MOST_UNEVEN, _LEAST_CORRELATION, _LEAST_RANGE = 0.5, 0.7, 0.45  # of the logarithms of roughness and level
_SOFTENING = 0.02  # of the usual level; without it, the thermal noise over calm water would outweigh the land


@dataclass(frozen=True)
class Logarithm:
    """From radar's power or amplitude to ten times its logarithm, in which speckle is as strong at every level."""

    zero: float  # the value that stands for no signal
    softening: float

    @classmethod
    def of(cls, values: np.ndarray) -> Logarithm:
        """From a sample of valid values. Those that were stored with an offset have their zero at the lowest."""
        low, level = np.quantile(values, [0.001, 0.5]).tolist()
        zero = low if low > level / 2 or level <= 0 else 0.0
        return cls(zero, _SOFTENING * (level - zero) or 1e-30)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        return 10 * np.log10(np.maximum(values.astype(float) - self.zero, 0) + self.softening)


@dataclass(frozen=True)
class Logged:
    """An `Image` of the logarithms of another."""

    image: Image
    logarithm: Logarithm

    @property
    def box(self) -> Box:
        return self.image.box

    def read(self, box: Box) -> np.ndarray:
        return self.logarithm(self.image.read(box)).astype(np.float32)


def looks_speckled(windows: Iterable[np.ndarray]) -> bool:
    """Whether windows of a band, with NaN for missing pixels, may be radar's power or amplitude."""
    blocks = np.concatenate([_blocks(window) for window in windows])
    if len(blocks) < _LEAST_BLOCKS:
        return False
    lines = np.concatenate([blocks, blocks.swapaxes(1, 2)], 2)
    # Two pixels apart, as products are sampled more finely than their resolution.
    levels, roughness = np.median(blocks, (1, 2)), np.median(np.abs(lines[:, 2:] - lines[:, :-2]), (1, 2))
    kept = (roughness > 0) & (levels > blocks.min())
    if kept.sum() < _LEAST_BLOCKS:
        return False
    levels, roughness = np.log(levels[kept] - blocks.min()), np.log(roughness[kept])
    relative = roughness - levels
    is_speckled = np.quantile(relative, 0.1) > np.log(_LEAST_SPECKLE) and np.std(relative) < _MOST_UNEVEN
    if is_speckled and levels.std() > _LEAST_RANGE and roughness.std() > 0:
        return bool(np.corrcoef(levels, roughness)[0, 1] > _LEAST_CORRELATION)
    return False


def is_linear(values: np.ndarray) -> bool:
    """Of values that are known to be radar's: whether they have the long bright tail of power or amplitude."""
    low, level, high = np.quantile(values, [0.01, 0.5, 0.99])
    return bool(level > 0 and high - level > 1.3 * (level - low))


def _blocks(window: np.ndarray) -> np.ndarray:
    rows, cols = (side // _SIDE for side in window.shape)
    blocks = window[: rows * _SIDE, : cols * _SIDE].reshape(rows, _SIDE, cols, _SIDE).swapaxes(1, 2)
    blocks = blocks.reshape(-1, _SIDE, _SIDE)[:: (len(window) * window.shape[1] // _SIDE**2 // _BLOCKS_A_WINDOW) | 1]
    return blocks[(np.abs(blocks) < 1e100).all((1, 2))].astype(float)
