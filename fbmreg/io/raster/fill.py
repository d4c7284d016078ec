"""Which values of a raster stand for no data. Products often leave the tag unset, or set it wrongly."""

from __future__ import annotations

import logging
import math
from dataclasses import dataclass

import numpy as np

from fbmreg.io.raster.band_sample import BandSample
from fbmreg.io.raster.datasets import Raster, fits
from fbmreg.records.text import printable

_log = logging.getLogger(__name__)

_SENTINELS = (-32768, -9999)
USUAL_FILL = (*_SENTINELS, 0)
_VAST = 1e30  # beyond it lie the lowest float, and netCDF's fill


@dataclass(frozen=True)
class Fill:
    """For resampling. A guess can be wrong, so only a sure one turns pixels into nodata."""

    nodata: float | None  # of the output
    tagged: bool = False  # whether each band's own tag marks missing pixels
    missing: tuple[float, ...] = ()
    apart: tuple[float, ...] = ()  # perhaps fill: they stay valid, and are never mixed with other values

    @classmethod
    def of(cls, sample: BandSample, given: float | None, classes: bool) -> Fill:
        dataset = sample.raster.dataset
        dtype, tag = np.dtype(dataset.dtypes[0]), dataset.nodatavals[sample.band - 1]
        if given is not None:
            return cls(given, missing=(given,)) if fits(given, dtype) else cls(None)
        tag = tag if tag is not None and fits(tag, dtype) else None
        guess = None if classes or sample.raster.is_masked or _is_used(sample, tag) else _sure_fill(sample)
        name = printable(sample.raster.path)
        # With a tag in place, zeros are data, such as the sea in a DEM, unless they frame a scene of counts.
        if guess == 0 and tag is not None and not _is_framed_by_zeros(sample):
            _log.info("%s: 0 could be its fill, but its nodata tag is %g; --nodata overrides", name, tag)
            guess = None
        if guess is not None and tag is not None:
            message = "%s: its nodata tag is %g, but %g looks like its fill, and is taken as such; --nodata overrides"
            _log.warning(message, name, tag, guess)
        nodata = next((each for each in (tag, guess) if each is not None), math.nan if dtype.kind == "f" else None)
        apart = () if classes else (*sample.inferred_nodata, *sample.corners, *_far_sentinels(sample))
        return cls(nodata, True, () if guess is None else (guess,), apart)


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
    inferred = () if sample.is_constant or sample.holds_classes() else (*sample.inferred_nodata, *sample.corners)
    return (*USUAL_FILL, *saturated, *inferred, *sample.raster.tags[sample.band - 1])


def _is_framed_by_zeros(sample: BandSample) -> bool:
    is_unsigned = np.dtype(sample.raster.dataset.dtypes[0]).kind == "u"
    return is_unsigned and sample.corner_values.count(0) > 2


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
