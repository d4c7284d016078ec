"""Ground that repeats, as dunes do, and so matches a period away as well as where the tracker put it."""

import cv2
import numpy as np

from fbmreg.field.score import BLOCK
from fbmreg.geometry.filters.masks import grown, spread_of
from fbmreg.tracking.likeness import SIGNIFICANT, signed
from fbmreg.tracking.rounds import Matching
from fbmreg.tracking.search import WIDE, Correlator, window_sums

_SAMPLED = 4  # one window in so many along each axis is always tried
_BREAK_PX = 4  # between the neighbours of a block; it is the shortest period that pixels show well
_SLOPE = 1 / 3  # of the highest peak; what hangs together above this height is one peak
_SIGNIFICANT_PEAK = SIGNIFICANT + 2  # it is the highest of thousands of shifts, and streets and fields are often alike
_AMBIGUOUS = 0.8  # of the height of a window's own peak


def resolve_repeats(matching: Matching) -> np.ndarray:
    """Move blocks to the period at which they fit clearly best, and return those (rows, cols) that stay ambiguous."""
    repeats, is_ambiguous = _find_repeats(matching)
    if not matching.offer_found(WIDE, repeats):
        return is_ambiguous
    matching.settle()
    return _find_repeats(matching)[1]


def _find_repeats(matching: Matching) -> tuple[np.ndarray, np.ndarray]:
    """The blocks whose windows have a further peak of correlation, and those where their own is not clearly higher.

    To try every window would take longer than the tracking. So a sample is tried, and all where the field breaks, as it
    does between pieces that lie a period apart. Then the neighbours of each that repeats are tried, until none is left.
    """
    is_textured = matching.is_textured
    is_left = window_sums(is_textured, WIDE) >= WIDE.least
    wanted = window_sums(matching.is_matched & (spread_of(matching.start).max(0) > _BREAK_PX), WIDE) > 0
    wanted[1::_SAMPLED, 1::_SAMPLED] = True
    repeats, is_ambiguous = np.zeros((2, *wanted.shape), bool)
    correlator = Correlator(matching.level, np.zeros_like(matching.start), is_textured, WIDE)
    while (wanted := wanted & is_left).any():
        corners = np.argwhere(wanted) * WIDE.stride
        own, other, samples = np.transpose(
            [
                _two_peaks(surface, matching, np.s_[row : row + WIDE.side, col : col + WIDE.side], is_textured)
                for surface, (row, col) in zip(correlator.surfaces(corners), corners, strict=True)
            ]
        )
        repeats[wanted] = np.arctanh(np.minimum(other, 0.99)) * np.sqrt(samples) > _SIGNIFICANT_PEAK
        is_ambiguous[wanted] = other > _AMBIGUOUS * own
        is_left &= ~wanted
        wanted = grown(repeats, 1)
    # A single window may hold two roofs or two fields that are alike.
    repeats &= cv2.boxFilter(repeats.view(np.uint8), -1, (3, 3), normalize=False, borderType=cv2.BORDER_CONSTANT) > 1
    return _blocks_of(repeats, is_textured.shape), _blocks_of(repeats & is_ambiguous, is_textured.shape)


def _two_peaks(
    surface: np.ndarray, matching: Matching, window: tuple[slice, slice], is_textured: np.ndarray
) -> tuple[float, float, float]:
    """A window's highest peak among those at its blocks' displacements, its highest other one, and its samples.

    The heights are correlations. A road or a flow line gives a ridge, which is one peak.
    """
    counts = is_textured[window]
    heights = signed(surface, matching.sign) / np.sqrt(counts.sum() * BLOCK**2)
    count, labels = cv2.connectedComponents((heights > _SLOPE * heights.max()).view(np.uint8))
    shifts = matching.start[:, *window][:, counts].round().astype(int)
    cols, rows = np.clip(shifts + len(surface) // 2, 0, len(surface) - 1)
    is_own = np.bincount(labels[rows, cols], minlength=count).astype(bool).take(labels)
    own, other = (np.max(heights * part) for part in (is_own, ~is_own))
    return own, other, matching.level.independence[window][counts].sum() * BLOCK**2


def _blocks_of(windows: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    found = np.zeros(shape, bool)
    for row, col in np.argwhere(windows) * WIDE.stride:
        found[row : row + WIDE.side, col : col + WIDE.side] = True
    return grown(found, WIDE.side // 2)  # the next windows may hold so much of the same ground, and not show it
