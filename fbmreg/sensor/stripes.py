"""The stripes and dead detectors of a raw push-broom image, removed for matching."""

import warnings
from dataclasses import dataclass

import cv2
import numpy as np

from fbmreg.geometry.image import Image
from fbmreg.geometry.pixels import Box

_MOST_PIXELS = 8_000_000
_LEAST_ROWS = 32
_DEAD = 8.0  # times the usual stripe
_WIDEST_STRIPE = 4.0  # columns; what varies more slowly is taken for the ground, and harms no match


@dataclass(frozen=True)
class Destriped:
    image: Image
    gains: np.ndarray  # NaN for a dead detector
    offsets: np.ndarray
    is_by_rows: bool = False  # whether the detectors are the image's rows, and not its columns

    @property
    def box(self) -> Box:
        return self.image.box

    @property
    def dead_detectors(self) -> list[int]:
        return np.flatnonzero(np.isnan(self.gains)).tolist()

    def read(self, box: Box) -> np.ndarray:
        detectors = np.arange(box.top, box.bottom)[:, None] if self.is_by_rows else np.arange(box.left, box.right)
        detectors = np.clip(detectors, 0, len(self.gains) - 1)
        return ((self.image.read(box) - self.offsets[detectors]) / self.gains[detectors]).astype(np.float32)


def destripe(image: Image, is_by_rows: bool = False, most_pixels: int = _MOST_PIXELS) -> Destriped:
    """Find each detector's gain or offset, and the dead ones.

    A stripe is what the upper and lower half of a column share, so an image without any is barely changed.

    Args:
        image: A raw push-broom band, whose columns are the detectors.
        is_by_rows: Its rows are the detectors instead.
        most_pixels: About how many to look at.

    Returns:
        The image with its stripes removed and its dead detectors missing.
    """
    values = _sample_lines(image, is_by_rows, most_pixels)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # empty columns
        dead = _dead(values)
        values[:, dead] = np.nan
        gains, offsets = np.where(dead, np.nan, 1.0), np.zeros(len(dead))
        if len(values) < _LEAST_ROWS or (~dead).sum() < 8:
            return Destriped(image, np.ones(len(dead)), offsets, is_by_rows)
        additive, additive_share = _stripes(values[:, ~dead])
        scaled, scaled_share = _stripes(np.log(values[:, ~dead])) if np.nanmin(values) > 0 else (additive, -1.0)
    if scaled_share > additive_share:
        gains[~dead] = np.exp(scaled)
    else:
        offsets[~dead] = additive
    return Destriped(image, gains, offsets, is_by_rows)


def _sample_lines(image: Image, is_by_rows: bool, most_pixels: int) -> np.ndarray:
    """Shaped (lines, detectors)."""
    rows, cols = image.box.shape
    strips = list(image.box.tiles(rows, 64) if is_by_rows else image.box.tiles(64, cols))
    sampled = [image.read(strip) for strip in strips[:: -(-rows * cols // most_pixels)]]
    return np.hstack(sampled).T.copy() if is_by_rows else np.vstack(sampled)


def _dead(values: np.ndarray) -> np.ndarray:
    """Columns that are stuck, or stand far out from the median of the five around them."""
    around = np.lib.stride_tricks.sliding_window_view(np.pad(values, ((0, 0), (2, 2)), "reflect"), 5, axis=1)
    thinned = slice(None, None, max(len(values) // 500, 1))
    standing_out = np.nanmedian(values[thinned] - np.nanmedian(around[thinned], -1), 0)
    usual = np.nanmedian(np.abs(np.nanmedian(np.diff(values, axis=1), 0)))
    texture = np.nanmean(np.abs(np.diff(values, axis=0)), 0)
    is_flat = ~(texture > 0.05 * np.nanmedian(texture))
    return is_flat | (np.abs(standing_out) > max(_DEAD * usual, np.nanmedian(texture)))


def _stripes(values: np.ndarray) -> tuple[np.ndarray, float]:
    """Each column's offset, and the share of the measured offsets that is stripe rather than ground."""
    upper, lower = (_profile(half) for half in np.array_split(values, 2))
    both = (upper + lower) / 2
    share = float(np.clip(upper @ lower / (both @ both + 1e-30), 0, 1))
    return share * both, share


def _profile(values: np.ndarray) -> np.ndarray:
    profile = np.cumsum(np.r_[0.0, np.nan_to_num(np.nanmedian(np.diff(values, axis=1), 0))])
    return profile - cv2.GaussianBlur(profile[None], (0, 0), _WIDEST_STRIPE)[0]
