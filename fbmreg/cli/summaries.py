"""Results in a few lines, and as JSON."""

from __future__ import annotations

import json
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from fbmreg.notices import Code

if TYPE_CHECKING:
    from fbmreg.records.accuracy import Accuracy
    from fbmreg.records.stages import Stage
    from fbmreg.records.tracked import MotionSummary, SeriesSummary
    from fbmreg.results.solution import Solution
    from fbmreg.workflows.track import TrackResult


def stage_json(stage: Stage, output: str) -> dict[str, Any]:
    large: Any = {
        "tiepoints": True,
        "error_map": True,
        "mapping": {"field": True, "flow": True, "bands": {"__all__": {"field"}}},
    }
    return json.loads(stage.model_dump_json(exclude=large)) | {"output": output}


def coarse_lines(stage: Stage) -> list[str]:
    error, check, moving, reference = stage.header_error, stage.coarse, stage.moving, stage.reference
    roles = {"the moving image": moving, "the reference": reference}
    masked = [f"{share:.0%} of {role} by {name}" for role, each in roles.items() for name, share in each.masked.items()]
    return [
        f"  header error  shift ({error.shift_px[0]:+.3f}, {error.shift_px[1]:+.3f}) px, "
        f"rotation {error.rotation_deg:+.4f} deg,",
        f"                scale ({error.scale[0]:.5f}, {error.scale[1]:.5f}), shear {error.shear:+.5f}",
        *[f"                it put the scene {error.in_metres}"] * bool(error.in_metres),
        f"  bands         {moving.label} on {reference.label}",
        *listed("taken", [f"{role} as {each.reading}" for role, each in roles.items() if each.reading]),
        f"  found by      {check.method}; {check.inliers} of {check.patches} check patches agree",
        *listed("masked", masked),
        *_relief_lines(stage),
    ]


def listed(label: str, parts: list[str]) -> list[str]:
    return [f"  {'' if index else label:14}{part}" for index, part in enumerate(parts)]


def _relief_lines(stage: Stage) -> list[str]:
    relief = stage.mapping.relief
    if relief is None:
        return []
    pending = stage.stage == "coarse" and relief.look_angle_source == "estimated"
    camera = "look angle to be estimated" if pending else relief.description
    return [f"  relief        of the {relief.raw} image, from {len(relief.dem)} DEM file(s); {camera}"]


def _check_lines(solution: Solution) -> list[str]:
    if (checked := solution.check_points) is None:
        return []
    accuracy = solution.accuracy
    metres = [f" ({each:.3g} m)" if each is not None else "" for each in (checked.rms_m, checked.ce90_m)]
    lines = [
        f"{len(checked.points)} in {checked.name}; mean ({checked.mean_px[0]:+.3f}, {checked.mean_px[1]:+.3f}) px",
        f"RMS {checked.rms_px:.2g} px{metres[0]}, claimed {accuracy.model_rms_px:.2g} px",
        f"CE90 {checked.ce90_px:.2g} px{metres[1]}, claimed {accuracy.ce90_px:.2g} px",
    ]
    return listed("check points", lines)


def _circular_lines(accuracy: Accuracy) -> list[str]:
    unit = "m" if accuracy.ce90_m else "px"
    sizes = (accuracy.ce90_m, accuracy.ce95_m) if accuracy.ce90_m else (accuracy.ce90_px, accuracy.ce95_px)
    return [f"  CE90, CE95    {sizes[0]:.3g} {unit}, {sizes[1]:.3g} {unit}, after the correction"]


def _ground_lines(solution: Solution) -> list[str]:
    moved, unchecked = solution.accuracy.moving_share or 0, solution.accuracy.unchecked_share or 0
    verified = max(1 - moved - unchecked, 0)
    share = "under 1%" if 0 < moved < 0.01 or (solution.accuracy.moved_px and not moved) else f"{moved:.0%}"
    lines = [f"  ground        {verified:.0%} verified, {share} moved, {unchecked:.0%} not checked"]
    if solution.accuracy.moved_px:
        limit = "" if solution.settings.max_error else ", which is what the default limit applies to"
        lines.append(f"  still ground  {solution.accuracy.still_rms_px:.2g} px RMS{limit}")
    return lines


def _resolution_lines(solution: Solution) -> list[str]:
    moving, reference = solution.fit.moving_sample_px, solution.fit.reference_sample_px
    spans = f"{moving:.2g} px of the moving image, and {reference:.2g} px of the reference"
    line = f"  resolution    one sample spans {spans}"
    return [line] if max(moving, reference) > 1 else []


def _band_lines(solution: Solution) -> list[str]:
    used, check = solution.fit.bands, solution.band_check
    lines = listed("matched with", [used.description] if used else [])
    if check is None:
        return lines
    files = [f"{len(each.bands)} of them in {each.file}, on a grid of their own" for each in check.other_grids]
    return [*lines, *listed("each band", [check.description, *files])]


def solution_lines(solution: Solution, output: str) -> list[str]:
    accuracy, fit = solution.accuracy, solution.fit
    metres = f" ({accuracy.model_rms_m:.3g} m)" if accuracy.model_rms_m else ""
    scope = "on still ground" if solution.settings.moving_ground == "ignore" else "over the overlap"
    if check := solution.band_check:
        scope += f", in the worst band{' that could be measured' if check.unmatched else ''} ({check.worst})"
    is_unchecked = any(notice.code == Code.GROUND_UNCHECKED for notice in solution.notices)
    caveat = f", but {accuracy.unchecked_share:.0%} of that could not be checked" if is_unchecked else ""
    noises = fit.moving_noise, fit.reference_noise
    noise = [f"{each.independent_std:.3g}, {each.dependent_std:.3g}" for each in noises]
    return [
        f"Registered, with an expected error of {accuracy.model_rms_px:.2g} px{metres} RMS {scope}{caveat}.",
        *_circular_lines(accuracy),
        *_check_lines(solution),
        *_ground_lines(solution),
        *coarse_lines(solution),
        *_resolution_lines(solution),
        *_band_lines(solution),
        f"  matched by    {fit.matching}",
        f"  noise         moving ({noise[0]}), reference ({noise[1]})",
        f"  fit           {fit.model}, on {fit.inliers} of {fit.fragments} fragments; "
        f"their residual is {accuracy.residual_rms_px:.3f} px",
        f"  written to    {output}",
    ]


def motion_json(result: TrackResult, output: str) -> dict[str, Any]:
    return stage_json(result.solution, output) | {"motion": result.motion.model_dump(mode="json")}


def pair_lines(result: TrackResult, output: str) -> list[str]:
    days, solution = result.motion.days, result.solution
    dates = f"{abs(days):.6g} days apart" if days else "not known; give --ref-date and --date for velocities"
    is_fitted = solution.fit.model != "none"
    return [
        *_motion_lines(result.motion),
        *[f"  registered to {solution.accuracy.model_rms_px:.2g} px"] * is_fitted,
        f"  dates         {dates}",
        *coarse_lines(solution),
        *_resolution_lines(solution),
        *_band_lines(solution),
        f"  written to    {output}",
    ]


def series_lines(series: SeriesSummary, output: str) -> list[str]:
    dates = series.dates
    matched = [pair for pair in series.pairs if pair.measured]
    contradicted = sum(pair.measured * pair.contradicted for pair in matched) / sum(pair.measured for pair in matched)
    gaps = [f"{each.name}, {each.date:%Y-%m-%d}: {each.measured:.0%} measured" for each in dates if each.has_gaps]
    return [
        *_motion_lines(series.motion),
        f"  dates         {len(dates)}, from {dates[0].date:%Y-%m-%d} to {dates[-1].date:%Y-%m-%d}",
        *listed("gaps", gaps),
        f"  pairs         {len(matched)} of {len(series.pairs)} matched; "
        f"loops contradict {contradicted:.2%} of their cells",
        f"  written to    {output}",
    ]


def _motion_lines(motion: MotionSummary) -> Iterator[str]:
    def length(value: float) -> str:
        rate = f" ({_plain(value * motion.rate)} {motion.unit}/yr)" if motion.days else ""
        return f"{_plain(value)} {motion.unit}{rate}"

    measured = motion.shares["measured"]
    yield f"Measured {measured:.0%} of the overlap, to a median error of {length(motion.median_error)}."
    moved = f"{motion.moving_share:.0%} of the overlap, by a median of {length(motion.median_moved or 0)}"
    yield f"  moved         {moved if motion.median_moved else 'nothing clearly'}"
    yield f"  largest       {length(motion.largest)}"
    holes = motion.shares.get("no_match_amid_motion", 0)
    if round(holes, 3):
        yield f"  unmatched     {holes:.1%} of the overlap lies amid moving ground, and may have moved more"
    if motion.still is None:
        yield "  still ground  none; the headers were taken as they are"
        return
    why = "of what --stable marks" if motion.still.is_given else "of the ground"
    yield f"  still ground  a median of {length(motion.still.median_length)} from zero"
    yield f"                it is {motion.still.share:.0%} of what was measured, the likeliest rigid part {why}"


def _plain(value: float) -> str:
    """Three significant digits, with no exponent for a large one."""
    return f"{float(f'{value:.3g}'):g}"
