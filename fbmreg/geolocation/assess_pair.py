"""From two open scenes to an assessment: the pair's pipeline, with the product's error as its output."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from fbmreg._runtime.workers import Workers
from fbmreg.datum.ground import Ground
from fbmreg.errors import Remedy
from fbmreg.evidence.decision import MOST_ERROR_PX, Cause, Evidence, decide
from fbmreg.fitting.uncertainty import rms
from fbmreg.geolocation.field import ErrorField, error_field
from fbmreg.geolocation.figures import SampledErrors
from fbmreg.geolocation.headers import Delivered, require_places
from fbmreg.geolocation.naming import named_patterns
from fbmreg.geolocation.points import PointErrors
from fbmreg.geolocation.requirement import held_against
from fbmreg.geolocation.uncertainty import Uncertainty, possible_motion
from fbmreg.geolocation.warnings import notices_about
from fbmreg.geometry.coverage import GOLDEN
from fbmreg.geometry.metres import east_and_north
from fbmreg.geometry.pixels import Box
from fbmreg.pipeline.advice import advising
from fbmreg.pipeline.claim import Claim
from fbmreg.pipeline.register_pair import conclude_pair
from fbmreg.pipeline.verdict import require_one_layer
from fbmreg.records.assessment import Assessment, to_millimetres
from fbmreg.records.base import rounded
from fbmreg.records.settings import Settings
from fbmreg.records.stages import NoticeRecord
from fbmreg.results.refusal import Refused
from fbmreg.scenes.scene import Scenes

_REPEATS = 4  # of the overlap's positions, each time in other rows


@dataclass(frozen=True)
class Assessed:
    """An assessment, with what its table and its page show.

    Attributes:
        record: The figures.
        scenes: As they were matched.
        field: The product's error anywhere.
        errors: That, over the overlap.
        points: The error at each tie point.
        region: The reference's pixels that the overlap spans.
        metres: (2, 2): in its middle, from a step in those pixels to metres east and north.
    """

    record: Assessment
    scenes: Scenes
    field: ErrorField
    errors: SampledErrors
    points: PointErrors
    region: Box
    metres: np.ndarray


def assess_pair(
    scenes: Scenes, settings: Settings, workers: Workers, max_ce90_m: float | None, geoid_m: float | None
) -> Assessed:
    """Measure how far off the moving image's headers put the ground.

    Args:
        scenes: The reference and the product.
        settings: The user's.
        workers: The threads to work on.
        max_ce90_m: The user's limit, if there is one.
        geoid_m: The geoid's height above the ellipsoid, if it is known.

    Raises:
        InputError: An image does not say where it lies, or a setting cannot be used.
        RegistrationError: The images do not match, or not well enough for any figure.
    """
    require_places(scenes, settings)
    try:
        claim, alignments = conclude_pair(scenes, settings, workers)
    except Refused as refusal:
        refusal.best = None  # its header error would be taken for a figure
        raise
    scenes, grid = claim.scenes, claim.scenes.reference.record.grid
    region = Box.around(claim.fit.mapping.forward(claim.overlap))
    metres = east_and_north(grid, region, region.middle)
    field = error_field(claim, Delivered.of(claim.fit, scenes, claim.overlap, geoid_m), metres, workers)
    if not field.joins_layers:
        with advising(scenes, settings):
            require_one_layer(claim)
    uncertainty = Uncertainty.of(claim, field)
    _require_accuracy(claim, field, uncertainty)
    errors, at_positions = _sampled(claim, field, uncertainty, region)
    points = PointErrors.of(claim, field, grid, region)
    content = (
        _figures(errors, points) | _about_ground(claim, field, points) | named_patterns(field, claim.overlap, metres)
    )
    if scenes.moving.has_other_bands and settings.each_band is not False:
        from fbmreg.geolocation.bands import band_errors  # a product of one band needs none of what these import
        from fbmreg.pipeline.bands.claim import measured_bands

        grids = measured_bands(claim.registration, scenes, workers, alignments)
        content["bands"] = list(band_errors(grids, errors, at_positions))
    true_north = east_and_north(grid, region, region.middle, is_true_north=True) @ np.linalg.solve(metres, [0, 1])
    record = Assessment(
        **content,
        north_azimuth_deg=round(math.degrees(math.atan2(*true_north)), 2),
        geoid_m=geoid_m,
        reference=scenes.reference.record,
        moving=scenes.moving.record,
        settings=settings,
    )
    notices = list(notices_about(record, claim, field, errors, metres))
    verdict = {
        "requirement": held_against(record, max_ce90_m) if max_ce90_m else None,
        "warnings": [notice.text for notice in notices],
        "notices": [NoticeRecord(code=code, text=text) for code, text in notices],
    }
    return Assessed(record.model_copy(update=verdict), scenes, field, errors, points, region, metres)


def _require_accuracy(claim: Claim, field: ErrorField, uncertainty: Uncertainty) -> None:
    """As for a registration. But what the mapping does not follow is the product's error here, and none of ours."""
    settings = claim.still.measured.settings
    own = uncertainty.common - field.delivered.variances + uncertainty.trend
    error_px, limit_px = math.sqrt(own.sum()), settings.max_error or MOST_ERROR_PX * claim.fit.options.pixel_px
    if decide(Evidence(error_px=error_px, limit_px=limit_px)):
        message = f"the measurement's own error of {1.005 * error_px:.3g} px is over the limit of {limit_px:.3g} px"
        remedies = [Remedy.BAND, Remedy.MASK, Remedy.MAX_ERROR]
        with advising(claim.scenes, settings):
            raise Refused(message, Cause.INACCURATE, remedies=remedies, table=claim.registration.table)


def _sampled(
    claim: Claim, field: ErrorField, uncertainty: Uncertainty, region: Box
) -> tuple[SampledErrors, np.ndarray]:
    """Over the overlap, with the matrices (n, 2, 2) that give metres there.

    The claim's positions lie in a few dozen rows, which jitter could fall between. So they are spread over all rows.
    """
    positions = np.tile(claim.overlap, _REPEATS)
    rows = np.unique(positions[1])
    spacing = np.median(np.diff(rows)) if len(rows) > 1 else 0
    positions[1] += (np.arange(positions.shape[1]) * GOLDEN % 1 - 1 / 2) * spacing
    places = field.places(positions)
    steps = field.delivered.errors(positions, places)
    is_placed = np.isfinite(steps).all(0)
    positions, places, steps = (each[:, is_placed] for each in (positions, places, steps))
    metres = east_and_north(claim.scenes.reference.record.grid, region, places)
    squares = np.mean(metres**2, 0)

    local = field.misses_of(field.seams, places) - (field.mapping.field(positions) if field.mapping.field else 0)

    def in_metres(pixels: np.ndarray) -> np.ndarray:
        return np.einsum("nab,bn->an", metres, pixels)

    def at_positions(variances: np.ndarray) -> np.ndarray:
        return np.einsum("nab,bn->an", metres**2, np.tile(variances, _REPEATS)[:, is_placed])

    sampled = SampledErrors(
        positions=positions,
        located=in_metres(steps),
        detail=in_metres(field.stripes_at(positions) + (local - local.mean(1, keepdims=True)) / 2),
        unlocated=at_positions(uncertainty.unlocated),
        common=squares @ uncertainty.common,
        trend=squares @ uncertainty.trend,
        local=at_positions(uncertainty.local),
        otherwise=in_metres(
            field.misses_of(field.possible_seams, places)
            - possible_motion(claim, field, positions, steps, rms(uncertainty.unlocated))
        ),
    )
    return sampled, metres


def _figures(errors: SampledErrors, points: PointErrors) -> dict[str, Any]:
    std, (east, north), variances = errors.standard_errors(), errors.mean, errors.mean_variances
    noise = min(points.scatter, float(np.nanmedian(np.hypot(*points.std))))
    finer = math.sqrt(max(points.scatter**2 - errors.unlocated.sum(0).mean(), noise**2))
    figures = {"mean_east_m": east, "mean_north_m": north, "finer_rms_m": finer}
    figures |= {"std_mean_east_m": math.sqrt(variances[0]), "std_mean_north_m": math.sqrt(variances[1])}
    figures["std_mean_m"] = math.sqrt(variances.sum())
    for name, value, error in zip(std._fields, errors.figures, std, strict=True):
        figures |= {f"{name}_m": value, f"std_{name}_m": error}
    low, high = errors.ce90_range(std.ce90, finer)
    return to_millimetres(figures) | {"ce90_range_m": tuple(to_millimetres({"low": low, "high": high}).values())}


def _about_ground(claim: Claim, field: ErrorField, points: PointErrors) -> dict[str, Any]:
    kinds, middle = field.ground.classify(claim.overlap), claim.overlap.mean(1)
    metres = east_and_north(
        claim.scenes.reference.record.grid, Box.around(points.reference), field.mapping.forward(middle)
    )
    return {
        "pixel_m": rounded(field.mapping.pixel_size(middle) * math.sqrt(abs(np.linalg.det(metres)))),
        "model": claim.fit.choice.name,
        "points": int(points.is_used.sum()),
        "moved_share": rounded(np.mean(kinds == Ground.MOVED)),
        "unchecked_share": rounded(np.mean(kinds == Ground.UNCHECKED)),
        "relief": field.delivered.mapping.relief and (record := claim.registration.relief) and record.description,
    }
