"""Telling a map of classes, or of parcels, from a picture. A value between two classes is no class."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fbmreg.io.raster.values.band_sample import BandSample, neighbours

# Shares of the pixels that equal the next one. Real pictures reach 0.3, and a noisy classification starts at 0.2.
_SPECKLED, _PATCHY, _WIDE = 0.15, 0.6, 0.87
_UNORDERED = 0.8  # of the step between values drawn at random. Real pictures reach 0.35
_FEW_CLASSES = 24
_IN_ORDER = 0.75  # the share of the changes that lead to the very next value


class _Patches(NamedTuple):
    """How the values of neighbouring pixels compare.

    Attributes:
        values: The distinct ones, in order.
        staying: The share of the pixels that equal the next, along the axis where that is less. Each value counts by
            the root of its pixels, so that a lake or a saturated cloud does not speak for the rest.
        by_one: The share of the changes that lead to the very next value.
        disorder: The mean change, in places among the values, over that between values drawn at random.
    """

    values: np.ndarray
    staying: float
    by_one: float
    disorder: float

    @classmethod
    def of(cls, windows: Sequence[np.ndarray]) -> "_Patches":
        by_axis = neighbours(windows)
        values, places = np.unique(np.concatenate(by_axis, 1), return_inverse=True)
        places = places.reshape(2, -1)
        shares = []
        for first, second in np.split(places, [by_axis[0].shape[1]], 1):
            weights = np.bincount(first)[first] ** -0.5
            shares.append(np.sum(weights * (first == second)) / weights.sum() if first.size else 0.0)
        first, second = places[:, places[0] != places[1]]
        if not first.size:
            return cls(values, min(shares), 0.0, 1.0)
        steps = np.abs(first - second)
        by_chance = np.abs(first - np.random.default_rng(0).permutation(second)).mean()
        return cls(values, min(shares), float(np.mean(steps == 1)), steps.mean() / max(by_chance, 1))


def holds_classes(sample: BandSample) -> bool:
    """Whether the band's values come in patches, however many values there are."""
    windows = list(sample.windows.values())
    if sample.is_constant:  # windows that all fell on fill say nothing
        windows = [sample.raster.thinned(sample.band).astype(float)]
    return are_classes(windows)


def are_classes(windows: Sequence[np.ndarray]) -> bool:
    """As `holds_classes`, from windows of a band with NaN for its missing pixels."""
    found = _Patches.of(windows)
    count = len(found.values)
    are_whole = bool((found.values == found.values.round()).all())
    if are_whole and (count <= 3 or (count <= _FEW_CLASSES and found.staying > _PATCHY)):
        return True
    if found.staying < _SPECKLED:
        return False
    if found.disorder > _UNORDERED:  # so is noise, but that moves to the next value about as often as it stays
        return found.staying > 2 * found.by_one * (1 - found.staying)
    # Neighbours are alike, as the numbers of parcels may be. A picture then has patches only if faint or enlarged.
    if are_whole and found.by_one > _IN_ORDER and np.median(np.diff(found.values)) == 1:
        return False
    if found.staying > _WIDE:
        return True
    return found.staying > _PATCHY and _Patches.of(list(map(_without_repeats, windows))).staying > _PATCHY


def _without_repeats(window: np.ndarray) -> np.ndarray:
    """Without the rows and columns that only repeat the one before, as those of an enlarged picture do."""
    for _ in range(2):
        is_new = (np.abs(np.diff(window, axis=0)) > 0).any(1)
        window = window[np.r_[True, is_new]].T
    return window
