"""The page about a product's own error: its scatter, its map, its profiles and its bands."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from fbmreg.datum.ground import Ground
from fbmreg.geolocation.assess_pair import Assessed
from fbmreg.geolocation.patterns import Step
from fbmreg.geolocation.profiles import Profile
from fbmreg.records.assessment import Assessment
from fbmreg.records.text import figure
from fbmreg.reporting import maps, plots
from fbmreg.reporting.frames import MapFrame
from fbmreg.reporting.pictures import as_url, diverging, grey, overview
from fbmreg.reporting.template import fill

_MOST_DOTS = 1500
_ARROWS = 20
_MAP_SIDE, _MAP_SIDE_WITH_RELIEF = 300, 120
_LEAST_SCALE = 0.05  # of a pixel. An error that is nearly even must look even
_GAP = 4  # lines without ground, that break a profile


def render_assessment(found: Assessed) -> str:
    """The HTML page, with all its pictures in it."""
    record, field, reference = found.record, found.field, found.scenes.reference
    extent = maps.shown_part(found.region.grown(2 * record.settings.fragment_px), reference.image.box)
    frame = MapFrame.of(record.reference.grid, extent, found.points.reference)
    return fill(
        "assessment.html",
        refusal=None,
        statuses=(),
        reference=record.reference,
        moving=record.moving,
        settings=record.settings,
        version=record.fbmreg_version,
        found=record,
        frame=frame,
        overview=as_url(grey(overview(reference.with_moving_ground, frame).values)),
        ground=maps.ground_picture(field.ground.classify, field.mapping, record.moving.grid.box, frame),
        arrows=_arrows(found, frame),
        internal=_internal_maps(found, frame),
        scatters=[_scatter(found, is_internal) for is_internal in (False, True)],
        profiles=_profiles(found),
        bands=_band_plot(record),
        decimals=len(figure(record.pixel_m / 300, 1).partition(".")[2]),
    )


def _scatter(found: Assessed, is_internal: bool) -> dict[str, Any]:
    """On a square of side 100, with y downwards and no error in the middle."""
    record, mean = found.record, found.errors.mean[:, None]
    origin = mean * is_internal
    measured, fitted = found.points.measured[:, found.points.is_used] - origin, found.errors.located - origin
    ce90 = record.internal_ce90_m if is_internal else record.ce90_m
    reach = 1.15 * max(ce90, np.quantile(np.abs(measured).max(0), 0.99), _LEAST_SCALE * record.pixel_m)
    limit = record.requirement.max_ce90_m if record.requirement and not is_internal else math.inf
    reach = max(reach, 1.05 * limit) if limit < 4 * reach else reach

    def placed(errors: np.ndarray) -> list[list[float]]:
        some = errors[:, :: math.ceil(errors.shape[1] / _MOST_DOTS)]
        return (50 + 50 / reach * some[:, np.abs(some).max(0) < reach].T * [1, -1]).round(1).tolist()

    return {
        "ticks": [
            (f"{tick:g}", round(50 + 50 * tick / reach, 1))
            for tick in plots.round_ticks(-reach, reach, 8)
            if abs(tick) < reach
        ],
        "measured": "".join(f"M{x} {y}h0" for x, y in placed(measured)),
        "fitted": "".join(f"M{x} {y}h0" for x, y in placed(fitted)),
        "mean": (placed(mean - origin) or [[50, 50]])[0],
        "ce90": round(50 * ce90 / reach, 2),
        "limit": round(50 * limit / reach, 2) if limit < reach else None,
    }


def _errors_at(found: Assessed, reference: np.ndarray) -> np.ndarray:
    """In metres, at reference pixels (2, ...). NaN where the ground was not verified."""
    field = found.field
    moving = replace(field.mapping, field=None).inverse(reference)
    ground = field.ground.kinds[*field.ground.misses.cells(reference)]
    is_verified = found.record.moving.grid.box.holds(moving) & (ground == Ground.VERIFIED)
    at, errors = moving[:, is_verified], np.full(reference.shape, np.nan)
    if at.size:
        errors[:, is_verified] = found.metres @ field.delivered.errors(at, field.places(at))
    return errors


def _arrows(found: Assessed, frame: MapFrame) -> dict[str, Any]:
    tails = frame.spread(_ARROWS).reshape(2, -1)
    moves = np.linalg.solve(found.metres, _errors_at(found, tails))
    lengths = np.hypot(*moves)
    scale = maps.one_digit(0.7 * frame.side / _ARROWS / np.nanmax(lengths, initial=2 * _LEAST_SCALE))
    return {"path": maps.arrow_path(tails[:, lengths > 0], scale * moves[:, lengths > 0]), "scale": scale}


def _internal_maps(found: Assessed, frame: MapFrame) -> dict[str, Any]:
    side = _MAP_SIDE_WITH_RELIEF if found.field.mapping.relief else _MAP_SIDE
    errors = _errors_at(found, frame.spread(side)) - found.errors.mean[:, None, None]
    internal = found.errors.located - found.errors.mean[:, None]
    most = max(np.quantile(np.abs(internal).max(0), 0.99), _LEAST_SCALE * found.record.pixel_m)
    return {
        "urls": [as_url(diverging(each / most), exact=True) for each in errors],
        "bar": as_url(diverging(np.linspace(-1, 1, 128)[None]), exact=True),
        "most": most,
    }


def _profiles(found: Assessed) -> dict[str, Any]:
    if (profiles := found.field.profiles) is None:
        return {}
    patterns = found.field.patterns
    parts = {"along": (profiles.along, patterns.along), "across": (profiles.across, patterns.across)}
    return {
        name: _profile(each.turned(found.metres), steps, found.record.pixel_m) for name, (each, steps) in parts.items()
    }


def _profile(profile: Profile, steps: tuple[Step, ...], pixel_m: float) -> dict[str, Any]:
    distances = profile.distances
    unit, unit_m = ("km", 1000) if np.ptp(distances) * pixel_m > 3000 else ("m", 1)
    across, labels = plots.horizontal(((distances - distances[0]) * pixel_m / unit_m).tolist())
    errors = 2 * np.sqrt(profile.variances)
    least = np.full(profile.values.shape, _LEAST_SCALE * pixel_m) * [[1], [-1]]
    plot = plots.vertical([*profile.values, *(profile.values - errors), *(profile.values + errors), *least])
    runs = []
    for lines in np.split(
        np.arange(len(distances)), 1 + np.flatnonzero(np.diff(distances) > _GAP * np.median(np.diff(distances)))
    ):
        for axis in range(2):
            line, low, high = ([f"{across[at]},{plot['series'][axis + row][at]}" for at in lines] for row in (0, 2, 4))
            runs.append({"axis": axis, "line": " ".join(line), "band": " ".join(low + high[::-1])})
    marks = [(round(np.interp(step.distance, distances, across), 1), number) for number, step in enumerate(steps, 1)]
    return {"ticks": plot["ticks"], "labels": labels, "runs": runs, "steps": marks, "unit": unit}


def _band_plot(record: Assessment) -> dict[str, Any] | None:
    numbered = {number: band for number, band in enumerate(record.bands, 1) if band.east_m is not None}
    if len(numbered) < 2:
        return None
    bands = list(numbered.values())
    plot = plots.by_band(
        list(numbered), [band.wavelength_nm for band in bands], [(band.east_m, band.north_m) for band in bands]
    )
    return plot | {"names": [band.name for band in bands]}
