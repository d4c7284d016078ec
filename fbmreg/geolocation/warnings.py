"""What a person should know of an assessment, beyond its figures."""

from collections.abc import Iterator

import numpy as np

from fbmreg.datum.ground import Ground
from fbmreg.geolocation.field import ErrorField
from fbmreg.geolocation.figures import SampledErrors
from fbmreg.geolocation.headers import USUAL_GEOID_M
from fbmreg.geolocation.seams import Piece
from fbmreg.notices import Code, Notice
from fbmreg.pipeline.claim import Claim
from fbmreg.pipeline.warnings import about_datum, where
from fbmreg.records.assessment import Assessment
from fbmreg.records.text import compass, figure

_NOTABLE_SHARE = 0.01


def notices_about(
    found: Assessment, claim: Claim, field: ErrorField, errors: SampledErrors, metres: np.ndarray
) -> Iterator[Notice]:
    """`metres` is (2, 2): from a step in the reference's pixels to metres east and north."""
    yield from claim.still.measured.matched.start.notices
    if not field.joins_layers:
        yield from about_datum(claim.still.parts.datum, found.settings)
    for piece in field.seams:
        remedy = "if that ground moved, as at a fault, give --stable over the rest"
        seen = f"{_described(piece, field, metres)}, behind a straight edge"
        yield Notice(Code.SEAM_COUNTED, f"{seen}; it counts as the product's error, and {remedy}")
    for piece in field.possible_seams:
        taken = "it was taken to have moved, but may be a seam of the product, and the standard errors allow for that"
        yield Notice(Code.MAY_BE_SEAM, f"{_described(piece, field, metres)}; {taken}")
    is_open = errors.otherwise.any(0) & (field.ground.classify(errors.positions) != Ground.MOVED)
    if is_open.mean() >= _NOTABLE_SHARE:
        size = figure(np.median(np.hypot(*errors.otherwise[:, is_open])))
        seen = (
            f"{is_open.mean():.0%} of the overlap, {where(errors.positions[:, is_open])}, lies {size} m from the rest"
        )
        taken = "it counts as the product's error, but may be slow motion; the standard errors allow for that"
        yield Notice(Code.GROUND_MAY_HAVE_MOVED, f"{seen}; {taken}, and --stable would settle it")
    if found.moved_share >= _NOTABLE_SHARE:
        seen = f"{found.moved_share:.0%} of the overlap moved by itself, as ice, a slide or cloud does"
        yield Notice(Code.GROUND_MOVED, f"{seen}; that motion is left out of the figures")
    if found.unchecked_share > 1 / 2:
        seen = f"{found.unchecked_share:.0%} of the overlap could not be checked, as nothing matched near it"
        yield Notice(Code.GROUND_UNCHECKED, f"{seen}; the figures take it to be like the rest")
    if unmatched := [band.name for band in found.bands if band.east_m is None]:
        yield Notice(Code.BAND_NOT_MATCHED, f"{len(unmatched)} band(s), the first {unmatched[0]}, could not be matched")
    open_m = USUAL_GEOID_M * np.hypot(*(metres @ field.delivered.geoid_px))
    if found.geoid_m is None and open_m > found.std_mean_m / 2:
        seen = "the camera needs heights above the ellipsoid, and a DEM's are usually above the geoid"
        remedy = "--geoid gives the geoid's height, or 0 for a DEM above the ellipsoid"
        yield Notice(
            Code.GEOID_UNKNOWN, f"{seen}; that adds {figure(open_m)} m to the mean's standard error, and {remedy}"
        )


def _described(piece: Piece, field: ErrorField, metres: np.ndarray) -> str:
    moving = np.nan_to_num(field.mapping.inverse(field.ground.misses.pixels(np.median(piece.cells, 1)[::-1, None])))
    return f"a part {where(moving)} lies {compass(*metres @ np.median(piece.misses, 1))} of the rest"
