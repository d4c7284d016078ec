"""The other bands of the moving image as witnesses: one mapping serves them all only if they lie on each other."""

import math
from dataclasses import replace

import numpy as np

from fbmreg._runtime.workers import Workers
from fbmreg.evidence.chance import is_beyond_chance, log10_false_alarms
from fbmreg.fine_stage.matching import MatchOptions, match
from fbmreg.geometry.mapping import Mapping
from fbmreg.geometry.transforms import IDENTITY
from fbmreg.io.raster.band import Band
from fbmreg.io.raster.cubes import Cube
from fbmreg.notices import Code, Notice
from fbmreg.records.settings import Settings
from fbmreg.scenes.scene import Scene
from fbmreg.tiepoints import TiePoints

_MOST_BANDS = 6
_FRAGMENTS = 48
_APART_PX = 0.3  # of the band's own pixels; most sensors keep their bands within this


def offsets_of_bands(scene: Scene, points: TiePoints, settings: Settings, workers: Workers) -> dict[str, float]:
    """Match a few fragments of the matched band in other bands of the same raster.

    Args:
        scene: The moving image.
        points: Its fitted tie points. The fragments are taken from among the more precise inliers.
        settings: For the fill value.
        workers: The threads to match on.

    Returns:
        By the band's name, how far each lies from the matched band, in moving pixels, where that is both large
        and certain. Of many bands, a few are tried, from the first to the last.
    """
    good = ((index, band) for index, band in scene.bands.items() if band.use == "good")
    others = [(index, band) for index, band in good if index != scene.unmasked.index]
    if not others:
        return {}
    used = points[points.inliers]
    precise = np.flatnonzero(used.variances.sum(0) <= np.median(used.variances.sum(0)))
    positions = used.moving[:, precise[:: math.ceil(len(precise) / _FRAGMENTS)]]
    offsets: dict[str, float] = {}
    for at in np.unique(np.linspace(0, len(others) - 1, _MOST_BANDS).round().astype(int)):
        index, band = others[at]
        if isinstance(scene.raster, Cube):  # its bands are alike, and to read one whole is to read them all
            image = replace(scene.unmasked, index=index, may_be_held=False)
        else:
            image = Band.for_matching(scene.raster, index, settings.nodata)
        found = match(image, scene.unmasked, Mapping(IDENTITY), positions, MatchOptions(), workers)
        shifts = (found.reference - found.moving)[:, found.inliers]
        shift = np.median(shifts, 1, keepdims=True) if shifts.size else np.zeros((2, 1))
        # Noise about no offset would fall anywhere within the offset's own size.
        if (size := float(np.hypot(*shift[:, 0]))) > _APART_PX:
            chances = np.minimum(np.sum((shifts - shift) ** 2, 0) / size**2, 1)
            offsets |= {band.name: size} if is_beyond_chance(log10_false_alarms(chances, free=1)) else {}
    return offsets


def notices_about_bands(scene: Scene, offsets: dict[str, float]) -> list[Notice]:
    """One that names the bands that lie apart, if any do."""
    if not offsets:
        return []
    listed = ", ".join(f"band {name} by {offset:.1f} px" for name, offset in offsets.items())
    seen = f"other bands of {scene.record.name} lie apart from band {scene.record.band_name}, which was matched"
    text = f"{seen}: {listed}; the claimed error does not cover them, so add --each-band if it matters"
    return [Notice(Code.BANDS_APART, text)]
