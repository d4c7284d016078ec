"""Which values of a raster stand for no data. Products often leave the tag unset, or set it wrongly."""

from __future__ import annotations

import logging
import math
from dataclasses import dataclass

import cv2
import numpy as np

from fbmreg.io.raster.datasets import Raster, fits
from fbmreg.io.raster.values.band_sample import BandSample
from fbmreg.io.raster.values.classes import holds_classes
from fbmreg.io.raster.values.kinds import is_said_to_hold_heights
from fbmreg.records.text import printable
from fbmreg.sensor.shading import looks_like_heights

_log = logging.getLogger(__name__)

_SENTINELS = (-32768, -9999)
USUAL_FILL = (*_SENTINELS, 0)
_VAST = 1e30  # beyond it lie the lowest float, and netCDF's fill


@dataclass(frozen=True)
class Fill:
    """For resampling one band. A guess can be wrong, so only a sure one turns pixels into nodata.

    Attributes:
        missing: Values that mark a missing pixel wherever they stand.
        apart: Values that are perhaps fill. They stay valid, and are never mixed with other values.
        guess: What looks like fill here, though a sensor could give it. It is fill only in a `Collar`.
    """

    missing: tuple[float, ...] = ()
    apart: tuple[float, ...] = ()
    guess: float | None = None

    @classmethod
    def of(cls, sample: BandSample, is_classes: bool, is_heights: bool = False) -> Fill:
        """`is_heights` says that the user gave the band as heights."""
        tag = tag_of(sample.raster, sample.band)
        tags = () if tag is None else (tag,)
        far = _far_sentinels(sample)
        if is_classes:
            return cls(tags, tuple(far))
        guess = None if sample.raster.is_masked or _is_used(sample, tag) else _sure_fill(sample)
        if guess == 0 and _are_zeros_data(sample, tag, is_heights):
            _log.info(
                "%s: 0 could be its fill, but is kept as a value; --nodata overrides", printable(sample.raster.path)
            )
            guess = None
        apart = (*sample.inferred_nodata, *sample.corners, *far)
        if guess is not None and (guess in far or abs(guess) > _VAST):
            return cls((*tags, guess), apart)
        return cls(tags, apart, guess)


def tag_of(raster: Raster, band: int) -> float | None:
    """The band's nodata tag, if its type can hold that."""
    tag = raster.dataset.nodatavals[band - 1]
    return tag if tag is not None and fits(tag, np.dtype(raster.dataset.dtypes[band - 1])) else None


def has_unlike_tags(raster: Raster) -> bool:
    """Whether its bands differ in their nodata values, as those of a VRT can."""
    return len({str(tag) for band, tag in enumerate(raster.tags, 1) if band != raster.alpha}) > 1


def shared_nodata(raster: Raster) -> float:
    """One value for a GeoTIFF of bands that each have their own: that which lies farthest from the data of all."""
    dtype = np.dtype(raster.dataset.dtypes[0])
    if dtype.kind == "f":
        return math.nan
    samples = [BandSample.of(raster, band) for band in raster.dataset.indexes if band != raster.alpha]
    values = np.unique(
        np.concatenate([each.values[~np.isin(each.values, raster.tags[each.band - 1])] for each in samples])
    )
    tags = sorted({tag for tags in raster.tags for tag in tags if fits(tag, dtype)})
    candidates = [*tags, np.iinfo(dtype).min, np.iinfo(dtype).max]
    return float(max(candidates, key=lambda each: np.abs(values - each).min(initial=np.inf)))


def suspects(sample: BandSample) -> tuple[float, ...]:
    """All that may be fill, or saturated. To lose a few real pixels harms no match, and a shared collar would."""
    dtype = np.dtype(sample.raster.dataset.dtypes[sample.band - 1])
    saturated = () if dtype.kind == "f" else (np.iinfo(dtype).max,)
    inferred = () if sample.is_constant else (*sample.inferred_nodata, *sample.corners)
    if inferred and holds_classes(sample):
        inferred = ()
    return (*USUAL_FILL, *saturated, *inferred, *sample.raster.tags[sample.band - 1])


def _are_zeros_data(sample: BandSample, tag: float | None, is_heights: bool) -> bool:
    """Of zeros that end abruptly. They may be fill, or the sea under a cliff, or land on which no rain fell."""
    if is_heights or is_said_to_hold_heights(sample.raster, sample.band):
        return True
    dtype = np.dtype(sample.raster.dataset.dtypes[0])
    are_counts = dtype.kind == "u"  # which have no other value to spare for fill
    if tag is not None and not (are_counts and sample.corner_values.count(0) > 2):
        return True
    others = [np.where(window == 0, np.nan, window) for window in sample.windows.values()]
    is_footprint = all(_is_convex(window != 0) for window in sample.windows.values())
    is_terrain = dtype != np.uint8 and looks_like_heights(others)
    return are_counts + is_footprint <= is_terrain


def _is_convex(inside: np.ndarray) -> bool:
    """As the footprint of a scene is, and a coast is not. Gaps under three pixels wide do not count."""
    inside = inside.astype(np.uint8)
    if inside.all() or not inside.any():
        return True
    hull = cv2.fillConvexPoly(np.zeros_like(inside), cv2.convexHull(cv2.findNonZero(inside)), 1)
    return not cv2.erode((hull > inside).astype(np.uint8), np.ones((3, 3), np.uint8)).any()


def _is_used(sample: BandSample, tag: float | None) -> bool:
    if tag is None:
        return False
    if math.isnan(tag):
        return any(np.isnan(window).any() for window in sample.windows.values())
    return bool(np.isclose(sample.values, tag, rtol=1e-7, atol=0).any())


def _sure_fill(sample: BandSample) -> float | None:
    """An inferred nodata value that no sensor gives, is a usual fill at the border, or is an extreme in two corners."""
    inferred, far = sample.inferred_nodata, _far_sentinels(sample)
    corners = (value for value in sample.corners if value in inferred)
    guesses = (
        *(value for value in inferred if value in far or abs(value) > _VAST),
        *(value for value in USUAL_FILL if value in inferred and sample.touches_border(value)),
        *(value for value in corners if value in (sample.values.min(), sample.values.max())),
    )
    return guesses[0] if guesses else None


def _far_sentinels(sample: BandSample) -> list[float]:
    """Those that lie far below the data, whether the sampled windows met them or not."""
    sentinels = [*_SENTINELS, float(np.finfo(np.float32).min), float(np.finfo(float).min)]
    values = sample.values[~np.isin(sample.values, sentinels)]
    with np.errstate(over="ignore"):
        return [each for each in sentinels if values.size and each < values.min() - np.ptp(values)]
