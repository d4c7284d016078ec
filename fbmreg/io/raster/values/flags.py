"""Telling a band of bit flags. A value between two of them would set flags that no pixel had."""

import re

import numpy as np

from fbmreg.io.raster.datasets import Raster
from fbmreg.io.raster.values.band_sample import BandSample, neighbours
from fbmreg.redaction import base_name

_NAME = re.compile(
    r"(?<![a-z])(b?qa[i\d]*|qc|pixelqa|radsatqa|fmask|(bit|quality)?flags?|bit_?mask|quality)(?![a-z])", re.I
)
_CF_TAGS = ("flag_masks", "flag_meanings")
_PATCHY = 0.5  # the share of pixels that equal their neighbour
_FEW_BITS = 2


def is_named_as_flags(raster: Raster, band: int) -> bool:
    dataset = raster.dataset
    name = dataset.descriptions[band - 1] or (base_name(raster.path) if dataset.count == 1 else "")
    return bool(_NAME.search(name)) or any(key in dataset.tags(band) for key in _CF_TAGS)


def holds_flags(sample: BandSample) -> bool:
    """Whole numbers in patches, that are named as flags or differ from patch to patch by a bit or two of any weight."""
    values = sample.values
    if not values.size or np.abs(values).max() >= 2**32 or (values != values.round()).any():
        return False
    if any(key in sample.raster.dataset.tags(sample.band) for key in _CF_TAGS):
        return True
    pairs = neighbours(list(sample.windows.values()))[0]
    first, second = pairs[:, np.isfinite(pairs).all(0) & ~np.isin(pairs, sample.corners).all(0)].astype(np.int64)
    differs = first != second
    if not differs.any() or differs.mean() > 1 - _PATCHY:
        return False
    if is_named_as_flags(sample.raster, sample.band):
        return True
    # An enlarged or faint picture has patches too. But its steps are small, or else change many bits.
    changed = (first ^ second)[differs] & (2 ** (8 * min(np.dtype(sample.raster.dataset.dtypes[0]).itemsize, 4)) - 1)
    steps = np.abs(first - second)[differs]
    is_single = np.bitwise_count(changed) <= _FEW_BITS
    return bool(is_single.mean() > 0.75 and np.mean(is_single & (steps > 2 * np.gcd.reduce(steps) + 1)) > 0.3)
