"""The order in which coarse mappings are proposed, until one passes the check."""

import logging
import math
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from fbmreg._runtime.workers import Workers
from fbmreg.coarse_stage.ambiguity import equally_good_mappings
from fbmreg.coarse_stage.area_search import search_area
from fbmreg.coarse_stage.check import Verdict, check, moved, offset, plausible, try_small_shift
from fbmreg.coarse_stage.features import match_features
from fbmreg.coarse_stage.overviews import Overviews, land_in, make_overviews, without_noise
from fbmreg.errors import Refusal, RegistrationError, Remedy
from fbmreg.geometry.image import Image, View
from fbmreg.geometry.mapping import Mapping
from fbmreg.geometry.pixels import Box
from fbmreg.geometry.relief import Relief
from fbmreg.sensor.sampling import OWN_PIXELS, Samplings, coarser_sample_px

_log = logging.getLogger(__name__)

_MOST_FEATURE_PIXELS = 1450**2  # SIFT takes about 250 bytes for each
_MOST_SCALE, _MOST_SCALE_UNPLACED = 2.2, 6.0  # error of the pixel size, with headers and without
_GUIDED_PX = 10.0  # how far off the user's control points may be
_DISPUTED_PX = 1.0
_BY_AREA, _BY_POINTS = "area search", "control points"
_REPEATS = "other places fit as well"


def locate(
    reference: Image,
    moving: Image,
    header: Mapping,
    *,
    samplings: Samplings,
    guided: bool,
    relief: Relief | None,
    features: str,
    search_px: float,
    rng: np.random.Generator,
    workers: Workers,
    is_thorough: bool = True,
) -> tuple[str, Verdict]:
    """Find the moving image in the reference to about a pixel (§4.2).

    Args:
        reference: The image that stays put.
        moving: The image to find.
        header: Where the headers put the moving image.
        samplings: Each image's true resolution.
        guided: Whether the user's control points gave that mapping, in which case it is tried first.
        relief: Rough heights, if a DEM applies. They depend on where the image lies, so only the check uses them.
        features: The kind of key points: "sift", "orb" or "surf".
        search_px: How far off the header may be, in pixels of the coarser image; infinite if there is none.
        rng: Draws the patches and RANSAC's samples.
        workers: The threads to search on.
        is_thorough: Whether to go on to the slow searches, if the header and the key points fail.

    Returns:
        The name of the method that found the image, and the mapping with the evidence for it.

    Raises:
        RegistrationError: An image is blank, no proposal passes the check, or several mappings fit equally well.
    """
    sample_px = coarser_sample_px(samplings, header.pixel_size(moving.box.middle))
    overviews = make_overviews(reference, moving, header, search_px, sample_px, moving.box, workers)
    for role, view in (("reference", overviews.reference), ("moving", overviews.moving)):
        _require_texture(role, view.values)

    def find_in(views: Overviews) -> tuple[str, Verdict]:
        proposals = _proposals(views, header, guided, math.isfinite(search_px), features, is_thorough, rng, workers)
        method, verdict = _first_trusted(proposals, views, header, guided, relief, search_px, rng, workers.count)
        return method, _sharpen(reference, moving, views, verdict, samplings, rng)

    if land := land_in(overviews):
        with suppress(RegistrationError):  # faint ground may yet be found in the whole
            of_land = make_overviews(reference, moving, header, search_px, sample_px, land, workers)
            return find_in(without_noise(of_land))
    return find_in(overviews)


def _first_trusted(
    proposals: Iterator[tuple[str, Mapping | None]],
    overviews: Overviews,
    header: Mapping,
    guided: bool,
    relief: Relief | None,
    search_px: float,
    rng: np.random.Generator,
    threads: int,
) -> tuple[str, Verdict]:
    most_scale = _MOST_SCALE if math.isfinite(search_px) else _MOST_SCALE_UNPLACED
    attempts = []
    for method, mapping in proposals:
        if mapping is None or not plausible(mapping, overviews.moving, most_scale):
            attempts.append((method, "too few key points match" if mapping is None else "the mapping is too distorted"))
            _log.info("%s: %s", *attempts[-1])
            continue
        proposed, may_pool = mapping.with_relief(relief, overviews.moving.part), method in (_BY_AREA, _BY_POINTS)
        verdict = check(overviews.reference, overviews.moving, proposed, rng, may_pool)
        _log.info("%s: %d of %d patches agree", method, verdict.inliers, verdict.patches)
        if not verdict.trusted:
            attempts.append((method, f"{verdict.inliers} of {verdict.patches} patches agree, which could be chance"))
            continue
        possible = equally_good_mappings(overviews, verdict, rng, threads)
        if len(possible) > 1:
            start = header.with_relief(relief, overviews.moving.part)
            reach = (_GUIDED_PX if guided else search_px) * max(1 / header.pixel_size(overviews.moving.part.middle), 1)
            view = overviews.moving
            possible = [each for each in possible if moved(start, each, view) * view.factor <= reach]
        if len(possible) == 1 and possible[0] is not verdict.mapping:
            verdict = check(overviews.reference, overviews.moving, possible[0], rng, verdict.is_pooled)
        if len(possible) == 1 and verdict.trusted:
            return method, verdict
        attempts.append((method, _REPEATS))
        if len(possible) > 1:
            break
    if any(outcome == _REPEATS for _, outcome in attempts):
        raise Refusal(
            "the images show a repeating pattern that fits in several places; give --gcps, or if the header is "
            "that good, a --search-px under half the pattern's period",
            attempts=attempts,
        )
    covers_all = overviews.reference.part == overviews.reference.image.box
    raise Refusal(
        "no part of the moving image was found in the reference, by features or by area search",
        remedies=[
            Remedy.SAME_GROUND,
            Remedy.BAND,
            *([] if covers_all else [Remedy.SEARCH]),
            Remedy.GCPS,
            Remedy.STABLE,
        ],
        attempts=attempts,
    )


def _require_texture(role: str, values: np.ndarray) -> None:
    valid = values[np.isfinite(values)]
    if not valid.size:
        raise RegistrationError(f"the {role} image has no valid pixels near the other; check its band and nodata value")
    if np.ptp(valid) <= 1e-6 * abs(valid[0]):
        raise RegistrationError(f"the {role} image is constant, so there is nothing to match; choose another band")


def _proposals(
    overviews: Overviews,
    header: Mapping,
    guided: bool,
    has_header: bool,
    features: str,
    is_thorough: bool,
    rng: np.random.Generator,
    workers: Workers,
) -> Iterator[tuple[str, Mapping | None]]:
    near = header if guided else try_small_shift(overviews.reference, overviews.moving, header, rng.spawn(1)[0])
    if near:
        yield _BY_POINTS if guided else "header", near
    views = overviews.reference, overviews.placed
    factor = math.ceil(math.sqrt(max(view.box.area for view in views) / _MOST_FEATURE_PIXELS)) or 1
    reference, placed = (View(view, view.box, factor).loaded().values for view in views)

    def by_features(values: np.ndarray) -> Mapping | None:
        matrix = match_features(reference, values, features, rng)
        return None if matrix is None else header.corrected(overviews.correction(matrix * [1, 1, factor]))

    yield features, by_features(placed)
    if not near:
        yield "header", header
    if not is_thorough:
        return
    yield f"{features}, inverted", by_features(-placed)
    for matrix in search_area(overviews, has_header, workers):
        yield _BY_AREA, header.corrected(overviews.correction(matrix))


def _sharpen(
    reference: Image,
    moving: Image,
    overviews: Overviews,
    verdict: Verdict,
    samplings: Samplings,
    rng: np.random.Generator,
) -> Verdict:
    """Check again at the full resolution of the coarser image, if the overviews were well short of it."""
    size = verdict.mapping.pixel_size(overviews.moving.part.middle)
    if overviews.reference.factor < 1.5 * coarser_sample_px(samplings, size):
        return verdict
    sharper = check(*_sharpest_views(reference, moving, overviews.moving.part, size, samplings), verdict.mapping, rng)
    return sharper if sharper.trusted else verdict


def confirm(
    reference: Image,
    moving: Image,
    start: Mapping,
    refined: Mapping,
    rng: np.random.Generator,
    samplings: Samplings = (OWN_PIXELS, OWN_PIXELS),
) -> None:
    """If the fine stage has left its start, ask the patches again. Fragments can lock onto the blocks of a JPEG."""
    part = moving.box.under(reference.box, refined.inverse)
    views = _sharpest_views(reference, moving, part, refined.pixel_size(part.middle), samplings)
    if moved(start, refined, views[1]) > _DISPUTED_PX and (apart := offset(*views, refined, rng)) > _DISPUTED_PX:
        raise RegistrationError(
            f"the images' fine texture and their larger shapes disagree by {apart:.1f} px, as after strong "
            "compression; use images with less loss"
        )


def _sharpest_views(reference: Image, moving: Image, part: Box, size: float, samplings: Samplings) -> tuple[View, View]:
    sample_px = coarser_sample_px(samplings, size)
    return View(reference, reference.box, round(sample_px)), View(moving, part, round(sample_px / size))
